"""Assemble a fit from tables of draws."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from odecheck.arrays import Array
from odecheck.errors import InputError, listing
from odecheck.fits.fit import SAMPLE_DIMS, Fit
from odecheck.fits.formats.chains import Chain, equalise, split, text_columns, variable_names
from odecheck.fits.formats.columns import Variable, gather, parse_name
from odecheck.fits.formats.delimited import Table, read_table
from odecheck.fits.formats.lazy import Reader, Spool, by_chain
from odecheck.fits.formats.pints import with_densities
from odecheck.fits.sampler import sampler_of
from odecheck.fits.statistics import file_statistics, is_statistic

EAGER_BYTES = 100 * 2**20  # of text; past this, the largest variables wait until they are needed
_STATS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}


def read_tables(paths: Sequence[Path]) -> list[Table]:
    size = sum(path.stat().st_size * (4 if path.suffix in (".gz", ".zip") else 1) for path in paths)

    def smallest(names: list[str]) -> list[int]:
        owners = [parse_name(name)[0] for name in names]
        chosen, room = set(), len(names) * EAGER_BYTES / size
        for owner, columns in sorted(Counter(owners).items(), key=lambda item: item[1]):
            room -= columns
            if room >= 0 or columns == 1:
                chosen.add(owner)
        return [i for i, owner in enumerate(owners) if owner in chosen]

    return [read_table(path, smallest if size > EAGER_BYTES else None) for path in paths]


def _same_model(tables: Sequence[Table]) -> None:
    first = tables[0]
    for table in tables[1:]:
        own, other = Counter(filter(None, first.names)), Counter(filter(None, table.names))
        difference = sorted((own - other) + (other - own))
        models = {t.settings["model"] for t in (first, table) if "model" in t.settings}
        if difference or len(models) > 1:
            how = f"only one has {listing(difference, 5)}" if difference else " and ".join(sorted(models))
            raise InputError(
                f"{first.path.name} and {table.path.name} come from different models ({how}). "
                "Give the chains of one run."
            )


def _values(chain: Chain, names: list[str]) -> Array:
    table = chain.table
    values = np.empty((len(chain.rows), len(names)))
    for j, name in enumerate(names):
        column = table.columns[table.positions[name]]
        if column.dtype == object:
            raise InputError(f"Column `{name}` of {table.path} holds text, not numbers. Export it again.")
        values[:, j] = column[chain.rows]
    return values


def _reader(spool: Spool, rows: Array) -> Reader:
    return lambda draws: spool.read(rows[draws])


def _data(names: list[str], shape: tuple[int, ...], chains: list[Chain]) -> Any:
    """(chain, draw, ...) of these columns, left in the files if they were not read."""
    tables, length = dict.fromkeys(chain.table for chain in chains), len(chains[0].rows)
    if all(table.positions[name] in table.columns for table in tables for name in names):
        return np.stack([_values(chain, names) for chain in chains]).reshape(len(chains), length, *shape)
    spools = {table: Spool(table.path, [table.positions[name] for name in names], shape) for table in tables}
    return by_chain([_reader(spools[chain.table], chain.rows) for chain in chains], (length, *shape))


def _datasets(
    variables: dict[str, Variable], names: list[str], chains: list[Chain], attrs: dict[str, str]
) -> dict[str, xr.Dataset]:
    first = chains[0].table
    groups: dict[str, dict[str, Any]] = {"posterior": {}, "sample_stats": {}}
    draws = {"chain": np.arange(len(chains)), "draw": np.arange(len(chains[0].rows))}
    coords: dict[str, dict[str, Any]] = {group: dict(draws) for group in groups}
    for name, variable in variables.items():
        shape = variable.columns.shape
        dims = [f"{name}_dim_{axis}" for axis in range(len(shape))]
        if name in SAMPLE_DIMS or variables.keys() & set(dims):
            clash = next(clash for clash in (*dims, name) if clash in variables)
            raise InputError(
                f"Column `{clash}` of {first.path.name} has the name of a dimension, but does not number it. "
                "Rename or remove it."
            )
        data = _data([names[position] for position in variable.columns.flat], shape, chains)
        group = "sample_stats" if name.endswith("__") else "posterior"
        known = _STATS.get(name.lower(), name)
        groups[group][known] = (*SAMPLE_DIMS, *dims), np.asarray(data) != 0 if name == "divergent__" else data
        coords[group] |= {
            d: labels or np.arange(n) for d, labels, n in zip(dims, variable.labels, shape, strict=True)
        }
    return {group: xr.Dataset(arrays, coords[group], attrs) for group, arrays in groups.items() if arrays}


def assemble(tables: Sequence[Table], label: str) -> Fit:
    files, tables = [table.path for table in tables], with_densities(tables)
    chains = [chain for table in tables for chain in split(table)]
    _same_model([table for table in tables if table.rows] or tables)
    if len({chain.label for chain in chains}) < len(chains):
        chains = [replace(c, label=c.label.replace(c.table.path.name, str(c.table.path))) for c in chains]
    warnings = [f"{chain.label} {chain.note}: what is whole is used." for chain in chains if chain.note]
    kept, length, notes = equalise({chain.label: len(chain.rows) for chain in chains})
    chosen, whole = set(kept), not (warnings or notes)
    chains = [replace(chain, rows=chain.rows[:length]) for chain in chains if chain.label in chosen]
    first = chains[0].table
    names = variable_names(first)
    variables, incomplete = gather(names, first.path.name)
    if words := text_columns(first):
        notes.append(f"Columns of {first.path.name} that hold text are not read: {listing(words)}.")
    # The first `file` in a Stan header is the data.
    if len(data := {chain.table.settings.get("file") for chain in chains} - {None, ""}) > 1:
        notes.append(
            f"The chains were run on different data files ({listing(sorted(map(str, data)))}). Check that "
            "they are one run."
        )
    sampler = sampler_of([table.settings for table in tables], first.names)
    datasets = _datasets(variables, names, chains, sampler.attributes())
    by_stan = "lp__" in map(str.lower, names)  # which marks its own, so beside lp__ an `lp` is the model's
    if "posterior" not in datasets or (
        not by_stan and all(map(is_statistic, map(str, datasets["posterior"])))
    ):
        raise InputError(f"{label} has no columns of parameters. Check that it holds a sampler's draws.")
    fit = Fit(label, datasets, files, warnings + notes, whole=whole, sampler=sampler)
    for name, gap in incomplete.items():
        fit.unusable[name] = f"{label} has only part of `{name}`: {gap}. Export it whole."
    if not by_stan:
        file_statistics(fit)
    if fit.size == 1:
        raise InputError(
            f"{label} holds a single draw, like the output of optimisation. Give the draws of MCMC."
        )
    refuse_copied_chains(fit, [chain.label for chain in chains])
    return fit


def refuse_copied_chains(fit: Fit, labels: Sequence[str]) -> None:
    """The same chain twice would pass for two that agree."""
    small = fit.smallest()
    if not small or len(labels) < 2:
        return
    values = np.hstack([fit.values(name).reshape(fit.size, -1) for name in small]).reshape(*fit.shape, -1)
    seen: dict[bytes, str] = {}
    for label, chain in zip(labels, values, strict=True):
        moves = (np.nan_to_num(chain) != np.nan_to_num(chain[:1])).any()
        if (other := seen.setdefault(chain.tobytes(), label)) != label and moves:
            raise InputError(
                f"{other} and {label} hold the same draws: one chain is given twice. Leave one out."
            )
