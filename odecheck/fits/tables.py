"""Assemble a fit from tables of draws."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from odecheck.arrays import Array
from odecheck.errors import InputError, listing
from odecheck.fits.chains import Chain, equalise, split, variable_names
from odecheck.fits.columns import Variable, gather, parse_name
from odecheck.fits.fit import LOG_DENSITY_NAMES, SAMPLE_DIMS, Fit
from odecheck.fits.table import Table, read_table

EAGER_BYTES = 200 * 2**20  # of text; past this, the largest variables wait until they are needed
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


class _Deferred(xr.backends.BackendArray):
    """A variable whose columns are read from their files on first use."""

    def __init__(self, shape: tuple[int, ...], load: Callable[[], Array]) -> None:
        self.shape, self.dtype, self._load = shape, np.dtype(float), load
        self._values: Array | None = None

    def __getitem__(self, key: Any) -> Any:
        if self._values is None:
            self._values = self._load()
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._values.__getitem__)


def _same_model(tables: Sequence[Table]) -> None:
    first = tables[0]
    for table in tables[1:]:
        difference = sorted(set(first.names) ^ set(table.names))
        models = {t.settings["model"] for t in (first, table) if "model" in t.settings}
        if difference or len(models) > 1:
            how = f"only one has {listing(difference, 5)}" if difference else " and ".join(sorted(models))
            raise InputError(
                f"{first.path.name} and {table.path.name} come from different models ({how}). "
                "Give the chains of one run."
            )


def _values(chains: list[Chain], names: list[str], shape: tuple[int, ...]) -> Array:
    values = np.empty((len(chains), len(chains[0].rows), len(names)))
    read: dict[Table, list[Array]] = {}
    for i, chain in enumerate(chains):
        table = chain.table
        if table not in read:
            position = {name: p for p, name in enumerate(table.names)}
            wanted = [position[name] for name in names]
            source = table if wanted[0] in table.columns else read_table(table.path, lambda _, w=wanted: w)  # type: ignore[misc]
            read = {table: [source.columns[p] for p in wanted]}
        for j, column in enumerate(read[table]):
            if column.dtype == object:
                raise InputError(f"Column `{names[j]}` of {table.path} holds text, not numbers. Export it again.")
            values[i, :, j] = column[chain.rows]
    return values.reshape(*values.shape[:2], *shape)


def _variable(name: str, variable: Variable, names: list[str], chains: list[Chain]) -> xr.DataArray:
    shape = variable.columns.shape
    own = [names[position] for position in variable.columns.flat]
    dims = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    coords = {dim: labels or np.arange(n) for dim, labels, n in zip(dims, variable.labels, shape, strict=True)}
    data: Any
    if variable.columns.flat[0] in chains[0].table.columns:
        data = _values(chains, own, shape)
    else:
        whole = (len(chains), len(chains[0].rows), *shape)
        data = indexing.LazilyIndexedArray(_Deferred(whole, lambda: _values(chains, own, shape)))
    return xr.DataArray(xr.Variable((*SAMPLE_DIMS, *dims), data), coords=coords)


def assemble(tables: Sequence[Table], label: str) -> Fit:
    chains = [chain for table in tables for chain in split(table)]
    _same_model([table for table in tables if table.rows] or tables)
    if len({chain.label for chain in chains}) < len(chains):
        chains = [replace(c, label=c.label.replace(c.table.path.name, str(c.table.path))) for c in chains]
    warnings = [f"{chain.label} {chain.note}: what is whole is used." for chain in chains if chain.note]
    kept, length, notes = equalise({chain.label: len(chain.rows) for chain in chains})
    chains = [replace(chain, rows=chain.rows[:length]) for chain in chains if chain.label in kept]
    first = chains[0].table
    names = variable_names(first)
    variables, incomplete = gather(names, first.path.name)
    groups: dict[str, dict[str, xr.DataArray]] = {"posterior": {}, "sample_stats": {}}
    for name, variable in variables.items():
        array = _variable(name, variable, names, chains)
        if name in SAMPLE_DIMS:
            raise InputError(f"Column `{name}` of {first.path.name} must hold whole numbers. Rename or correct it.")
        # Beside lp__, `lp` is one of the model's own variables.
        if name.endswith("__") or (name in LOG_DENSITY_NAMES and "lp__" not in variables):
            known = _STATS.get(name, name)
            groups["sample_stats"][known] = array != 0 if known == "diverging" else array
        else:
            groups["posterior"][name] = array
    coords = {"chain": np.arange(len(chains)), "draw": np.arange(length)}
    stan = "stan_version_major" in first.settings or "lp__" in names
    attrs = {"inference_library": "stan"} if stan else {}
    datasets = {group: xr.Dataset(arrays, coords, attrs) for group, arrays in groups.items() if arrays}
    fit = Fit(label, datasets, [table.path for table in tables], warnings + notes, incomplete=incomplete)
    if "posterior" not in datasets:
        raise InputError(f"{label} has no columns of parameters. Check that it holds a sampler's draws.")
    refuse_copied_chains(fit, [chain.label for chain in chains])
    return fit


def refuse_copied_chains(fit: Fit, labels: Sequence[str]) -> None:
    """The same chain twice would pass for two that agree."""
    small = sorted(fit.names(), key=fit.entries)[:5]
    small = [name for name in small if fit.entries(name) <= 10 * fit.entries(small[0])]
    if not small:
        return
    values = np.hstack([fit.values(name).reshape(fit.size, -1) for name in small]).reshape(*fit.shape, -1)
    seen: dict[bytes, str] = {}
    for label, chain in zip(labels, values, strict=True):
        moves = (np.nan_to_num(chain) != np.nan_to_num(chain[:1])).any()
        if (other := seen.setdefault(chain.tobytes(), label)) != label and moves:
            raise InputError(f"{other} and {label} hold the same draws: one chain is given twice. Leave one out.")
