"""Arrays for another library's graph to run on: of floats, or of objects if symbols are among them."""

import itertools
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.trace import tables
from odecheck.solvers.trace.graph import Untraceable
from odecheck.solvers.trace.symbols import UFUNCS, Symbol, plain, select


def settled(value: Any) -> Array:
    array = plain(value) if isinstance(value, Symbol) else np.asarray(value)
    if array.dtype.kind == "c":
        raise Untraceable("it has complex numbers")
    return tables.entries(array)


def each(ufunc: Any, *values: Any) -> Array:
    arrays = [settled(value) for value in values]
    if all(array.dtype != object for array in arrays):
        logical = ufunc.__name__.startswith("logical")
        return np.asarray(ufunc(*(array != 0 if logical else array for array in arrays)), dtype=float)
    if ufunc.__name__ not in UFUNCS:
        raise Untraceable(f"`{ufunc.__name__}` has no compiled form")
    return settled(np.frompyfunc(UFUNCS[ufunc.__name__], len(arrays), 1)(*arrays))


def where(condition: Any, yes: Any, no: Any) -> Array:
    arrays = [settled(value) for value in (condition, yes, no)]
    if arrays[0].dtype != object:
        return settled(np.where(arrays[0] != 0, *arrays[1:]))
    return settled(np.frompyfunc(select, 3, 1)(*arrays))


def folded(ufunc: Any, x: Array, axes: Sequence[int]) -> Array:
    rest = [n for axis, n in enumerate(x.shape) if axis not in axes]
    rows = np.moveaxis(x, axes, range(len(axes))).reshape(-1 if x.size else 0, *rest)
    if not len(rows):
        return np.full(rest, float(ufunc.identity or 0))
    return settled(reduce(partial(each, ufunc), (rows[i, ...] for i in range(len(rows)))))


def accumulated(ufunc: Any, x: Array, axis: int, reverse: bool = False) -> Array:
    rows = np.moveaxis(x, axis, 0)[:: -1 if reverse else 1]
    sums = list(itertools.accumulate((rows[i, ...] for i in range(len(rows))), partial(each, ufunc)))
    return np.moveaxis(np.stack(sums[:: -1 if reverse else 1]), 0, axis)
