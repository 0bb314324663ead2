"""Subscripts, `in` and look-ups in lists, dicts, sets, arrays and pandas objects, with symbols as keys.

A missing key or an index out of range forks the trace and raises, as the code may catch that.
"""

import functools
import sys
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from odecheck.solvers.trace import curves, tables
from odecheck.solvers.trace.graph import Untraceable
from odecheck.solvers.trace.symbols import Symbol, apply, is_symbolic, plain, select, unwrap, wrap

_NUMBERS = (Symbol, Real, np.bool_)
_RAISE = object()


def _pandas(value: Any, *kinds: str) -> bool:
    module = sys.modules.get("pandas")
    return module is not None and isinstance(value, tuple(getattr(module, kind) for kind in kinds))


def _pick(values: list[Any], index: Any) -> Any:
    """`values[index]`, for numbers or for records of one form. Other values each get a path."""
    first, kinds = values[0], set(map(type, values))
    if all(issubclass(kind, _NUMBERS) for kind in kinds):
        return tables.take(values, index)
    if kinds == {np.ndarray} and len({value.shape for value in values}) == 1:
        return tables.take(np.stack(values), index)
    if kinds <= {list, tuple} and len(set(map(len, values))) == 1:
        return type(first)(_pick(list(column), index) for column in zip(*values, strict=True))
    if kinds == {dict} and all(value.keys() == first.keys() for value in values):
        return {key: _pick([value[key] for value in values], index) for key in first}
    while len(values) > 1:
        half = len(values) // 2
        values, index = (values[:half], index) if index < half else (values[half:], index - half)
    return values[0]


def _position(index: Symbol, size: int) -> Any:
    if not abs(index + 0.5) < size:
        raise IndexError("index out of range")
    return select(index < 0, index + size, index)


def _match(keys: Iterable[Any], key: Any) -> tuple[list[Any], Any, Any]:
    """The keys that `key` could equal, whether it equals one, and the index of that one."""
    wanted = key if isinstance(key, tuple) else (key,)

    def parts(other: Any) -> tuple[Any, ...]:
        return other if isinstance(other, tuple) and isinstance(key, tuple) else (other,)

    def possible(other: Any) -> bool:
        pairs = zip(wanted, parts(other), strict=False)
        alike = (isinstance(b, Real) and b == b if isinstance(a, Symbol) else a == b for a, b in pairs)
        return len(parts(other)) == len(wanted) and all(alike)

    kept = sorted(filter(possible, keys))
    found: Any = bool(kept)
    index: Any = 0.0
    ranks: Any = np.zeros(len(kept))
    # Each symbol narrows it down: its rank among its like, joined to the rank of what came before.
    for i, part in enumerate(wanted if kept else ()):
        if isinstance(part, Symbol):
            levels, own = np.unique([float(parts(other)[i]) for other in kept], return_inverse=True)
            present, rank = tables.find(levels, part)
            if ranks.any():
                codes, own = np.unique(ranks * len(levels) + own, return_inverse=True)
                joined, rank = tables.find(codes, index * len(levels) + rank)
                present = present * joined
            found, index, ranks = found * present, rank, own
    return kept, found, index


def _get(mapping: Any, key: Any, default: Any = None) -> Any:
    if not is_symbolic(key):
        return mapping.get(key, default)
    keys, found, index = _match(mapping.keys(), key)
    values = [mapping[one] for one in keys]
    if keys and isinstance(default, _NUMBERS) and all(isinstance(value, _NUMBERS) for value in values):
        return select(found, _pick(values, index), default)
    if found:
        return _pick(values, index)
    if default is _RAISE:
        raise KeyError("a missing key")
    return default


def _of_mapping(mapping: Any, key: Any) -> Any:
    if isinstance(mapping, defaultdict) and mapping.default_factory:
        return _get(mapping, key, mapping.default_factory())
    if hasattr(mapping, "__missing__") and not isinstance(mapping, Counter | defaultdict):
        raise Untraceable("it looks up a value in a dict that has `__missing__`")
    return _get(mapping, key, 0 if isinstance(mapping, Counter) else _RAISE)


def _of_array(array: Any, key: Any) -> Any:
    keys = key if isinstance(key, tuple) else (key,)
    if not all(isinstance(part, Symbol | int | np.integer | slice) for part in keys):
        return array[key]
    result = np.asarray(array)[tuple(slice(None) if isinstance(part, Symbol) else part for part in keys)]
    axes = [part for part in keys if isinstance(part, Symbol | slice)]
    for axis, part in reversed(list(enumerate(axes))):
        if isinstance(part, Symbol):
            result = plain(tables.take(np.moveaxis(result, axis, 0), _position(part, result.shape[axis])))
    return wrap(result)


def _of_pandas(data: Any, key: Any, by_label: bool) -> Any:
    row, *columns = key if isinstance(key, tuple) and data.ndim == 2 else (key,)
    if columns:
        data = data.loc[:, columns[0]] if by_label else data.iloc[:, columns[0]]
    if not isinstance(row, Symbol):
        raise Untraceable("it selects rows of a pandas object by a mask")
    if by_label:
        order = np.argsort(data.index.to_numpy(dtype=float))
        found, index = tables.find(data.index.to_numpy(dtype=float)[order], row)
        if not found:
            raise KeyError("a missing key")
        data = data.iloc[order]
    else:
        index = _position(row, len(data))
    if data.ndim == 1:
        return tables.take(data.to_numpy(), index)
    numbers = data.select_dtypes(["number", "bool"])
    cells = plain(tables.take(numbers.to_numpy(dtype=float), index))
    return sys.modules["pandas"].Series(cells, index=numbers.columns, dtype=object)


class Subscripted:
    """`Subscripted(x)[key]` is `x[key]`."""

    def __init__(self, container: Any) -> None:
        self._container = container

    def __getitem__(self, key: Any) -> Any:
        container = self._container
        if not is_symbolic(key):
            return container[key]
        if isinstance(container, Mapping):
            return _of_mapping(container, key)
        if isinstance(container, list | tuple | range) and isinstance(key, Symbol):
            index = _position(key, len(container))
            return _pick(list(container), index)
        if isinstance(container, np.ndarray):
            return _of_array(container, key)
        if _pandas(container, "Series"):
            return _of_pandas(container, key, by_label=True)
        if type(container).__module__ == "pandas.core.indexing":
            return _of_pandas(container.obj, key, by_label=container.name in ("loc", "at"))
        return container[key]


def contains(item: Any, container: Any) -> Any:
    """`item in container`."""
    if not is_symbolic(item):
        return item in container
    if isinstance(container, range) and isinstance(item, Symbol) and container.step == 1:
        return (container.start <= item) * (item < container.stop) * (item == apply("floor", item))
    if _pandas(container, "Series"):
        container = container.index
    members = list(container)
    if is_symbolic(members):
        return any(item == member for member in members)
    return _match(set(members), item)[1]


def lacks(item: Any, container: Any) -> Any:
    found = contains(item, container)
    return ~found if isinstance(found, Symbol) else not found


def _as_of(series: Any, where: Any) -> Any:
    known = series.dropna()
    count = tables.searchsorted(known.index, where, "right")
    return tables.take(np.r_[np.nan, known.to_numpy(dtype=float)], count)


def _method(owner: Any, name: str) -> Callable[..., Any] | None:
    if name == "get" and (isinstance(owner, Mapping) or _pandas(owner, "Series")):
        return lambda *args, **options: _get(dict(owner.items()), *args, **options)
    if name == "searchsorted" and (isinstance(owner, np.ndarray) or _pandas(owner, "Series", "Index")):
        return functools.partial(tables.searchsorted, owner)
    if name in ("take", "item") and isinstance(owner, np.ndarray):
        return lambda index: Subscripted(owner.ravel())[index]
    return functools.partial(_as_of, owner) if name == "asof" and _pandas(owner, "Series") else None


def callee(function: Any) -> Any:
    """`callee(f)(...)` is `f(...)`."""
    owner = getattr(function, "__self__", None)
    if owner is None:
        return curves.interpolant(function) or function
    if (symbolic := _method(owner, getattr(function, "__name__", ""))) is None:
        return function
    return lambda *args, **options: (
        symbolic(*args, **options) if is_symbolic(args[:1]) else function(*unwrap(args), **options)
    )
