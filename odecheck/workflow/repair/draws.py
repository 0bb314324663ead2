"""Moved draws as a fit of their own."""

from typing import Any

import numpy as np
import xarray as xr

from odecheck.arrays import Draws, count
from odecheck.fits.fit import SAMPLE_DIMS, Fit

GROUP = "odecheck_repaired"


def as_fit(old: Fit, draws: Draws) -> Fit:
    """Those of `draws` that the `old` fit has too, under its names, dimensions and chains."""
    chains, source = old.shape[0], old.groups["posterior"]
    shape = chains, count(draws) // chains
    variables: dict[str, Any] = {}
    coords = {"chain": old.coords["chain"], "draw": np.arange(shape[1])}
    for name in old.names():
        if name in draws and draws[name].size == count(draws) * old.entries(name):
            dims = old.dims(name)
            values = draws[name][: chains * shape[1]].reshape(*shape, *old.entry_shape(name))
            variables[name] = (*SAMPLE_DIMS, *dims), values
            coords |= {dim: source[dim].values for dim in dims}
    return with_posterior(old, xr.Dataset(variables, coords))


def with_posterior(old: Fit, posterior: xr.Dataset) -> Fit:
    """The data stay. Whatever else belongs to the old draws goes."""
    kept = {
        name: group
        for name, group in old.groups.items()
        if name.startswith("prior") or not (name.startswith("odecheck") or "draw" in group.dims)
    }
    return Fit(f"the repair of {old.label}", {"posterior": posterior, **kept}, attrs=old.attrs)
