"""Fits in zarr stores, which are looked over before any codec runs."""

import json
import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from odecheck.errors import InputError, listing
from odecheck.fits.fit import LOG_DENSITY_NAMES, Fit
from odecheck.fits.formats.groups import OPEN_OPTIONS, check_length, from_groups

# Codecs are named by the file, and some run code to decode.
_CODECS = {"blosc", "zlib", "gzip", "bz2", "lzma", "lz4", "zstd", "delta", "shuffle", "fixedscaleoffset"}
_CODECS |= {"quantize", "bitround", "astype", "packbits", "crc32", "crc32c", "adler32", "fletcher32"}
_CODECS |= {"vlen-utf8", "vlen-bytes", "bytes", "transpose", "sharding_indexed", "categorize"}


def _codecs(metadata: Any, inside: bool = False) -> set[str]:
    if isinstance(metadata, list):
        return {name for item in metadata for name in _codecs(item, inside)}
    if not isinstance(metadata, dict):
        return {metadata} if inside and isinstance(metadata, str) else set()
    found = {str(metadata[key]) for key in ("id", "name") if inside and key in metadata}
    for key, value in metadata.items():
        if key != "attributes" or not isinstance(metadata.get("zarr_format"), int):
            found |= _codecs(value, key in ("codecs", "index_codecs", "filters", "compressor", "compressors"))
    return found


def _holes(path: Path, groups: dict[str, xr.Dataset]) -> dict[str, bool]:
    """Variables whose missing chunks would pass for numbers, and whether they have none at all.

    Zarr leaves out a chunk of zeros, too, so counts and flags are not judged, unless they are observations.
    """
    import zarr

    found = {}
    for group in ("", "posterior", "sample_stats", "log_likelihood", "observed_data"):
        for name, variable in groups.get(f"/{group}", xr.Dataset()).data_vars.items():
            if variable.dtype.kind not in ("fiu" if group == "observed_data" else "f") or variable.size < 2:
                continue
            array = zarr.open_array(path / group / str(name), mode="r")
            fill, stored = array.fill_value or 0, array.nchunks_initialized
            masked = np.isnan(fill) or variable.encoding.get("_FillValue") == fill
            # A sampler's other statistics may well be all zero, or all NaN.
            matters = group != "sample_stats" or name in LOG_DENSITY_NAMES
            if (not stored and matters) or (not masked and 0 < stored < array.nchunks):
                found[str(name)] = not stored
    return found


def _open(path: Path) -> tuple[dict[str, xr.Dataset], dict[str, bool]]:
    try:
        import zarr  # noqa: F401
    except ImportError:
        raise InputError(f"{path} is a zarr store. Install odecheck's `zarr` extra to read it.") from None
    try:
        for folder, _, files in os.walk(path, followlinks=True):
            if os.path.islink(folder) and Path(folder).parent.resolve().is_relative_to(
                Path(folder).resolve()
            ):
                raise InputError(f"{folder} links to a folder that holds it. Remove that link.")
            for name in (name for name in files if name.lower() in (".zarray", "zarr.json")):
                metadata = json.loads(Path(folder, name).read_bytes())
                check_length(path, Path(folder).name, metadata.get("shape"))
                codecs = _codecs(metadata)
                if unknown := {codec.removeprefix("numcodecs.") for codec in codecs} - _CODECS:
                    raise InputError(
                        f"{path} is encoded with {listing(sorted(unknown))}, which odecheck will not run. "
                        "Save the fit with plain arrays, or as netCDF."
                    )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            groups = dict(xr.open_groups(path, engine="zarr", consolidated=False, **OPEN_OPTIONS))
            return groups, _holes(path, groups)
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{path} cannot be read as a zarr store ({error}). Copy it again, whole.") from None


def read_zarr(path: Path) -> Fit:
    groups, holes = _open(path)
    if densities := [name for name in holes if name in LOG_DENSITY_NAMES and not holes[name]]:
        raise InputError(f"{path} is damaged: chunks of `{densities[0]}` are missing. Copy it again, whole.")
    fit = from_groups(groups, path.name, path)
    if holes:
        fit.warnings.append(
            f"{path.name} lacks chunks of {listing(holes)}, which are read as the fill value (0 or NaN). "
            "Unless those are the true values, copy the store again, whole."
        )
    for name in set(fit.names()) & {name for name, empty in holes.items() if empty}:
        fit.unusable[name] = (
            f"The model needs `{name}`, but {path} has no chunks of it. Copy the store again, whole; or, if "
            "it is truly all zero, save the fit as netCDF."
        )
    return fit
