"""Tell the user's code from libraries', so that a message can name its line."""

import os
import sys
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_FOLDERS = (Path(__file__).parent.parent, *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
_LIBRARIES = ("<frozen", *(f"{folder}{os.sep}" for folder in _FOLDERS))


def is_users(file: object) -> bool:
    """Whether a source file is the user's own, and not odecheck's or a library's."""
    if not isinstance(file, str) or file.startswith(_LIBRARIES):
        return False
    return "site-packages" not in file and not file.endswith(".pyx")


def innermost(places: Iterable[tuple[str, int]]) -> str:
    return next((f"{Path(file).name}, line {line}" for file, line in places if is_users(file)), "")


def _innermost(frames: Iterable[tuple[FrameType, int]]) -> str:
    return innermost((frame.f_code.co_filename, line) for frame, line in frames)


def user_line(error: BaseException) -> str:
    """'model.py, line 12' for the innermost frame outside any library, or ''."""
    return _innermost(reversed(list(traceback.walk_tb(error.__traceback__))))


def current_line() -> str:
    return _innermost(traceback.walk_stack(sys._getframe()))
