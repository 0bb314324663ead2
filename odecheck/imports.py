"""Import one module of a library without the rest, which can take longer than an audit."""

import sys
from collections.abc import Sequence
from importlib import import_module, util
from types import ModuleType
from typing import Any


class _Deferred(ModuleType):
    """Stands in for a module of functions, which is imported when one of them is called."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return lambda *args, **options: getattr(import_module(self.__name__), name)(*args, **options)


def import_alone(name: str, unused: Sequence[str] = ()) -> Any:
    """The module, without its packages' `__init__` or the `unused` modules that it imports.

    The copy is private, so that whoever imports the library later gets all of it.
    """
    top, *inner = name.split(".")
    if top in sys.modules:
        return import_module(name)
    deferred = {other: _Deferred(other) for other in unused if other not in sys.modules}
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
