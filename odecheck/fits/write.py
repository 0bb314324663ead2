"""Save groups as a netCDF file that ArviZ opens."""

import errno
import io
import itertools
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
from odecheck.fits.fit import SAMPLE_DIMS, is_numeric, reading
from odecheck.fits.formats.groups import SLASH

# HDF5 can crash on a full disk, so smaller files are built in memory and written by Python.
IN_MEMORY_BYTES = 64 * 2**20
SLAB_BYTES = 32 * 2**20


def _attribute(value: Any) -> Any:
    """netCDF holds text, numbers and flat lists of either. The rest becomes JSON."""
    if isinstance(value, bool | np.bool_):
        return int(value)
    items = list(value) if isinstance(value, list | tuple) or np.ndim(value) == 1 else [value]
    texts = all(isinstance(item, str) for item in items)
    numbers = all(np.isscalar(item) and np.asarray(item).dtype.kind in "fiu" for item in items)
    if isinstance(value, bytes) or (items and numbers):
        return value
    if items and texts:
        return str(value) if isinstance(value, str) else list(map(str, items))
    return json.dumps(value, default=str, skipkeys=True)


def _storable(dataset: xr.Dataset) -> xr.Dataset:
    stacked = [dim for dim in dataset.dims if dim in dataset.indexes and dataset.indexes[dim].nlevels > 1]
    dataset = dataset.reset_index(stacked) if stacked else dataset
    names = map(str, {*dataset.variables, *dataset.dims})
    dataset = dataset.rename({name: name.replace("/", SLASH) for name in names if "/" in name})
    # Labels may be of any Python type, or pandas categories.
    labels = {
        name: (variable.dims, np.vectorize(str, otypes=[object])(variable.values), variable.attrs)
        for name, variable in dataset.coords.variables.items()
        if variable.dtype.kind == "O"
    }
    dataset = dataset.assign_coords(labels).copy()
    items: list[Any] = [dataset, *dataset.variables.values()]
    for item in items:
        item.attrs = {str(key): _attribute(value) for key, value in item.attrs.items()}
        item.encoding = {}
    return dataset


def _reserve(scratch: Path, size: int) -> None:
    """Meet a full disk, a quota or a size limit before HDF5 does."""
    if shutil.disk_usage(scratch.parent).free < size:
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
    with scratch.open("wb") as file:
        file.truncate(size)
        try:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                raise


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
        _reserve(scratch, size + 2**24)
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
            dataset = _storable(dataset)
            large = {k: dataset.variables[k] for k in dataset.data_vars if _is_large(dataset.variables[k])}
            store = xr.backends.H5NetCDFStore(file, group=name, mode="a")
            dataset.drop_vars(large).dump_to_store(store)
            for key, variable in large.items():
                _copy(variable, str(key), store.ds)


def _is_large(variable: xr.Variable) -> bool:
    return is_numeric(variable) and variable.dtype.kind != "b" and variable.nbytes > SLAB_BYTES


def _copy(variable: xr.Variable, name: str, group: Any) -> None:
    """Write a variable that is still in its own file without holding it whole."""
    for dim, size in variable.sizes.items():
        if dim not in group.dimensions:
            group.dimensions[dim] = size
    target = group.create_variable(name, variable.dims, variable.dtype)
    target.attrs.update(variable.attrs)
    chains, draws = (variable.sizes[dim] for dim in SAMPLE_DIMS)
    step = max(1, SLAB_BYTES * chains * draws // variable.nbytes)
    for chain, first in itertools.product(range(chains), range(0, draws, step)):
        slab = {"chain": slice(chain, chain + 1), "draw": slice(first, min(first + step, draws))}
        key = tuple(slab.get(str(dim), slice(None)) for dim in variable.dims)
        with reading(name, "The fit"):
            values = variable[key].values
        target[key] = values
