"""Symbolic forms of library functions that compare or search."""

import builtins
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import interpolate, special

from odecheck.solvers.trace.graph import Untraceable
from odecheck.solvers.trace.symbols import (
    ARRAY_FUNCTIONS,
    UFUNCS,
    Symbol,
    apply,
    elementwise,
    is_symbolic,
    matmul,
    plain,
    select,
    wrap,
)


def _lookup(before: Sequence[Any], values: Sequence[Any]) -> Any:
    """values[i] for the first i at which `before` holds, or the last value."""
    result = values[-1]
    for condition, value in zip(before[::-1], values[-2::-1], strict=True):
        result = select(condition, value, result)
    return result


def _interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    if period is not None:
        raise Untraceable("`np.interp` is called with `period`")
    knots, values = list(plain(xp)), list(plain(fp))
    widths = [b - a for a, b in zip(knots, knots[1:], strict=False)]
    slopes = [apply("div", b - a, w) for a, b, w in zip(values, values[1:], widths, strict=False)]

    def one(at: Any) -> Any:
        before = [at < knot for knot in knots]
        start = _lookup(before, [knots[0], *knots])
        value = _lookup(before, [values[0] if left is None else left, *values])
        inside = _lookup(before, [0.0, *slopes, 0.0]) * (at - start) + value
        return inside if right is None else select(at > knots[-1], right, inside)

    return elementwise(one, x)


def _searchsorted(a: Any, v: Any, side: str = "left") -> Any:
    knots = list(plain(a))
    places = list(range(len(knots) + 1))
    return elementwise(lambda x: _lookup([x <= k if side == "left" else x < k for k in knots], places), v)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    for condition, choice in zip(conditions[::-1], choices[::-1], strict=True):
        default = elementwise(select, condition, choice, default)
    return default


def _piecewise(x: Any, conditions: Any, pieces: Any) -> Any:
    values = [piece(x) if callable(piece) else piece for piece in pieces]
    n = len(conditions)
    return _select(list(conditions)[::-1], values[:n][::-1], values[n] if len(values) > n else 0.0)


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    low, high = (min if a_min is None else a_min), (max if a_max is None else a_max)
    a = wrap(plain(a))
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


def _reduction(ufunc: np.ufunc) -> Callable[..., Any]:
    return lambda a, axis=None, **options: ufunc.reduce(wrap(plain(a)), axis=axis, **options)


def _dot(a: Any, b: Any) -> Any:
    return matmul(a, b) if plain(a).ndim and plain(b).ndim else elementwise(UFUNCS["multiply"], a, b)


ARRAY_FUNCTIONS.update(
    {
        np.where: lambda condition, *values: (
            elementwise(select, condition, *values) if values else np.where(plain(condition))
        ),
        np.interp: _interp,
        np.searchsorted: _searchsorted,
        np.digitize: lambda x, bins, right=False: _searchsorted(bins, x, "left" if right else "right"),
        np.select: _select,
        np.piecewise: _piecewise,
        np.clip: _clip,
        np.max: _reduction(np.maximum),
        np.min: _reduction(np.minimum),
        np.amax: _reduction(np.maximum),
        np.amin: _reduction(np.minimum),
        np.any: _reduction(np.logical_or),
        np.all: _reduction(np.logical_and),
        np.dot: _dot,
        np.isscalar: lambda x: isinstance(x, Symbol),
        np.linalg.norm: lambda x: np.sqrt(np.sum(np.square(wrap(plain(x))))),
        np.nansum: lambda a, axis=None: np.sum(np.where(np.isnan(a), 0.0, a), axis=axis),
    }
)


def either(symbolic: Callable[..., Any], concrete: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *args, **options: (symbolic if is_symbolic(args) else concrete)(*args, **options)


def _extreme(op: str) -> Callable[..., Any]:
    original = getattr(builtins, op)

    def extreme(*args: Any, **options: Any) -> Any:
        values = list(args[0] if len(args) == 1 else args)
        if options or not any(isinstance(value, Symbol) for value in values):
            return original(values, **options)
        return functools.reduce(lambda a, b: apply(op, a, b), values)

    return extreme


def _number_type(kind: type, convert: Callable[[Any], Any]) -> type:
    """Stands in for `float` or `int` in calls, in `isinstance` and as a dtype."""

    class Meta(type):
        def __call__(cls, *args: Any) -> Any:
            return convert(plain(args[0]).item()) if is_symbolic(args) else kind(*args)

        def __instancecheck__(cls, value: Any) -> bool:
            return isinstance(value, kind) or (isinstance(value, Symbol) and issubclass(kind, float))

    return Meta(kind.__name__, (), {"dtype": np.dtype(kind)})


FLOAT = _number_type(float, lambda x: x)
BUILTINS = {"max": _extreme("max"), "min": _extreme("min"), "float": FLOAT}
BUILTINS["int"] = _number_type(int, UFUNCS["trunc"])

_MATH = {name: UFUNCS[name] for name in UFUNCS if hasattr(math, name) and name != "remainder"}
_MATH |= {name: functools.partial(apply, name) for name in ("asin", "acos", "atan", "atan2", "pow", "lgamma")}
_MATH["log"] = lambda x, base=None: apply("log", x) / (1.0 if base is None else apply("log", base))
_MATH["fsum"] = sum

# By the identity of what they replace.
REPLACEMENTS: dict[int, Any] = {id(getattr(math, n)): either(f, getattr(math, n)) for n, f in _MATH.items()}
REPLACEMENTS[id(np.float64)] = _number_type(np.float64, lambda x: x)
REPLACEMENTS[id(special.logsumexp)] = either(_reduction(np.logaddexp), special.logsumexp)


def interpolant(curve: Any) -> Callable[..., Any] | None:
    """A symbolic form of one of SciPy's one-dimensional interpolants, if it is one that we know."""
    if isinstance(curve, interpolate.PPoly) and curve.c.ndim == 2 and curve.extrapolate is True:

        def polynomial(at: Any) -> Any:
            before = [at < knot for knot in curve.x[1:-1]]
            offset = at - _lookup(before, list(curve.x[:-1]))
            return functools.reduce(lambda a, b: a * offset + b, [_lookup(before, list(c)) for c in curve.c])

        return either(polynomial, curve)
    kind = getattr(curve, "_kind", None)
    if isinstance(curve, interpolate.interp1d) and curve.y.ndim == 1 and kind in ("linear", "previous"):
        x, y = curve.x, curve.y

        def table(at: Any) -> Any:
            inside = _interp(at, x, y) if kind == "linear" else _lookup([at < k for k in x[1:]], list(y))
            if curve.bounds_error:
                return select((at < x[0]) | (at > x[-1]), np.nan, inside)
            # Outside the table it is constant or a straight line, so two points give it.
            (a, b), (c, d) = curve([x[0] - 2, x[0] - 1]), curve([x[-1] + 1, x[-1] + 2])
            below, above = b + (b - a) * (at - x[0] + 1), c + (d - c) * (at - x[-1] - 1)
            return select(at < x[0], below, select(at > x[-1], above, inside))

        return either(table, curve)
    return None
