"""Look-ups on symbols. A table of numbers is searched; one that holds symbols becomes selections."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.trace.graph import Untraceable
from odecheck.solvers.trace.symbols import Symbol, apply, elementwise, is_symbolic, plain, select, wrap

SHORT = 64  # entries


def entries(values: Any) -> Array:
    """An array of floats, or of objects if there are symbols among them."""
    array = np.asarray(values)
    return plain(array) if is_symbolic(array) else array.astype(float, copy=False)


def _look_up(op: str, table: Array, at: Symbol) -> Symbol:
    graph = at.explorer.graph
    return Symbol(at.explorer, graph.apply(op, graph.table(table), at.node))


def _halve(values: Array, index: Symbol, first: int) -> Any:
    if len(values) == 1:
        return values[0]
    half = len(values) // 2
    lower, upper = _halve(values[:half], index, first), _halve(values[half:], index, first + half)
    return select(index < first + half, lower, upper)


def _entry(values: Array, index: Any) -> Any:
    if not isinstance(index, Symbol):
        return values[int(np.clip(index, 0, len(values) - 1))]
    if values.dtype == object:
        return _halve(values, index, 0)
    # Runs of one value are kept once, so that only a change of value is a switch.
    changed = (values[1:] != values[:-1]) & ~(np.isnan(values[1:]) & np.isnan(values[:-1]))
    starts = np.flatnonzero(changed) + 1
    if not len(starts):
        return values[0]
    if len(starts) < len(values) - 1 and (len(values) <= SHORT or len(starts) < 0.75 * len(values)):
        values, index = values[np.r_[0, starts]], _look_up("search", starts, index)
    return _look_up("take", values, index)


def take(values: Any, index: Any) -> Any:
    """`values[index]` along the first axis, with the index clamped to the table."""
    values = entries(values)
    if np.ndim(index):
        rows = [plain(take(values, i)) for i in plain(index).flat]
        return wrap(np.stack(rows).reshape(np.shape(index) + values.shape[1:]))
    result = np.empty(values.shape[1:], dtype=object)
    for place in np.ndindex(result.shape):
        result[place] = _entry(entries(values[:, *place]), plain(index)[()])
    return wrap(result)


def searchsorted(a: Any, v: Any, side: str = "left", sorter: Any = None) -> Any:
    knots = entries(a) if sorter is None else entries(a)[sorter]
    if knots.dtype == object or not len(knots):
        return elementwise(lambda x: sum((k < x if side == "left" else k <= x for k in knots), 0.0), v)
    if not (knots[1:] >= knots[:-1]).all():
        raise Untraceable("it searches a table that is not in rising order")
    edges = np.nextafter(knots, np.inf) if side == "left" else knots

    def one(x: Any) -> Any:
        return _look_up("search", edges, x) if isinstance(x, Symbol) else np.searchsorted(edges, x, "right")

    return elementwise(one, v)


def find(keys: Any, x: Any) -> tuple[Any, Any]:
    """Whether `x` is among the rising `keys`, and at which index."""
    index = searchsorted(keys[1:], x, "right")
    return elementwise(functools.partial(apply, "eq"), take(keys, index), x), index


def polynomial(knots: Any, coefficients: Any) -> Callable[[Any], Any]:
    """Pieces that start at `knots`, as in SciPy's PPoly: (falling power, piece, ...). The outer two go on."""
    knots, coefficients = entries(knots), entries(coefficients)
    if coefficients.dtype != object:
        columns = coefficients.reshape(*coefficients.shape[:2], -1)
        flat = ~columns[:-1].any(axis=(0, 2))
        kept = np.r_[True, ~(flat[1:] & flat[:-1] & (columns[-1, 1:] == columns[-1, :-1]).all(axis=1))]
        knots, coefficients = knots[kept], coefficients[:, kept]

    def curve(x: Any) -> Any:
        if np.ndim(x):
            return wrap(np.stack([plain(curve(one)) for one in x]))
        piece = searchsorted(knots[1:], x, "right")
        offset = x - take(knots, piece)
        return functools.reduce(lambda a, b: a * offset + b, [take(c, piece) for c in coefficients])

    return curve


def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None, period: Any = None) -> Any:
    knots, values = entries(xp), entries(fp)
    if period is not None:
        if knots.dtype == object or is_symbolic(period):
            raise Untraceable("`np.interp` is called with a `period` and with knots that vary")
        order = np.argsort(knots % period)
        knots, values = (knots % period)[order], values[np.r_[order[-1], order, order[0]]]
        return interp(wrap(plain(x)) % period, np.r_[knots[-1] - period, knots, knots[0] + period], values)
    widths = knots[1:] - knots[:-1]
    if knots.dtype != object:
        widths = np.where(widths == 0, 1.0, widths)  # of a step, which no value falls in
    slopes = wrap(values[1:] - values[:-1]) / wrap(widths)
    first = values[:1] if left is None else entries([left])
    rows = np.concatenate([[0.0], np.asarray(slopes), [0.0], first, values]).reshape(2, -1)
    inside = polynomial(np.concatenate([knots[:1], knots]), rows)(wrap(plain(x)))
    if right is None:
        return inside
    return elementwise(lambda at, value: select(at > knots[-1], right, value), x, inside)
