"""A fit with fewer of its draws, or with them in another order."""

from dataclasses import replace
from numbers import Integral

import numpy as np
import xarray as xr

from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.fits.fit import KEPT_BYTES, SAMPLE_DIMS, STORED_AS, Fit
from odecheck.fits.formats.lazy import Reader, by_chain


def _reader(fit: Fit, name: str, group: str, rows: Array) -> Reader:
    def read(draws: Array) -> Array:
        distinct, places = np.unique(rows[draws], return_inverse=True)
        return fit.values(name, distinct, group)[places]

    return read


def rearranged(fit: Fit, rows: Array, *notes: str) -> Fit:
    """The fit whose (chain, draw) are these `rows`. Large variables stay in their files."""
    groups = dict(fit.groups)
    for group in fit.drawn_groups():
        variables = {}
        for name in fit.names(group):
            old, readers = fit.variable(name, group), [_reader(fit, name, group, own) for own in rows]
            data = by_chain(readers, (rows.shape[1], *fit.entry_shape(name, group)), old.dtype)
            new = xr.Variable((*SAMPLE_DIMS, *fit.dims(name, group)), data, old.attrs)
            new = new.compute() if new.nbytes <= KEPT_BYTES else new
            variables[STORED_AS.get(name, name)] = new.transpose(*old.dims)
        coords = dict(zip(SAMPLE_DIMS, map(np.arange, rows.shape), strict=True))
        groups[group] = groups[group].drop_dims(SAMPLE_DIMS).assign(variables).assign_coords(coords)
    return replace(fit, groups=groups, warnings=[*fit.warnings, *notes], netcdf=None)


def trimmed(fit: Fit, warmup: int | None, thin: int | None) -> Fit:
    """Without warm-up that the file does not mark, and thinned."""
    for flag, value, least in (("--warmup", warmup, 0), ("--thin", thin, 1)):
        if value is not None and (not isinstance(value, Integral) or value < least):
            raise InputError(f"{flag} must be a whole number from {least}, not {value!r}.")
    first, step, length = int(warmup or 0), int(thin or 1), fit.shape[1]
    if (first, step) == (0, 1):
        return fit
    asked = " and ".join([f"--warmup {first}"] * (first > 0) + [f"--thin {step}"] * (step > 1))
    left = len(range(first, length, step))
    if left < 2:
        raise InputError(
            f"{fit.label} has {length} draws in each chain, and {asked} would leave {left}. Drop fewer."
        )
    kept = slice(first, None, step)
    groups = {name: fit.groups[name].isel(draw=kept) for name in fit.drawn_groups()}
    note = f"With {asked}, {left} of the {length} draws of each chain are used."
    return replace(fit, groups=fit.groups | groups, warnings=[*fit.warnings, note], netcdf=None)
