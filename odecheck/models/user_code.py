"""Run the user's code, and turn what it raises into a message that names the line."""

import contextlib
import importlib
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np

from odecheck.errors import InputError
from odecheck.fits.text import read_text
from odecheck.solvers.trace.symbols import is_symbolic, plain
from odecheck.solvers.user_lines import user_line

Run = Callable[[CodeType, dict[str, Any]], None]
MODULE = "odecheck_model"
_EXTRAS = {"pymc": "pymc", "pytensor": "pymc"} | dict.fromkeys(("numpyro", "jax", "diffrax"), "numpyro")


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
        if isinstance(error, ModuleNotFoundError) and error.name in _EXTRAS:
            raise _Located(
                f"The model needs {error.name}, which is not installed. Install it, with "
                f"`pip install 'odecheck[{_EXTRAS[error.name]}]'`."
            ) from None
        if not line and (only_users or isinstance(error, InputError)):
            raise
        if isinstance(error, InputError):
            raise _Located(f"{line}: {error}") from None
        if isinstance(error, NotImplementedError) and str(error):
            raise _Located(f"{line}: {error}") from error
        where = f"{line}: " if line else ""
        raise _Located(f"{where}{what} raised {type(error).__name__}: {error}. Correct the model.") from error


def flat_terms(name: str, value: Any) -> tuple[tuple[int, ...], Any]:
    """The shape and entries of what a density function returned. A list of arrays is joined."""
    if type(value) in (list, tuple) and len({np.shape(part) for part in value}) > 1:
        value = np.concatenate([flat_terms(name, part)[1] for part in value if np.shape(part)[:1] != (0,)])
    if is_symbolic(value):
        return plain(value).shape, plain(value).ravel()
    if isinstance(value, np.ma.MaskedArray):
        value = value.filled(0.0)  # masked is how NumPy says "leave this out"
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        value = None
    if value is None or not array.size:
        raise InputError(f"`{name}` must return a number or an array of numbers. Check its `return`.")
    return array.shape, array.ravel()


@contextlib.contextmanager
def model_file(
    path: Path, contained: Callable[[CodeType], AbstractContextManager[Run]]
) -> Iterator[tuple[Any, list[Path]]]:
    """The `model` that a file defines, and a list that ends up holding the files that it is made of.

    `contained` gives the way to run the file, and lasts while its model is bound.
    """
    location = path.resolve()
    try:
        code = compile(read_text(path), str(location), "exec", dont_inherit=True)
    except SyntaxError as error:
        where = f", line {error.lineno}" if error.lineno else ""
        raise InputError(f"{path.name}{where}: {error.msg}. Correct the model.") from None
    module = types.ModuleType(MODULE)
    module.__file__ = str(location)
    files, before = [path], set(sys.modules)
    wrote_bytecode, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    sys.path.insert(0, str(location.parent))
    importlib.invalidate_caches()
    sys.modules[module.__name__] = module  # dataclasses look their module up
    try:
        with contextlib.ExitStack() as stack:
            with calling("the model file"):
                stack.enter_context(contained(code))(code, vars(module))
            if not hasattr(module, "model"):
                raise InputError(
                    f"{path.name} does not define `model`. Give that name to a PyMC or NumPyro model, an "
                    "odecheck.Model, or a function that builds one; `odecheck init FIT` starts one."
                )
            yield module.model, files
    finally:
        sys.path.remove(str(location.parent))
        sys.dont_write_bytecode = wrote_bytecode
        # Out of sys.modules they are pickled by value, and an edit to one is seen by the next audit.
        del sys.modules[module.__name__]
        for name in sorted(sys.modules.keys() - before):
            if _beside(sys.modules[name], name, location.parent):
                files.append(Path(str(sys.modules.pop(name).__file__)))


def _beside(module: Any, name: str, folder: Path) -> bool:
    file = getattr(module, "__file__", None)
    top = name.partition(".")[0]
    if not isinstance(file, str) or top == "odecheck" or not file.endswith(".py"):
        return False
    return Path(file) == folder / f"{top}.py" or folder / top in Path(file).parents
