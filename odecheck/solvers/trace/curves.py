"""Symbolic forms of SciPy's one-dimensional interpolants."""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.trace import tables
from odecheck.solvers.trace.graph import Untraceable
from odecheck.solvers.trace.symbols import elementwise, is_symbolic, plain, select, wrap

Curve = Callable[[Any], Any]


def _beyond(curve: Curve, knots: Array, below: Any, above: Any) -> Curve:
    def limited(x: Any) -> Any:
        return elementwise(select, x < knots[0], below, elementwise(select, x > knots[-1], above, curve(x)))

    return limited


def _pieces(spline: Any, knots: Array, degree: int, extrapolate: Any) -> Curve:
    """Any piecewise polynomial is given by its derivatives where its pieces start."""
    knots = np.unique(knots)
    factorials = np.cumprod([1.0, *range(1, degree + 1)])
    rows = [np.moveaxis(spline(knots[:-1], n), spline.axis, 0) / f for n, f in enumerate(factorials)]
    curve = tables.polynomial(knots[:-1], np.array(rows[::-1]))
    if extrapolate == "periodic":
        return lambda x: curve(knots[0] + (x - knots[0]) % (knots[-1] - knots[0]))
    return curve if extrapolate else _beyond(curve, knots, np.nan, np.nan)


def _spline(spline: Any, nu: int = 0, extrapolate: Any = None) -> Curve:
    extrapolate = spline.extrapolate if extrapolate is None else extrapolate
    spline = spline.derivative(nu) if nu else spline
    if hasattr(spline, "x"):
        return _pieces(spline, spline.x, len(spline.c) - 1, extrapolate)
    return _pieces(spline, spline.t[spline.k : len(spline.t) - spline.k], spline.k, extrapolate)


def _fitpack(tck: Any, der: int = 0, ext: Any = 0) -> Curve:
    spline = tck if callable(tck) else sys.modules["scipy.interpolate"].BSpline(*tck)
    curve, ends = _spline(spline, der, True), spline.t[[spline.k, -spline.k - 1]]
    if ext in (0, "extrapolate"):
        return curve
    outside = spline(ends, der) if ext in (3, "const") else [0.0 if ext in (1, "zeros") else np.nan] * 2
    return _beyond(curve, ends, *outside)


def _interp1d(table: Any) -> Curve:
    x, y, kind = table.x, np.moveaxis(table.y, table.axis, 0), table._kind
    extended = isinstance(table.fill_value, str) and kind not in ("previous", "next")
    edges = {"previous": x[1:], "next": x[:-1]}.get(kind, x[:-1] / 2 + x[1:] / 2)
    side = "right" if kind in ("previous", "nearest-up") else "left"

    def held(at: Any) -> Any:
        return tables.take(y, tables.searchsorted(edges, at, side))

    curve: Curve = held
    if kind == "linear":
        slopes = (np.diff(y, axis=0).T / np.where(x[1:] == x[:-1], 1.0, np.diff(x))).T
        curve = tables.polynomial(x[:-1], np.array([slopes, y[:-1]]))
    elif kind == "spline":
        flat = _spline(table._spline, 0, True)
        curve = lambda at: wrap(plain(flat(at)).reshape(y.shape[1:]))  # noqa: E731
    if extended:
        return curve
    outside = [np.nan] * 2 if table.bounds_error else [table(-np.inf)[()], table(np.inf)[()]]
    return _beyond(curve, x, *outside)


def _maker(value: Any) -> Callable[..., Curve] | None:
    """What turns the arguments of a call, after the first, into a curve."""
    scipy = sys.modules.get("scipy.interpolate")  # if nothing has imported it, this is none of them
    if scipy is None:
        return None
    if value is scipy.splev:
        return _fitpack
    if isinstance(value, scipy.PPoly | scipy.BPoly | scipy.BSpline):
        return lambda *args, **options: _spline(value, *args, **options)
    if isinstance(value, scipy.UnivariateSpline):
        return lambda nu=0, ext=None: _fitpack(value._eval_args, nu, value.ext if ext is None else ext)
    return (lambda: _interp1d(value)) if isinstance(value, scipy.interp1d) else None


class _Interpolant:
    def __init__(self, original: Any, make: Callable[..., Curve]) -> None:
        self._original, self._make = original, make

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)

    def __call__(self, x: Any, *args: Any, **options: Any) -> Any:
        if not is_symbolic(x):
            return self._original(x, *args, **options)
        if np.ndim(x) > 1:
            raise Untraceable("an interpolant is called on a matrix")
        curve = self._make(*args, **options)
        return wrap(np.stack([plain(curve(one)) for one in x])) if np.ndim(x) else curve(plain(x)[()])


def interpolant(value: Any) -> Callable[..., Any] | None:
    """A function that takes symbols too, if `value` is an interpolant that we know."""
    make = _maker(value)
    return None if make is None else _Interpolant(value, make)
