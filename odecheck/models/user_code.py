"""Run the user's code, and turn what it raises into a message that names the line."""

import contextlib
import hashlib
import linecache
import sys
import types
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from odecheck.errors import InputError
from odecheck.fits.text import read_text
from odecheck.solvers.system import user_line


class _Located(InputError):
    """Already says where it arose."""


@contextlib.contextmanager
def calling(what: str, *, only_users: bool = False) -> Iterator[None]:
    """With `only_users`, an error that no line of the user's raised is ours, and passes through."""
    try:
        with np.errstate(all="ignore"):
            yield
    except (_Located, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        line = user_line(error)
        if not line and (only_users or isinstance(error, InputError)):
            raise
        if isinstance(error, InputError):
            raise _Located(f"{line}: {error}") from None
        if isinstance(error, NotImplementedError) and str(error):
            raise _Located(f"{line}: {error}") from error
        where = f"{line}: " if line else ""
        raise _Located(f"{where}{what} raised {type(error).__name__}: {error}. Correct the model.") from error


def run_model_file(path: Path) -> tuple[Any, list[types.ModuleType]]:
    """The `model` that a file defines, and the modules beside it that it imported."""
    source = read_text(path)
    location = str(path.resolve())
    try:
        code = compile(source, location, "exec", dont_inherit=True)
    except (SyntaxError, ValueError) as error:
        where = f", line {error.lineno}" if getattr(error, "lineno", None) else ""  # type: ignore[union-attr]
        raise InputError(f"{path.name}{where}: {getattr(error, 'msg', error)}. Correct the model.") from None
    linecache.checkcache(location)
    module = types.ModuleType("odecheck_model_" + hashlib.sha256(location.encode()).hexdigest()[:12])
    module.__file__ = location
    folder, before = Path(location).parent, set(sys.modules)
    wrote_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    sys.path.insert(0, str(folder))
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        with calling("the model file"), warnings.catch_warnings():
            exec(code, vars(module))
    finally:
        sys.path.remove(str(folder))
        sys.dont_write_bytecode = wrote_bytecode
        # Out of sys.modules they are pickled by value, and an edit to one is seen by the next audit.
        own = [name for name in sys.modules.keys() - before if _beside(sys.modules[name], name, folder)]
        modules = [sys.modules.pop(name) for name in sorted({*own, module.__name__})]
    if not hasattr(module, "model"):
        raise InputError(
            f"{path.name} does not define `model`. It should be an odecheck.Model, or a function that builds "
            "one from `data`; `odecheck init FIT` writes a starting point."
        )
    return module.model, modules


def _beside(module: Any, name: str, folder: Path) -> bool:
    file = getattr(module, "__file__", None)
    top = name.partition(".")[0]
    if not isinstance(file, str) or top == "odecheck":
        return False
    return Path(file) == folder / f"{top}.py" or folder / top in Path(file).parents
