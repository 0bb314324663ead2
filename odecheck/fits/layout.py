"""Find the chains in draws that are stored as one: interleaved row by row, or one after another."""

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from odecheck.arrays import Array
from odecheck.fits.fit import Fit
from odecheck.fits.formats.chains import equalise
from odecheck.fits.rows import rearranged
from odecheck.fits.statistics import key

SHORTEST = 8  # draws in a chain
MOST_CHAINS = 2048
ROWS, COLUMNS = 2**15, 128  # that are looked at
CHANCE = 1e-6  # that one chain shows such a pattern


def _scalars(fit: Fit) -> dict[str, Array]:
    places = [(name, group) for group in ("sample_stats", "posterior") for name in fit.names(group)]
    return {n: fit.values(n, group=g).ravel() for n, g in places if fit.entries(n, g) == 1}


def _cycle(marker: Array) -> int | None:
    """The number of distinct values that come round in turn. Saved warm-up may come before them."""
    tail = marker[-max(4 * SHORTEST, len(marker) // 4) :]
    period = len(np.unique(tail))
    return period if 1 < period <= len(tail) // 4 and (tail[period:] == tail[:-period]).all() else None


def _runs(marker: Array, may_differ: bool) -> Array | None:
    """The lengths of runs of one value each."""
    lengths = np.diff([0, *(np.flatnonzero(marker[1:] != marker[:-1]) + 1), len(marker)])
    distinct = 1 < len(lengths) == len(np.unique(marker))
    return (
        lengths
        if distinct and lengths.min() >= 2 * SHORTEST and (may_differ or not np.ptp(lengths))
        else None
    )


def _ranks(values: Array) -> Array:
    """Standardised, and without the columns that do not vary."""
    ranks = pd.DataFrame(values).rank().to_numpy()
    ranks = ranks[:, ranks.std(axis=0) > 0]
    return np.asarray((ranks - ranks.mean(axis=0)) / ranks.std(axis=0))


def _echo(ranks: Array) -> int | None:
    """The first lag at which rows are much more alike than at any shorter one. One chain has none."""
    n = len(ranks)
    power = np.abs(np.fft.rfft(ranks, 2 * n, axis=0)) ** 2
    lags = np.arange(1, min(n // SHORTEST, MOST_CHAINS) + 1)
    alike = np.fft.irfft(power, axis=0)[lags] / n
    before = np.maximum.accumulate(np.abs(alike), axis=0)[:-1]
    gain = (alike[1:] - before) / np.maximum(1 - before, 1e-9)
    echoes = (gain > max(0.25, 7 / np.sqrt(n))).any(axis=1)
    return int(lags[1:][echoes][0]) if echoes.any() else None


def _disagreement(ranks: Array, size: int) -> int | None:
    """The period at which rows differ by their place in it. Chains that mix fast leave no echo."""
    n, scores = len(ranks), {}
    for period in range(2, min(n // SHORTEST, MOST_CHAINS) + 1):
        if period <= 32 or size % period == 0:
            means = ranks[: n - n % period].reshape(-1, period, ranks.shape[1]).mean(axis=0)
            share = float(means.var(axis=0).max())
            if share > 0.02 and chdtrc(period - 1, n * share) * ranks.shape[1] < CHANCE:
                scores[period] = (n * share - period + 1) / np.sqrt(period - 1)
    return max(scores, key=scores.__getitem__, default=None)


def _jumps(ranks: Array) -> int | None:
    """The number of equal parts between which the draws jump much further than they do within."""
    steps = (np.diff(ranks, axis=0) ** 2).sum(axis=1)
    surprise = -2 * np.log(pd.Series(-steps).rank(method="max", pct=True).to_numpy())
    n, chances = len(ranks), {}
    for chains in range(3, min(n // (2 * SHORTEST), MOST_CHAINS) + 1):
        if n % chains == 0:
            total, freedom = surprise[n // chains - 1 :: n // chains].sum(), 2 * (chains - 1)
            if chdtrc(freedom, total) < 10 * CHANCE:
                chances[chains] = (total - freedom) / np.sqrt(freedom)
    return max(chances, key=chances.__getitem__, default=None)


def _interleaved(fit: Fit, chains: int, sign: str) -> Fit:
    rows = np.arange(fit.size - fit.size % chains).reshape(-1, chains).T
    return rearranged(fit, rows, _note(fit, f"{chains} chains, interleaved row by row", sign))


def _stacked(fit: Fit, lengths: Array, sign: str) -> Fit:
    labels = [f"chain {i} of {fit.label}" for i in range(len(lengths))]
    kept, length, notes = equalise(dict(zip(labels, lengths.tolist(), strict=True)))
    rows = (np.cumsum(lengths) - lengths)[np.isin(labels, kept), None] + np.arange(length)
    return rearranged(fit, rows, _note(fit, f"{len(lengths)} chains, one after another", sign), *notes)


def _note(fit: Fit, layout: str, sign: str) -> str:
    return f"{fit.label} does not number its chains. From {sign}, it is read as {layout}."


def moving(fit: Fit) -> Array:
    """(draw, column) of the small posterior variables."""
    names = sorted(fit.names(), key=fit.entries)
    names = [name for name in names if fit.entries(name) <= COLUMNS][:COLUMNS] or fit.smallest()
    values = np.hstack([np.empty((fit.size, 0)), *(fit.values(name).reshape(fit.size, -1) for name in names)])
    return np.asarray(values[:, np.isfinite(values).all(axis=0)][:, :COLUMNS])


def untangled(fit: Fit) -> Fit:
    if fit.shape[0] > 1 or fit.size < 4 * SHORTEST or fit.particles or "method" in fit.sampler.settings:
        return fit
    # A step size, or an id under any name, is the same throughout a chain.
    for name, marker in _scalars(fit).items():
        period, lengths = _cycle(marker), _runs(marker, "stepsize" in key(name))
        if period or lengths is not None:
            if name in fit.names() and len(fit.names()) > 1 and (marker == np.round(marker)).all():
                fit.set_aside(name)
            sign = f"its `{name}`"
            return _interleaved(fit, period or 0, sign) if lengths is None else _stacked(fit, lengths, sign)
    values = moving(fit)
    last, sign = values[-ROWS:], "the pattern of its draws"
    if not (ranks := _ranks(last)).size:
        return fit
    both = np.hstack([ranks, _ranks(np.abs(last - np.median(last, axis=0)))])
    if period := _echo(ranks) or _disagreement(both, fit.size):
        return _interleaved(fit, period, sign)
    if chains := _jumps(ranks if fit.size <= ROWS else _ranks(values[:, :16])):
        return _stacked(fit, np.full(chains, fit.size // chains), sign)
    return fit
