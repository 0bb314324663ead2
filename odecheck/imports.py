"""Import no more of a library than is used, as the rest can take longer than an audit."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module, util
from types import ModuleType
from typing import Any


class _Member:
    """Stands in for a member of a module, which is imported when the member is used."""

    def __init__(self, module: str, name: str) -> None:
        self._real = lambda: getattr(import_module(module), name)

    def __call__(self, *args: Any, **options: Any) -> Any:
        return self._real()(*args, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real(), name)


class _Deferred(ModuleType):
    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return _Member(self.__name__, name)


def import_alone(name: str, unused: Sequence[str] = (), instead: Mapping[str, Any] | None = None) -> Any:
    """The module, without its packages' `__init__` or the `unused` modules that it imports.

    `instead` has equivalents, by full name, for the few members of those that it does use.
    The copy is private, so that whoever imports the library later gets all of it.
    """
    top, *inner = name.split(".")
    if top in sys.modules:
        return import_module(name)
    deferred = {other: _Deferred(other) for other in unused if other not in sys.modules}
    for member, equivalent in (instead or {}).items():
        module, _, short = member.rpartition(".")
        if module in deferred:
            setattr(deferred[module], short, equivalent)
    sys.modules.update(deferred)
    try:
        for depth in range(len(inner)):
            spec = util.find_spec(".".join([top, *inner[:depth]]))
            assert spec is not None
            sys.modules[spec.name] = util.module_from_spec(spec)
        return import_module(name)
    except Exception:  # another release may need its `__init__`
        pass
    finally:
        for other in [*deferred, *(n for n in list(sys.modules) if n.partition(".")[0] == top)]:
            del sys.modules[other]
    return import_module(name)


class _Later(ModuleType):
    def __getattr__(self, name: str) -> Any:
        return getattr(import_module(self.__name__), name)


def put_off_unused() -> None:
    """For the command. Each of these still loads when something uses it."""
    for name in ("numpy.f2py", "numpy.testing", "scipy.spatial"):  # SciPy's own imports reach for them
        package, _, short = name.partition(".")
        vars(import_module(package)).setdefault(short, _Later(name))
    # xarray imports Dask to ask whether an array is Dask's, which none is until then.
    import_module("xarray")
    utils: Any = sys.modules.get("xarray.namedarray.utils")
    if ask := getattr(utils, "is_dask_collection", None):
        utils.is_dask_collection = lambda x: "dask" in sys.modules and ask(x)
