"""Draws that carry weights of their own, from SMC, importance or nested sampling."""

import re
from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from odecheck.arrays import Array
from odecheck.errors import InputError, listing, suggestion
from odecheck.fits.fit import SAMPLE_DIMS, Fit, Particles
from odecheck.fits.layout import SHORTEST, moving
from odecheck.fits.rows import rearranged
from odecheck.fits.statistics import from_mcmc, key

NONE = "none"
_KIND = "importance|sample|sampling|posterior|particle|smc|nested"
_OF_ANY_KIND = rf"(log|ln)?((un)?norm(ali[sz]ed)?)?({_KIND})?(log|ln)?"
_PLAIN = re.compile(rf"{_OF_ANY_KIND}weights?|multiplicity")
_SHORT = re.compile(rf"{_OF_ANY_KIND}(w|wts?|wgts?)|lw|iw|.*weight.*")
_LOG = re.compile(r"log|ln|^lw$")
_COMPANIONS = {"logvol", "logzerr", "logevidence", "nlive", "loglbirth", "minuslogpost"}
_RANGE = 28.0  # in the log: weights that span 12 orders of magnitude are no parameter
_MOST_REPEATS = 50  # on average, of a row of a chain that stores each point once


class _Column(NamedTuple):
    name: str
    group: str
    logs: Array  # (chain, draw), not normalised


def _logs(name: str, values: Array) -> Array | None:
    if np.isnan(values).any() or np.isposinf(values).any():
        return None
    with np.errstate(divide="ignore"):
        logs = values if _LOG.search(key(name)) or (values < 0).any() else np.log(values)
    return logs if np.isfinite(logs).any(axis=1).all() else None


def _totals(logs: Array) -> Array:
    return np.asarray(np.logaddexp.reduce(logs, axis=1, keepdims=True))


def _normalised(logs: Array, tolerance: float) -> bool:
    totals = _totals(logs)
    return bool(min(np.abs(totals).max(), abs(np.logaddexp.reduce(totals.ravel()))) < tolerance)


def _scalars(fit: Fit) -> list[tuple[str, str]]:
    places = [(name, group) for group in ("sample_stats", "posterior") for name in fit.names(group)]
    return [place for place in places if fit.entries(*place) == 1]


def _column(fit: Fit, name: str, group: str) -> _Column | None:
    logs = _logs(name, fit.values(name, group=group).reshape(fit.shape).astype(float))
    return None if logs is None else _Column(name, group, logs)


def _is_named(name: str) -> bool:
    return bool(_PLAIN.fullmatch(key(name)) or _SHORT.fullmatch(key(name)))


def _surely_weights(fit: Fit, column: _Column) -> bool:
    name, logs = column.name, column.logs
    if not _is_named(name):
        return fit.size >= 100 and _normalised(logs, 1e-6)
    if column.group != "posterior" or name == ".log_weight" or _normalised(logs, 1e-3):
        return True
    if from_mcmc(fit):
        return False
    scaled = logs.max() == 0 > np.median(logs) or _normalised(logs - np.log(fit.size), 1e-6)
    beside = not _COMPANIONS.isdisjoint(key(other) for other, _ in _scalars(fit))
    return bool(scaled or beside or re.search(_KIND, key(name)) or np.ptp(logs) > _RANGE)


def _find(fit: Fit) -> tuple[list[_Column], list[str]]:
    """The columns that are weights, and the names of those that may be."""
    sure, unsure, mcmc = [], [], from_mcmc(fit)
    for name, group in _scalars(fit):
        if mcmc and not _is_named(name):
            continue
        column = _column(fit, name, group)
        if column and (column.logs == column.logs[:, :1]).all():
            continue
        if column and _surely_weights(fit, column):
            sure.append(column)
        elif not mcmc and _is_named(name) and (fit.shape[0] == 1 or _PLAIN.fullmatch(key(name))):
            unsure.append(name)
    return sure, unsure


def _given(fit: Fit, name: str) -> _Column:
    groups = dict(_scalars(fit)[::-1])
    if name not in groups:
        raise InputError(
            f"--weights asks for `{name}`, but {fit.label} has no such variable with one number for each "
            f"draw.{suggestion(name, groups)} Name one of {listing(sorted(groups))}, or give `{NONE}`."
        )
    if not (column := _column(fit, name, groups[name])):
        raise InputError(f"The weights `{name}` of {fit.label} are NaN, infinite or all zero. Correct them.")
    return column


def _choice(name: str) -> str:
    return f"Give `--weights {name}` to weigh the rows by it, or `--weights {NONE}` to take them as they are."


def _repeated(fit: Fit, name: str, counts: Array) -> Fit:
    length = counts.sum(axis=1).min()
    rows = [
        np.repeat(i * fit.shape[1] + np.arange(fit.shape[1]), own)[:length] for i, own in enumerate(counts)
    ]
    note = f"Each row of {fit.label} is repeated as often as its `{name}` says: {length} draws in each chain."
    return rearranged(fit, np.array(rows), note)


def _in_sequence(values: Array) -> bool:
    """Whether neighbouring rows are alike, as in a Markov chain."""
    return bool(((np.diff(values, axis=0) ** 2).mean(axis=0) < values.var(axis=0)).any())


def _resampled(fit: Fit, name: str, logs: Array, others: Collection[str]) -> Fit:
    """As many draws as the weights are worth. Copies stay adjacent, so an ESS by lags allows for them."""
    weights = np.exp(logs - _totals(logs))
    size = int((1 / (weights**2).sum(axis=1)).min() + 1e-6)
    if not fit.whole:
        raise InputError(
            f"{fit.label} holds weighted draws (`{name}`) in runs that are cut off or of unequal length, and "
            "their last rows may weigh the most. Give one whole run."
        )
    if size < SHORTEST:
        raise InputError(
            f"{fit.label} holds weighted draws (`{name}`) that are worth only {size} equal ones. Use more "
            "particles, or let the sampler finish."
        )
    rng = np.random.default_rng(0)

    def pick(order: Array, own: Array) -> Array:
        total = np.cumsum(own[order])
        return order[np.searchsorted(total / total[-1], (rng.uniform() + np.arange(size)) / size, "right")]

    runs, length = fit.shape
    first = np.unique(pick(np.arange(length), weights[0]))
    nested = not {"logvol", "nlive", "loglbirth"}.isdisjoint(map(key, others))
    independent = nested or len(first) < 2 or not _in_sequence(moving(fit)[first])
    # Nested sampling sorts its rows by likelihood, which would pass for a chain that drifts.
    orders = [rng.permutation(length) if independent else np.arange(length) for _ in range(runs)]
    rows = np.array([i * length + pick(order, weights[i]) for i, order in enumerate(orders)])
    note = (
        f"{fit.label} holds {fit.size} rows weighted by `{name}`, which are worth {rows.size} equal draws. "
        "That many are resampled from them, with a fixed seed, and audited."
    )
    return replace(rearranged(fit, rows, note), particles=Particles(name, logs, independent))


def unweighted(fit: Fit, given: str | None) -> Fit:
    """Draws of equal weight. `given` names the weights, or is "none"; by default they are looked for."""
    if given == NONE:
        return fit
    posterior = fit.groups["posterior"]
    labels = [str(name) for name, axis in posterior.coords.items() if set(axis.dims) == set(SAMPLE_DIMS)]
    if labels := [name for name in labels if name == given or _is_named(name)]:
        fit = replace(fit, groups=fit.groups | {"posterior": posterior.reset_coords(labels)})
    columns, unsure = _find(fit) if given is None else ([_given(fit, str(given))], [])
    if not columns:
        fit.maybe_weights = unsure
        return fit
    name, _, logs = columns[0]
    if given is None and from_mcmc(fit):
        raise InputError(
            f"{fit.label} holds weighted draws (`{name}`) from MCMC, so the weights may be a correction "
            f"already. {_choice(name)}"
        )
    shares = [np.exp(column.logs - _totals(column.logs)) for column in columns]
    if any(np.abs(share - shares[0]).sum(axis=1).max() > 0.01 for share in shares):
        names = listing(f"`{column.name}`" for column in columns)
        raise InputError(f"{fit.label} has several kinds of weights ({names}). Name one with --weights.")
    fit = replace(fit, groups=dict(fit.groups), unusable=dict(fit.unusable))
    for column in columns:
        fit.groups[column.group] = fit.groups[column.group].drop_vars(column.name)
        fit.unusable[column.name] = (
            f"The model needs `{column.name}`, which is read as the weights of the rows of {fit.label}. "
            f"If it is a parameter, give `--weights {NONE}`."
        )
    if not fit.names():
        raise InputError(f"{fit.label} holds weights and no parameters. Give the file of draws.")
    counts = np.exp(np.minimum(logs, 40))
    if np.allclose(counts, counts.round(), 0, 1e-6) and 1 <= counts.min() <= counts.mean() <= _MOST_REPEATS:
        return _repeated(fit, name, counts.round().astype(int))
    return _resampled(fit, name, logs, [other for other, _ in _scalars(fit)])


def refuse_unexplained(fit: Fit, parameters: Collection[str]) -> None:
    """A column with the name of weights must be one of the model's parameters, or the user must say."""
    for name in fit.maybe_weights:
        if name not in parameters:
            raise InputError(
                f"{fit.label} has a `{name}` that the model does not read, so it may hold weighted draws. "
                f"{_choice(name)}"
            )
