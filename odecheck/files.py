"""Write files whole or not at all, and never over an input."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from odecheck.errors import InputError


def _same(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def _scratch(path: Path) -> Path:
    return path.with_name(f".{path.name[:50]}.{secrets.token_hex(4)}.part")


def is_zarr(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup"))


def _is_read(path: Path, source: Path, *, is_folder: bool) -> bool:
    """Whether writing to `path` would change what is read from `source`."""
    if not source.is_dir():
        return _same(path, source)
    inside = path.resolve().is_relative_to(source.resolve())
    if is_zarr(source):
        return inside
    if is_folder:
        return False
    # A folder's fit is its tables, or else its netCDF file or zarr store.
    entries = list(source.iterdir())
    fit = [entry for entry in entries if entry.name.lower().endswith((".csv", ".tsv", ".csv.gz", ".tsv.gz"))]
    fit = fit or [entry for entry in entries if entry.suffix in (".nc", ".zarr")]
    return _same(path, source) or any(_is_read(path, entry, is_folder=False) for entry in fit)


def check_outputs(outputs: Sequence[Path], inputs: Iterable[Path], *, folders: Sequence[Path] = ()) -> None:
    """Refuse, before any work, what could not be written or would destroy something."""
    try:
        _check_outputs(outputs, list(inputs), folders)
    except (OSError, RuntimeError) as error:  # the second is a loop of links
        raise InputError(f"A path cannot be used ({error}). Choose another.") from None


def _check_outputs(outputs: Sequence[Path], sources: Sequence[Path], folders: Sequence[Path]) -> None:
    for i, path in enumerate([*outputs, *folders]):
        if any(_is_read(path, source, is_folder=i >= len(outputs)) for source in sources):
            raise InputError(
                f"{path} is also an input, and odecheck never changes those. Choose another name."
            )
        if any(_same(path, other) for other in outputs[:i]):
            raise InputError(f"{path} is named for two outputs. Give each its own file.")
    for path in outputs:
        if path.exists() and not path.is_file():
            raise InputError(f"{path} cannot be written: it is a folder or a device. Give a file name.")
        if path.exists() and not os.access(path, os.W_OK):
            raise InputError(f"{path} cannot be written: it is read-only. Choose another name.")
        _try_writing(path.resolve(), path)
    for folder in folders:
        existing = next(parent for parent in (folder.resolve(), *folder.resolve().parents) if parent.exists())
        _try_writing(existing / "probe", folder)


def _try_writing(path: Path, shown: Path) -> None:
    scratch = _scratch(path)
    try:
        scratch.touch(exist_ok=False)
        scratch.unlink()
    except OSError as error:
        reason = (
            f"there is no folder {shown.parent}" if isinstance(error, FileNotFoundError) else error.strerror
        )
        raise InputError(f"{shown} cannot be written: {reason}. Choose another place.") from None


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A scratch path that takes the place of `path` once the block has finished."""
    target = path.resolve()
    scratch = _scratch(target)
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, scratch)
        scratch.replace(target)
    except OSError as error:
        raise InputError(
            f"{path} could not be written ({error.strerror or error}), and is left as it was. "
            "Free some space or choose another place."
        ) from None
    finally:
        with suppress(OSError):
            scratch.unlink()


def write_file(path: Path, content: str | bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
