"""Split a table into chains of MCMC draws, leaving out warm-up and bookkeeping."""

import math
from dataclasses import dataclass

import numpy as np

from odecheck.arrays import Array
from odecheck.errors import InputError, listing
from odecheck.fits.formats.delimited import Table

_CHAIN = ("chain", "chain_id", "chains", "walker")
_ITERATION = ("iteration", "iter", "draw", "iterations")
_WARMUP = ("warmup", "is_warmup", "tune")
_ROW_NUMBER = ("x", "index", "row", "unnamed: 0", "1", "sample", "step", "level_0")
_METHODS = {
    "optimize": "optimisation",
    "variational": "variational inference",
    "pathfinder": "Pathfinder",
    "laplace": "a Laplace approximation",
    "generate_quantities": "standalone generated quantities",
    "fixed_param": "the fixed_param sampler",
    "diagnose": "a gradient test",
    "log_prob": "log_prob",
    # RStan's words
    "optim": "optimisation",
    "meanfield": "variational inference",
    "fullrank": "variational inference",
}
_APPROXIMATE = {"lp_approx", "log_g", "log_q"}


def refuse_if_not_mcmc(label: str, settings: dict[str, str], names: list[str]) -> None:
    given = [settings.get(key, "").lower() for key in ("method", "algorithm", "sampler_t")]
    method = next((_METHODS[word] for word in given if word in _METHODS), None)
    marked = {name[:-2] for name in names if name.endswith("__")} | ({"lp_approx"} & set(names))
    if method or marked & _APPROXIMATE:
        raise InputError(
            f"{label} is the output of {method or 'an approximate method'}, not of MCMC. The weights only "
            "correct draws from the posterior under a solver: run the sampler, and audit that."
        )


@dataclass(frozen=True, eq=False)
class Chain:
    label: str
    table: Table
    rows: Array
    note: str = ""  # how it is damaged


def _key(name: str) -> str:
    return name.strip("._ ").lower()


def _column(table: Table, keys: tuple[str, ...]) -> Array | None:
    found = {_key(name): i for i, name in enumerate(table.names) if i in table.columns}
    return next(
        (table.columns[found[key]] for key in keys if key in found and _counts(table, found[key])), None
    )


def _counts(table: Table, position: int) -> bool:
    """Whether a column can be bookkeeping. A parameter may be called `chain` or `x` too."""
    values = table.columns[position]
    if table.from_stan:  # which writes none
        return False
    return values.dtype == object or bool((values == np.round(values))[~np.isnan(values)].all())


def variable_names(table: Table) -> list[str]:
    """The table's names, with '' for columns that hold no draws."""
    names = list(table.names)
    for position, values in table.columns.items():
        key = _key(names[position])
        numbered = key in _ROW_NUMBER and values.dtype != object and np.isfinite(values).all()
        counter = numbered and len(values) > 1 and (values[1:] == values[:-1] + 1).mean() > 0.75
        marker = key in (*_CHAIN, *_ITERATION, *_WARMUP) and _counts(table, position)
        if values.dtype == object or marker or counter:
            names[position] = ""
    return names


def text_columns(table: Table) -> list[str]:
    """Columns of words that are not bookkeeping."""
    names = [table.names[position] for position, values in table.columns.items() if values.dtype == object]
    return [name for name in names if name and _key(name) not in (*_CHAIN, *_ITERATION, *_ROW_NUMBER)]


def _whole(table: Table, *keys: str) -> int | None:
    value = next((table.settings[key] for key in keys if key in table.settings), "")
    return int(value) if value.isascii() and value.isdigit() and len(value) < 12 else None


def _stan_rows(table: Table) -> tuple[Array, str]:
    """The rows after warm-up, and a note if there are fewer than the header promises."""
    thin = _whole(table, "thin") or 1
    first = table.adapted_after
    if first is None:
        saved = table.settings.get("save_warmup", "").lower() in ("1", "true")
        first = math.ceil((_whole(table, "num_warmup", "warmup") or 0) / thin) if saved else 0
    rows = np.arange(min(first, table.rows), table.rows)
    promised = math.ceil((_whole(table, "num_samples") or 0) / thin)
    return rows, f"has {len(rows)} of its {promised} draws" if len(rows) < promised else ""


def split(table: Table) -> list[Chain]:
    label = table.path.name
    refuse_if_not_mcmc(label, table.settings, table.names)
    if ".log_weight" in table.names:
        raise InputError(
            f"{label} holds weighted draws (.log_weight). Audit the sampler's own, unweighted draws."
        )
    rows, note = _stan_rows(table)
    if table.doubtful_at:
        rows = rows[:-1]
    if table.cut_at or table.doubtful_at:
        note = f"is cut off in line {table.cut_at or table.doubtful_at}" + (f" and {note}" if note else "")
    warmup, chain, iteration = (_column(table, keys) for keys in (_WARMUP, _CHAIN, _ITERATION))
    if warmup is not None and warmup.dtype != object:
        rows = rows[warmup[rows] != 1]
    if iteration is not None and (iteration.dtype == object or len(np.unique(iteration)) < 2):
        iteration = None
    if iteration is not None and not np.isfinite(iteration[rows]).all():
        raise InputError(f"{label} has rows with no iteration number. Fill in that column, or remove it.")
    if chain is None and iteration is not None and len(rows) and iteration[0] == iteration.min():
        chain = np.cumsum(iteration == iteration[0])  # a new chain wherever the count starts again
    if chain is None or not len(rows):
        return [Chain(label, table, rows, note)]
    if not (chain[rows] != "" if chain.dtype == object else np.isfinite(chain[rows])).all():
        raise InputError(f"{label} has rows with no chain number. Fill in the chain column, or remove it.")
    chains = []
    grouped = rows[np.argsort(chain[rows], kind="stable")]
    values, starts = np.unique(chain[grouped], return_index=True)
    for value, own in zip(values, np.split(grouped, starts[1:]), strict=True):
        name = f"chain {value if isinstance(value, str) else int(value)} of {label}"
        if iteration is not None:
            own = own[np.argsort(iteration[own], kind="stable")]
            if len(np.unique(iteration[own])) < len(own):
                raise InputError(
                    f"In {name}, an iteration has more than one row. Give one row for each draw, and one "
                    "column for each parameter."
                )
        chains.append(Chain(name, table, own, note if rows[-1] in own else ""))
    return chains


def equalise(lengths: dict[str, int]) -> tuple[list[str], int, list[str]]:
    """The chains to keep, the draws to take from the start of each, and warnings."""
    longest = max(lengths.values())
    if longest == 0:
        raise InputError(f"There are no draws after warm-up in {listing(lengths)}. Let the sampler finish.")
    kept = [label for label, length in lengths.items() if 4 * length >= longest]
    common = min(lengths[label] for label in kept)
    warnings = [
        f"{label} has only {length} draws where another chain has {longest}, and is left out."
        for label, length in lengths.items()
        if 4 * length < longest
    ]
    if common < longest:
        short = listing(f"{label} has {lengths[label]}" for label in kept if lengths[label] < longest)
        warnings.append(
            f"Chains differ in length ({short}, the longest {longest}): the first {common} draws of each are "
            "used."
        )
    return kept, common, warnings
