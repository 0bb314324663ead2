"""Chains that were saved in separate netCDF files or zarr stores, as one fit."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from odecheck.errors import InputError
from odecheck.fits.fit import SAMPLE_DIMS, STORED_AS, Fit, run_of
from odecheck.fits.formats.chains import equalise
from odecheck.fits.formats.from_tables import refuse_copied_chains
from odecheck.fits.formats.lazy import Reader, by_chain


def _layout(fit: Fit, group: str) -> dict[str, object]:
    """What chains of one run share: their variables, with the labels along each dimension."""
    dataset = fit.groups[group]
    names = fit.names(group)
    return {name: [list(map(str, dataset[dim].values)) for dim in fit.dims(name, group)] for name in names}


def _same_data(first: Fit, other: Fit) -> bool:
    own, others = first.data(), other.data()
    return all(own[n].equals(others[n]) for n in own.keys() & others.keys() if own[n].size <= 10**6)


def _reader(fit: Fit, group: str, name: str, chain: int) -> Reader:
    variable, order = fit.variable(name, group), ("draw", *fit.dims(name, group))
    return lambda draws: variable.isel(chain=chain, draw=run_of(draws)).compute().transpose(*order).values


def _joined(fits: Sequence[Fit], group: str, length: int) -> xr.Dataset:
    first, chains = fits[0], [(fit, chain) for fit in fits for chain in range(fit.shape[0])]
    variables = {}
    for name in first.names(group):
        dtype = np.result_type(*(fit.variable(name, group).dtype for fit in fits))
        readers = [_reader(fit, group, name, chain) for fit, chain in chains]
        data = by_chain(readers, (length, *first.entry_shape(name, group)), dtype)
        attrs = first.variable(name, group).attrs
        variables[STORED_AS.get(name, name)] = xr.Variable(
            (*SAMPLE_DIMS, *first.dims(name, group)), data, attrs
        )
    rest = first.groups[group].drop_dims(SAMPLE_DIMS, errors="ignore")
    return rest.assign(variables).assign_coords(chain=np.arange(len(chains)), draw=np.arange(length))


def join(fits: Sequence[Fit], label: str) -> Fit:
    files = [fit.files[0] for fit in fits]
    kept, length, notes = equalise({str(fit.files[0]): fit.shape[1] for fit in fits})
    intact = not notes and all(fit.whole for fit in fits)
    fits = [fit for fit in fits if str(fit.files[0]) in kept]
    first = fits[0]
    groups = {name: dataset for name, dataset in first.groups.items() if "chain" not in dataset.dims}
    sampled = [name for name in first.groups if not name.startswith("warmup") and name not in groups]
    for group in sampled:
        whole = [fit for fit in fits if group in fit.groups and fit.has_all_draws(fit.groups[group])]
        differing = [fit for fit in whole if _layout(fit, group) != _layout(whole[0], group)]
        if differing and group == "posterior":
            raise InputError(
                f"{first.label} and {differing[0].label} come from different models. Give the chains of one "
                "run."
            )
        if len(whole) == len(fits) and not differing:
            groups[group] = _joined(fits, group, length)
        elif group in ("sample_stats", "log_likelihood"):
            notes.append(f"The files of {label} differ in their {group} group, which is not read.")
    for fit in fits[1:]:
        if not _same_data(first, fit):
            raise InputError(
                f"{first.label} and {fit.label} were fitted to different data. Give the chains of one run."
            )
    for fit in fits:
        for name in fit.names():
            fit.warn_if_reversed(name)
    joined = Fit(
        label, groups, files, [note for fit in fits for note in fit.warnings] + notes, dict(first.attrs)
    )
    joined.whole, joined.aside = intact, first.aside
    joined.unusable = {name: why for fit in fits for name, why in fit.unusable.items()}
    seeds = dict.fromkeys(seed for fit in fits for seed in fit.sampler.seeds)
    joined.sampler = replace(first.sampler, seeds=tuple(seeds))
    refuse_copied_chains(joined, [f"{fit.files[0]} (chain {i})" for fit in fits for i in range(fit.shape[0])])
    return joined
