"""Variables that stay in their files, and are read a few draws at a time."""

import math
import tempfile
import weakref
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.fits.fit import run_of
from odecheck.fits.formats.delimited import read_table

Reader = Callable[[Array], Array]  # sorted draws of one chain, to (draw, ...)


class _Chains(xr.backends.BackendArray):
    def __init__(self, readers: Sequence[Reader], shape: tuple[int, ...], dtype: Any) -> None:
        self._readers, self.shape, self.dtype = readers, (len(readers), *shape), np.dtype(dtype)

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def __deepcopy__(self, memo: Any) -> "_Chains":
        return self  # never written to

    def _read(self, key: tuple[Any, ...]) -> Array:
        picks = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        chains, draws, *own = map(np.atleast_1d, picks)
        values = np.empty([pick.size for pick in picks], self.dtype)
        for i, chain in enumerate(chains if values.size else ()):
            block = self._readers[chain](draws)
            for axis, pick in enumerate(own, start=1):
                block = block[(*[slice(None)] * axis, run_of(pick))]
            values[i] = block
        return values.reshape([pick.size for pick in picks if pick.ndim])


def by_chain(readers: Sequence[Reader], shape: tuple[int, ...], dtype: Any = float) -> Any:
    """Data for a variable over (chain, draw, ...). `shape` is that of one chain."""
    return indexing.LazilyIndexedArray(_Chains(readers, shape, dtype))


class Spool:
    """Columns of a table. Text cannot be read in part, so first use copies them to a nameless file."""

    def __init__(self, path: Path, columns: list[int], shape: tuple[int, ...]) -> None:
        self._path, self._columns, self._shape = path, columns, shape
        self._file: Any = None

    def _fill(self) -> None:
        try:
            file = tempfile.TemporaryFile()  # noqa: SIM115
        except OSError as error:
            raise self._no_room(error) from None
        weakref.finalize(self, file.raw.close)

        def keep(block: Array) -> None:
            try:
                file.write(block.tobytes())
                file.flush()
            except OSError as error:
                raise self._no_room(error) from None

        read_table(self._path, lambda _: self._columns, keep)
        self._file = file

    def _no_room(self, error: OSError) -> InputError:
        return InputError(
            f"A large variable of {self._path} could not be copied to the temporary folder "
            f"({error.strerror}). Free some space, or set TMPDIR to another folder."
        )

    def read(self, rows: Array) -> Array:
        if self._file is None:
            self._fill()
        values = np.empty((len(rows), math.prod(self._shape)))
        for row, into in zip(rows, values, strict=True):
            self._file.seek(int(row) * into.nbytes)
            if self._file.readinto(into) != into.nbytes:
                raise InputError(f"{self._path} changed while it was being read. Run odecheck again.")
        return values.reshape(len(rows), *self._shape)
