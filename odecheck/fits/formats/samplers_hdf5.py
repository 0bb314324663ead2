"""The HDF5 files that emcee, zeus and pyPESTO write for themselves."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError, listing
from odecheck.fits.fit import SAMPLE_DIMS, STORED_AS, Fit, reading
from odecheck.fits.formats.groups import from_groups


def _array(dataset: h5py.Dataset, rows: slice = slice(None)) -> Array:
    if len(range(len(dataset))[rows]) * dataset.nbytes > limits.VARIABLE_BYTES * len(dataset):
        raise InputError(
            f"`{dataset.name}` in {dataset.file.filename} takes more than "
            f"{limits.VARIABLE_BYTES // 2**30} GB, which is the limit. Save a thinned copy."
        )
    return np.asarray(dataset[rows])


def _dataset(arrays: Mapping[str, Array]) -> xr.Dataset:
    variables = {
        STORED_AS.get(name, name): ((*SAMPLE_DIMS, *(f"{name}_dim_{i}" for i in range(x.ndim - 2))), x)
        for name, x in arrays.items()
    }
    dataset = xr.Dataset(variables)
    return dataset.assign_coords({dim: np.arange(size) for dim, size in dataset.sizes.items()})


def _fit(path: Path, library: str, posterior: Mapping[str, Array], stats: Mapping[str, Array]) -> Fit:
    groups = {"posterior": _dataset(posterior), "sample_stats": _dataset(stats)}
    groups["posterior"].attrs["inference_library"] = library
    fit = from_groups(groups, path.name)
    fit.files = [path]
    return fit


def _emcee_runs(file: h5py.File) -> list[str]:
    groups = [name for name in file if isinstance(file.get(name), h5py.Group)]
    return [name for name in groups if "nwalkers" in file[name].attrs and "chain" in file[name]]


def _emcee(file: h5py.File, path: Path) -> Fit:
    runs = _emcee_runs(file)
    if len(runs) > 1 and "mcmc" not in runs:
        raise InputError(f"{path} holds several emcee runs ({listing(runs)}). Save one to a file of its own.")
    chosen = "mcmc" if "mcmc" in runs else runs[0]
    run = file[chosen]
    # Room for a whole run is made at its start, and holds zeros until it is reached.
    done = slice(int(run.attrs["iteration"]))
    arrays = {n: _array(run[n], done).swapaxes(0, 1) for n in ("chain", "log_prob", "blobs") if n in run}
    stats = {"lp": arrays.pop("log_prob")}
    if "blobs" in arrays and (fields := arrays["blobs"].dtype.names):
        blobs = arrays.pop("blobs")
        arrays |= {name: blobs[name] for name in fields if name not in SAMPLE_DIMS}
    fit = _fit(path, "emcee", arrays, stats)
    if others := [name for name in runs if name != chosen]:
        fit.warnings.append(f"The run `{chosen}` of {path.name} is read, and not {listing(others)}.")
    return fit


def _zeus(file: h5py.File, path: Path) -> Fit:
    samples, lp = (_array(file[name]).swapaxes(0, 1) for name in ("samples", "logprob"))
    return _fit(path, "zeus", {"samples": samples}, {"lp": lp})


def _texts(problem: Any, name: str) -> list[str]:
    return list(problem[name].asstr()[()]) if name in problem else []


def _pypesto_parameters(problem: Any, trace: Array) -> tuple[dict[str, Array], list[str]]:
    """By name, with the fixed ones; and the names of those that are on a log scale."""
    names = _texts(problem, "x_names")
    if not names:
        return {"x": trace}, []
    given: list[Any] = [
        problem[name][()] if name in problem else [] for name in ("x_fixed_indices", "x_fixed_vals")
    ]
    fixed = {names[int(i)]: np.full(trace.shape[:2], value) for i, value in zip(*given, strict=True)}
    free = dict(zip([name for name in names if name not in fixed], np.moveaxis(trace, 2, 0), strict=True))
    scales = zip(names, _texts(problem, "x_scales"), strict=False)
    return free | fixed, [f"{name} ({scale})" for name, scale in scales if scale != "lin"]


def _pypesto(file: h5py.File, path: Path) -> Fit:
    if "sampling/results/trace_x" not in file:
        raise InputError(
            f"{path} is a pyPESTO result without samples. Run `pypesto.sample.sample`, and write its result."
        )
    results = file["sampling/results"]
    first = int(np.max(results.attrs.get("burn_in", results.get("burn_in", 0))))
    length, cold = results["trace_x"].shape[1], _array(results["betas"]).ravel() == 1
    if first >= length - 1 or not cold.any():
        raise InputError(f"{path} has no draws of the posterior after its burn-in. Sample for longer.")
    trace, negative, negative_prior = (
        _array(results[f"trace_{name}"])[cold, first:] for name in ("x", "neglogpost", "neglogprior")
    )
    stats = {"lp": -negative}
    # Where pyPESTO was not told of a prior it stores zeros, and the objective may still include one.
    if np.isfinite(negative_prior).all() and np.ptp(negative_prior) > 0:
        stats["log_likelihood"] = negative_prior - negative
    parameters, scaled = _pypesto_parameters(file.get("problem", {}), trace)
    fit = _fit(path, "pypesto", parameters, stats)
    if not cold.all():
        fit.warnings.append(
            f"The tempered chains of {path.name} are left out: {(~cold).sum()} of {len(cold)}."
        )
    if first:
        fit.warnings.append(f"The burn-in that {path.name} records, {first} of {length} draws, is left out.")
    if scaled:
        fit.warnings.append(f"As in pyPESTO's objective, these are on a log scale: {listing(scaled)}.")
    return fit


def _reader(file: h5py.File) -> Callable[[h5py.File, Path], Fit] | None:
    if "posterior" in file:
        return None
    if _emcee_runs(file):
        return _emcee
    if "sampling/results" in file or "problem/config" in file or "optimization/results" in file:
        return _pypesto
    return _zeus if set(file) == {"samples", "logprob"} else None


def is_samplers_hdf5(path: Path) -> bool:
    try:
        with h5py.File(path, "r") as file:
            return _reader(file) is not None
    except Exception:  # not HDF5, or damaged: the netCDF reader says how
        return False


def read_samplers_hdf5(path: Path) -> Fit:
    with reading("the draws", str(path)), h5py.File(path, "r") as file:
        reader = _reader(file)
        assert reader is not None
        return reader(file, path)
