"""Copy a function so that `np.zeros`, `math.exp` or `max` in it accept symbols.

Nothing is patched: the copy has globals of its own, and the user's function stays as it was.
"""

import builtins
import copy
import functools
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from odecheck.solvers.trace import containers, functions, source
from odecheck.solvers.trace.symbols import editable, is_symbolic, plain, unwrap, wrap

_LIBRARIES = {"numpy", "scipy", "jax", "jaxlib", "pandas", "xarray", "odecheck", *sys.stdlib_module_names}
_CREATORS = {np.zeros, np.ones, np.empty, np.eye, np.identity, np.diag, np.zeros_like, np.ones_like}
_CREATORS |= {np.empty_like, np.copy}
_CONVERTERS = {np.array, np.asarray, np.asanyarray, np.ascontiguousarray}
_BUILTINS = vars(builtins) | functions.BUILTINS | source.HELPERS
# For libraries that are not imported here. Each gives a value's replacement, or None.
REPLACERS: list[Callable[[Any], Any]] = []


def _package(value: Any) -> str:
    name = value.__name__ if isinstance(value, types.ModuleType) else getattr(value, "__module__", None)
    return name.partition(".")[0] if isinstance(name, str) else ""


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _numpy(function: Any) -> Callable[..., Any]:
    def call(*args: Any, **options: Any) -> Any:
        if function is np.full or function is np.full_like:
            filled = editable(np.zeros(args[0] if function is np.full else np.shape(args[0])))
            filled[...] = args[1] if len(args) > 1 else options["fill_value"]
            return filled if is_symbolic(args) else editable(function(*unwrap(args), **options))
        if not is_symbolic(args):
            result = function(*unwrap(args), **options)
            return editable(result) if function in _CREATORS or function in _CONVERTERS else result
        options.pop("dtype", None)
        if function in _CONVERTERS:
            array = plain(args[0])
            return wrap(array.copy() if function is np.array else array)
        if function is np.isscalar:
            return not np.ndim(args[0])
        # NumPy does not look for symbols inside a list.
        lists_allowed = function in (np.concatenate, np.hstack, np.vstack, np.stack, np.select, np.piecewise)
        if not lists_allowed:
            args = tuple(wrap(plain(a)) if type(a) in (list, tuple) and is_symbolic(a) else a for a in args)
        return wrap(function(*args, **options))

    if isinstance(function, np.ufunc):
        vars(call).update({name: getattr(function, name) for name in ("reduce", "accumulate", "outer", "at")})
    return call


class _Joiner:
    """`np.r_`."""

    def __getitem__(self, key: Any) -> Any:
        if not is_symbolic(key):
            return editable(np.r_[unwrap(key)])
        parts = key if isinstance(key, tuple) else (key,)
        return wrap(np.concatenate([np.atleast_1d(plain(part)) for part in parts]))


class _Module:
    def __init__(self, module: Any, rebind: "Rebinder") -> None:
        self._module, self._rebind = module, rebind

    def __getattr__(self, name: str) -> Any:
        return self._rebind(getattr(self._module, name))


class Rebinder:
    """Maps what a function refers to into what its traced copy should see.

    With `arrays`, the float arrays that it refers to are replaced by copies that accept symbols.
    """

    def __init__(self, *, arrays: bool = False) -> None:
        self._arrays = arrays
        self._done: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) in functions.REPLACEMENTS:
            return functions.REPLACEMENTS[id(value)]
        if id(value) not in self._done:
            self._done[id(value)] = value, value  # for cycles; it also keeps the id taken
            self._done[id(value)] = value, self._convert(value)
        return self._done[id(value)][1]

    def _convert(self, value: Any) -> Any:
        package = _package(value)
        for replacer in REPLACERS if package in _LIBRARIES else ():
            if (found := replacer(value)) is not None:
                return found
        if isinstance(value, types.ModuleType):
            if value.__name__ in ("jax.numpy", "autograd.numpy"):
                return _Module(np, self)
            return value if package in ("odecheck", "pandas", "xarray") else _Module(value, self)
        if isinstance(value, np.ndarray):
            return editable(value) if self._arrays and value.size <= 10_000 else value
        if value is np.r_:
            return _Joiner()
        if isinstance(value, type):
            return value
        if isinstance(value, dict) and len(value) <= 1000:
            changed = {key: new for key, old in value.items() if (new := self(old)) is not old}
            if changed:
                value = copy.copy(value)
                value.update(changed)
            return value
        if type(value) in (list, tuple) and len(value) <= 1000 and any(callable(v) for v in value):
            return type(value)(map(self, value))
        if isinstance(value, np.ufunc) or (package == "numpy" and callable(value)):
            return _numpy(value)
        if isinstance(value, types.BuiltinMethodType):
            return containers.callee(value)
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *value.args, **value.keywords)
        if isinstance(value, types.MethodType) and package not in _LIBRARIES:
            return types.MethodType(self(value.__func__), self(value.__self__))
        if _package(type(value)) in ("numba", "jaxlib") and hasattr(value, "__wrapped__"):
            return self(value.__wrapped__)
        if package == "jax" and hasattr(np, getattr(value, "__name__", "")):
            return self(getattr(np, value.__name__))
        if _package(type(value)) in ("jax", "jaxlib") and hasattr(value, "__array__"):
            return self(np.asarray(value))
        if package in _LIBRARIES:
            return containers.callee(value)
        if isinstance(value, types.FunctionType):
            return self._function(value)
        return self._instance(value) if package and hasattr(value, "__dict__") else value

    def _function(self, function: types.FunctionType) -> types.FunctionType:
        scope: dict[str, Any] = {"__builtins__": _BUILTINS, "__name__": function.__module__}
        originals = function.__closure__ or ()
        cells = tuple(types.CellType() for _ in originals)
        clone = types.FunctionType(source.routed(function.__code__), scope, function.__name__, None, cells)
        self._done[id(function)] = function, clone
        clone.__defaults__ = tuple(map(self, function.__defaults__ or ())) or None
        clone.__kwdefaults__ = function.__kwdefaults__
        vars(clone).update(vars(function))
        for name in set(_names(function.__code__)) & function.__globals__.keys():
            scope[name] = self(function.__globals__[name])
        for cell, original in zip(cells, originals, strict=True):
            if original != types.CellType():
                cell.cell_contents = self(original.cell_contents)
        return clone

    def _instance(self, value: Any) -> Any:
        kind = type(value)
        members = {name: member for base in kind.__mro__[::-1] for name, member in vars(base).items()}
        try:
            clone = copy.copy(value)
            if clone is value:
                return value
            methods = {n: self(m) for n, m in members.items() if isinstance(m, types.FunctionType)}
            object.__setattr__(clone, "__class__", type(kind.__name__, (kind,), methods))
        except TypeError:  # a class that cannot be copied or extended is traced as it is
            return value
        self._done[id(value)] = value, clone
        vars(clone).update({name: self(member) for name, member in vars(value).items()})
        return clone
