"""Save groups as a netCDF file that ArviZ opens."""

import errno
import io
import json
import os
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from odecheck.files import replacing
from odecheck.fits.stores import SLASH

# HDF5 can crash on a full disk, so smaller files are built in memory and written by Python.
IN_MEMORY_BYTES = 64 * 2**20


def _attribute(value: Any) -> Any:
    array = np.asarray(value, dtype=object)
    if isinstance(value, bool | np.bool_):
        return int(value)
    if isinstance(value, str | bytes) or (array.ndim <= 1 and array.size and _all_numbers(array)):
        return value
    return json.dumps(value, default=str)


def _all_numbers(array: Any) -> bool:
    return all(isinstance(v, int | float | np.number) and not isinstance(v, bool) for v in array.flat)


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    names = map(str, {*dataset.variables, *dataset.dims})
    dataset = dataset.rename({name: name.replace("/", SLASH) for name in names if "/" in name}).drop_encoding()
    dataset.attrs = {str(key): _attribute(value) for key, value in dataset.attrs.items()}
    return dataset


def write_netcdf(path: Path, groups: Mapping[str, xr.Dataset], base: Path | None = None) -> None:
    """Write `groups` ("/" is the root) into a new file, or into a copy of the file `base`."""
    added = sum(dataset.nbytes for dataset in groups.values())
    size = added + (base.stat().st_size if base else 0)
    with replacing(path) as scratch:
        if size <= IN_MEMORY_BYTES:
            buffer = io.BytesIO(base.read_bytes() if base else b"")
            _add(buffer, groups, base is not None)
            scratch.write_bytes(buffer.getbuffer())
            return
        if shutil.disk_usage(scratch.parent).free < size + 2**24:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        if base:
            shutil.copyfile(base, scratch)
        _add(scratch, groups, base is not None)


def _add(target: Path | io.BytesIO, groups: Mapping[str, xr.Dataset], exists: bool) -> None:
    if exists:
        with h5py.File(target, "r+") as raw:
            for name in groups.keys() & raw.keys():
                del raw[name]
    with h5netcdf.File(target, "r+" if exists else "w", phony_dims="sort", decode_vlen_strings=True) as file:
        for name, dataset in groups.items():
            _storable(dataset).dump_to_store(xr.backends.H5NetCDFStore(file, group=name, mode="a"))
