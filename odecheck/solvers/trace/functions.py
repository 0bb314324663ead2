"""Symbolic forms of library functions that compare or search."""

import bisect
import builtins
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from odecheck.solvers.trace import containers, tables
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


def _digitize(x: Any, bins: Any, right: bool = False) -> Any:
    return tables.searchsorted(bins, x, "left" if right else "right")


def _bisect(side: str) -> Callable[..., Any]:
    def search(a: Any, x: Any, lo: int = 0, hi: int | None = None, *, key: Any = None) -> Any:
        return lo + tables.searchsorted(
            a[lo:hi] if key is None else [key(item) for item in a[lo:hi]], x, side
        )

    return search


def _take(a: Any, indices: Any, axis: int | None = None, mode: str = "raise") -> Any:
    table = np.asarray(a).ravel() if axis is None else np.moveaxis(np.asarray(a), axis, 0)
    if mode == "raise":
        return containers.Subscripted(table)[indices]
    return tables.take(table, indices % len(table) if mode == "wrap" else indices)


def _numpy_close(a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    return elementwise(lambda x, y: abs(x - y) <= atol + rtol * abs(y), a, b)


def _math_close(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
    return abs(a - b) <= apply("max", rel_tol * apply("max", abs(a), abs(b)), abs_tol)


def _round(a: Any, decimals: int = 0) -> Any:
    return elementwise(lambda x: round(x, decimals), a)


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
        np.interp: tables.interp,
        np.searchsorted: tables.searchsorted,
        np.digitize: _digitize,
        np.take: _take,
        np.isin: lambda element, members: elementwise(lambda x: containers.contains(x, members), element),
        np.isclose: _numpy_close,
        np.round: _round,
        np.around: _round,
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
_MATH |= {"fsum": sum, "isclose": _math_close}

# By the identity of what they replace.
REPLACEMENTS: dict[int, Any] = {id(getattr(math, n)): either(f, getattr(math, n)) for n, f in _MATH.items()}
REPLACEMENTS[id(np.float64)] = _number_type(np.float64, lambda x: x)
REPLACEMENTS[id(special.logsumexp)] = either(_reduction(np.logaddexp), special.logsumexp)
for _side in ("left", "right"):
    _search = getattr(bisect, f"bisect_{_side}")
    REPLACEMENTS[id(_search)] = either(_bisect(_side), _search)
