"""Split a table into chains of MCMC draws, leaving out warm-up and bookkeeping."""

import math
import re
from dataclasses import dataclass

import numpy as np

from odecheck.arrays import Array
from odecheck.errors import InputError, listing
from odecheck.fits.formats.delimited import Table

_SUFFIXES = ("", "s", "id", "idx", "index", "no", "nr", "num", "number")
_CHAIN = tuple(f"{word}{suffix}" for word in ("chain", "walker") for suffix in _SUFFIXES)
_ITERATION = ("iteration", "iter", "draw", "iterations")
_WARMUP = ("warmup", "iswarmup", "tune", "isadapt")
_ROW_NUMBER: tuple[str, ...] = ("", "x", "index", "row", "unnamed0", "1", "sample", "step", "level0")
_ROW_NUMBER += ("draws", "it", "particle")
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
    return re.sub("[._: ]", "", name).lower()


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


def _numbers_rows(table: Table, position: int) -> bool:
    values = table.columns[position]
    if _key(table.names[position]) not in _ROW_NUMBER or values.dtype == object or len(values) < 2:
        return False
    if not (np.isfinite(values) & (values == np.round(values))).all():
        return False
    # It may stay at one number over interleaved chains, and go up by more than 1 after thinning.
    steps = np.diff(values)
    rises = steps[steps > 0]
    regular = len(rises) > 0 and (rises == rises[0]).mean() > 0.75 and (steps < 0).sum() < len(rises) / 3
    return bool(regular)


def _chains_from(count: Array, stacked: bool) -> Array | None:
    """The chain of each row, from a count of iterations that repeats or starts again."""
    if (np.diff(count) >= 0).all() and not stacked:
        return np.arange(len(count)) - np.searchsorted(count, count)
    return np.cumsum(count == count[0]) if count[0] == count.min() else None


def variable_names(table: Table) -> list[str]:
    """The table's names, with '' for columns that hold no draws."""
    names = list(table.names)
    for position, values in table.columns.items():
        marker = _key(names[position]) in (*_CHAIN, *_ITERATION, *_WARMUP) and _counts(table, position)
        if values.dtype == object or marker or _numbers_rows(table, position):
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
    if chain is None and len(rows):
        counts = [iteration] if iteration is not None else []
        counts += [values for position, values in table.columns.items() if _numbers_rows(table, position)]
        # With a column of words, a repeated iteration is a long table's, with a row for each parameter.
        found = [own for x in counts if (own := _chains_from(x, bool(text_columns(table)))) is not None]
        chain = max(found, key=np.ptp) if found else None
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
