"""Symbolic scalars, and arrays of them, that NumPy treats as numbers."""

import operator
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from odecheck.solvers.trace.graph import FUNCTIONS, OPERATIONS, STATE, Untraceable
from odecheck.solvers.trace.paths import Explorer
from odecheck.solvers.user_lines import current_line


def node_of(explorer: Explorer, value: Any) -> int:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbol):
        if value.explorer is not explorer:
            raise Untraceable("it keeps values from one call to the next")
        return value.node
    if isinstance(value, float | Real | np.bool_):
        return explorer.graph.const(float(value))
    raise Untraceable(f"a {type(value).__name__} is used as a number")


def apply(op: str, *values: Any) -> Any:
    for value in values:
        if isinstance(value, Symbol):
            explorer = value.explorer
            graph = explorer.graph
            node = graph.apply(op, *[node_of(explorer, v) for v in values])
            if op in ("lt", "le") and graph.depends[node] & STATE and node not in graph.lines:
                graph.lines[node] = current_line()
            return Symbol(explorer, node)
    return np.float64(OPERATIONS[op](*map(float, values)))


def _op(name: str) -> Callable[..., Any]:
    return lambda *values: apply(name, *values)


def select(condition: Any, yes: Any, no: Any) -> Any:
    if not isinstance(condition, Symbol):
        return yes if condition else no
    return apply("select", condition, yes, no)


def _ceil(x: Any) -> Any:
    return -apply("floor", -x)


def _log_add_exp(a: Any, b: Any) -> Any:
    return apply("max", a, b) + apply("log1p", apply("exp", -abs(a - b)))


# By ufunc name, in NumPy and scipy.special.
UFUNCS: dict[str, Callable[..., Any]] = {
    **{function.__name__: _op(name) for name, function in FUNCTIONS.items()},
    **{name: _op(name) for name in ("add", "sqrt", "floor", "rint", "trunc")},
    **{f"logical_{name}": _op(name) for name in ("and", "or", "not")},
    **{f"bitwise_{name}": _op(name) for name in ("and", "or")},
    "subtract": _op("sub"),
    "multiply": _op("mul"),
    "divide": _op("div"),
    "negative": _op("neg"),
    "absolute": _op("abs"),
    "fabs": _op("abs"),
    "remainder": _op("mod"),
    "minimum": _op("min"),
    "maximum": _op("max"),
    "fmin": _op("min"),
    "fmax": _op("max"),
    "float_power": _op("pow"),
    "invert": _op("not"),
    "less": _op("lt"),
    "less_equal": _op("le"),
    "equal": _op("eq"),
    "greater": lambda a, b: apply("lt", b, a),
    "greater_equal": lambda a, b: apply("le", b, a),
    "not_equal": lambda a, b: apply("not", apply("eq", a, b)),
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: x * x,
    "reciprocal": lambda x: 1.0 / x,
    "exp2": lambda x: apply("pow", 2.0, x),
    "log2": lambda x: apply("log", x) / np.log(2),
    "log10": lambda x: apply("log", x) / np.log(10),
    "hypot": lambda a, b: apply("sqrt", a * a + b * b),
    "ceil": _ceil,
    "floor_divide": _op("quotient"),
    "fmod": lambda a, b: select(a < 0, -apply("mod", -a, abs(b)), apply("mod", a, abs(b))),
    "sign": lambda x: apply("lt", 0, x) - apply("lt", x, 0),
    "copysign": lambda a, b: select(b < 0, -abs(a), abs(a)),
    "heaviside": lambda x, at_zero: select(x == 0, at_zero, apply("lt", 0, x)),
    "isnan": lambda x: apply("not", apply("eq", x, x)),
    "isfinite": lambda x: apply("lt", abs(x), np.inf),
    "isinf": lambda x: apply("eq", abs(x), np.inf),
    "clip": lambda x, low, high: apply("min", apply("max", x, low), high),
    "logaddexp": _log_add_exp,
    "expit": lambda x: 1 / (1 + apply("exp", -x)),
    "logit": lambda x: apply("log", x / (1 - x)),
    "ndtr": lambda x: apply("erfc", -x / np.sqrt(2)) / 2,
    "log_ndtr": lambda x: apply("log", apply("erfc", -x / np.sqrt(2)) / 2),
    "xlogy": lambda x, y: select(x == 0, 0.0, x * apply("log", y)),
    "xlog1py": lambda x, y: select(x == 0, 0.0, x * apply("log1p", y)),
    "betaln": lambda a, b: apply("lgamma", a) + apply("lgamma", b) - apply("lgamma", a + b),
}

# Filled by `functions`: NumPy functions that would otherwise need concrete values.
ARRAY_FUNCTIONS: dict[Callable[..., Any], Callable[..., Any]] = {}


def is_symbolic(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(entry, Symbol) for entry in plain(value).flat)
    if isinstance(value, list | tuple):
        return any(is_symbolic(entry) for entry in value)
    return isinstance(value, Symbol)


def plain(value: Any) -> Any:
    """An ordinary object array, which NumPy will not hand back to us."""
    return value.view(np.ndarray) if isinstance(value, SymbolArray) else np.asarray(value, dtype=object)


def wrap(value: Any) -> Any:
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(SymbolArray) if value.ndim else plain(value)[()]
    return type(value)(map(wrap, value)) if type(value) in (list, tuple) else value


def unwrap(value: Any) -> Any:
    """Plain arrays for NumPy's own code: of numbers where they hold no symbol."""
    if type(value) in (list, tuple):
        return type(value)(map(unwrap, value))
    if isinstance(value, SymbolArray) and not is_symbolic(value):
        return plain(value).astype(float)
    return plain(value) if isinstance(value, Symbol | SymbolArray) else value


def elementwise(function: Callable[..., Any], *values: Any) -> Any:
    return wrap(np.frompyfunc(function, len(values), 1)(*map(plain, values)))


def matmul(a: Any, b: Any) -> Any:
    """A matrix product that skips constant zeros, as rate matrices are mostly that."""
    a, b = plain(a), plain(b)
    if not (0 < a.ndim <= 2 and 0 < b.ndim <= 2 and a.shape[-1] == b.shape[0]):
        return wrap(np.matmul(a, b))
    rows, columns = np.atleast_2d(a), np.atleast_2d(b.T)
    result = np.empty((len(rows), len(columns)), dtype=object)
    for i, j in np.ndindex(result.shape):
        pairs = zip(rows[i], columns[j], strict=True)
        kept = (pair for pair in pairs if all(isinstance(x, Symbol) or x != 0 for x in pair))
        result[i, j] = sum((x * y for x, y in kept), 0.0)
    return wrap(result.reshape(a.shape[:-1] + b.shape[1:]))


class _Dispatch:
    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        out = options.pop("out", None)
        options.pop("dtype", None)
        if options.pop("where", True) is not True:
            raise Untraceable(f"`{ufunc.__name__}` is called with `where`")
        if method != "at" and not is_symbolic(inputs):
            result = getattr(ufunc, method)(*unwrap(inputs), **options)
        elif ufunc is np.matmul:
            result = matmul(*inputs)
        elif ufunc.__name__ not in UFUNCS:
            raise Untraceable(f"`{ufunc.__name__}` has no compiled form")
        else:
            loop = np.frompyfunc(UFUNCS[ufunc.__name__], ufunc.nin, 1)
            arrays = [x if (method, i) == ("at", 1) else plain(x) for i, x in enumerate(inputs)]
            if method == "at" and not isinstance(inputs[0], SymbolArray):
                raise Untraceable("an array made elsewhere is changed in place")
            if method == "reduce" and options.get("axis", 0) is None:
                shape = (1,) * arrays[0].ndim if options.pop("keepdims", False) else ()
                result = wrap(plain(loop.reduce(arrays[0].ravel(), **options)).reshape(shape))
            else:
                result = wrap(getattr(loop, method)(*arrays, **options))
        if out is None:
            return result
        plain_out = out[0].view(np.ndarray)
        plain_out[...] = result
        return out[0]

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in ARRAY_FUNCTIONS and is_symbolic([*args, *options.values()]):
            return ARRAY_FUNCTIONS[function](*args, **options)
        if function in (np.copyto, np.fill_diagonal, np.put, np.putmask, np.place):
            return function(plain(args[0]), *unwrap(args[1:]), **options)
        result = function(*unwrap(args), **{key: unwrap(value) for key, value in options.items()})
        if isinstance(result, np.ndarray) and result.dtype == object and result.ndim:
            for i, entry in enumerate(plain(result).flat):
                if isinstance(entry, np.ndarray) and not entry.ndim:  # a symbol in a nested list
                    plain(result).flat[i] = entry.item()
        return editable(result) if function in (np.zeros_like, np.ones_like, np.copy) else wrap(result)


def editable(value: Any) -> Any:
    """An array of floats as one that symbols can be written into."""
    if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.ndim:
        return value.astype(object).view(SymbolArray)
    return wrap(value)


class Symbol(_Dispatch):
    """One unknown number. Arithmetic on it adds to the graph; asking its truth forks the trace."""

    __slots__ = ("explorer", "node")
    shape, ndim, size = (), 0, 1

    def __init__(self, explorer: Explorer, node: int) -> None:
        self.explorer, self.node = explorer, node

    if TYPE_CHECKING:  # the operators are set below

        def __lt__(self, other: Any) -> Any: ...

        __le__ = __gt__ = __ge__ = __add__ = __lt__

        def __invert__(self) -> Any: ...

    def __bool__(self) -> bool:
        return self.explorer.decide(self.node)

    def __index__(self) -> int:
        return self.explorer.integer(self.node)

    def __float__(self) -> float:
        raise self.explorer.refuse("it passes a value to code that needs a plain number")

    __int__ = __complex__ = __float__

    def __hash__(self) -> int:
        raise self.explorer.refuse("it uses a value as a key")

    def __divmod__(self, other: Any) -> tuple[Any, Any]:
        return UFUNCS["floor_divide"](self, other), apply("mod", self, other)

    def __round__(self, digits: int | None = None) -> Any:
        scale = 10.0 ** (digits or 0)
        return UFUNCS["rint"](apply("mul", self, scale)) / scale

    def __getitem__(self, key: Any) -> Any:
        return wrap(plain(self)[key])

    def __deepcopy__(self, memo: Any) -> "Symbol":
        return self

    def astype(self, kind: Any) -> Any:
        return self if np.dtype(kind).kind == "f" else UFUNCS["trunc"](self)

    def item(self) -> "Symbol":
        return self

    sum = copy = squeeze = item


def _method(ufunc: np.ufunc, reflected: bool = False) -> Callable[..., Any]:
    function = UFUNCS[ufunc.__name__]

    def method(self: Symbol, *others: Any) -> Any:
        values = (*others, self) if reflected else (self, *others)
        if not others or isinstance(others[0], Symbol | float | Real | np.bool_):
            return function(*values)
        return elementwise(function, *values) if isinstance(others[0], np.ndarray | list) else NotImplemented

    return method


_BINARY: dict[str, Any]
_OTHERS: dict[str, Any]
_BINARY = {"add": np.add, "sub": np.subtract, "mul": np.multiply, "truediv": np.divide, "pow": np.power}
_BINARY |= {"mod": np.remainder, "floordiv": np.floor_divide, "and": np.logical_and, "or": np.logical_or}
_OTHERS = {"lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal, "eq": np.equal}
_OTHERS |= {"ne": np.not_equal, "neg": np.negative, "pos": np.positive, "abs": np.abs, "invert": np.invert}
_OTHERS |= {"floor": np.floor, "ceil": np.ceil, "trunc": np.trunc}
for _name, _ufunc in (_BINARY | _OTHERS).items():
    setattr(Symbol, f"__{_name}__", _method(_ufunc))
for _name, _ufunc in _BINARY.items():
    setattr(Symbol, f"__r{_name}__", _method(_ufunc, reflected=True))
# NumPy looks for these on the entries of an ordinary object array.
for _ufunc in (np.exp, np.log, np.log1p, np.log10, np.sqrt, np.sin, np.cos, np.tanh, np.conjugate):
    setattr(Symbol, _ufunc.__name__, _method(_ufunc))


class SymbolArray(_Dispatch, np.ndarray):  # type: ignore[misc]
    """An object array of symbols and numbers."""

    def astype(self, kind: Any, *args: Any, **options: Any) -> Any:  # type: ignore[override]
        if not is_symbolic(self):
            return editable(plain(self).astype(kind))
        return self.copy() if np.dtype(kind).kind in "fO" else np.trunc(self)

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(_concrete_key(key))

    def __setitem__(self, key: Any, value: Any) -> None:
        if isinstance(key, SymbolArray) and key.shape == self.shape and np.ndim(value) == 0:
            key, value = ..., elementwise(select, key, value, self)  # y[y < 0] = 0
        super().__setitem__(_concrete_key(key), value)

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        return np.dot(self, other)

    @property
    def at(self) -> "_Update":
        return _Update(self)


def _concrete_key(key: Any) -> Any:
    if isinstance(key, SymbolArray):
        return np.array([bool(entry) for entry in plain(key).flat]).reshape(key.shape)
    return operator.index(key) if isinstance(key, Symbol) else key


class _Update:
    """JAX's `x.at[i].set(v)`."""

    def __init__(self, array: SymbolArray, key: Any = None) -> None:
        self._array, self._key = array, key

    def __getitem__(self, key: Any) -> "_Update":
        return _Update(self._array, key)

    def set(self, value: Any) -> SymbolArray:
        result = self._array.copy()
        result[self._key] = value
        return result

    def add(self, value: Any) -> SymbolArray:
        return self.set(self._array[self._key] + value)
