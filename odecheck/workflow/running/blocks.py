"""The unit of work: one block of draws at some accuracies."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from odecheck.arrays import Array, Draws, count, take
from odecheck.fits.fit import Fit
from odecheck.models.target import Target, as_saved, draws_of, log_prior

BLOCK_VALUES = 2**21
SLOW_REPLAYS = 20_000  # solves spent on an MAE that needs a replay for no other reason

Result = dict[str, Array]


@dataclass(frozen=True)
class Task:
    accuracies: tuple[Any, ...]
    sampled: bool = False  # also the density as the sampler saw it
    prior: bool = False


@dataclass(frozen=True, eq=False)
class Block:
    draws: Draws
    saved: Array | None  # the fit's own values
    replayed: Array  # where it has none: the draws whose values are replayed for the MAE


def block_rows(fit: Fit, target: Target) -> list[slice]:
    """Set by the fit and the model alone, so that results do not depend on who runs them."""
    most = 512 if target.cost.fast_reference else 128
    size = int(np.clip(BLOCK_VALUES // max(target.quantities.size, 1) // 16 * 16, 16, most))
    return [slice(first, min(first + size, fit.size)) for first in range(0, fit.size, size)]


def replay_stride(fit: Fit, target: Target, free: bool) -> int:
    """Every how-manyth draw is replayed for the MAE; 0 for none."""
    if target.quantities.stored or not target.baselines.replayable or not target.quantities.size:
        return 0
    if target.cost.fast_replay or (free and not target.baselines.two_solves):
        return 1
    return -(-fit.size * target.cost.solves // SLOW_REPLAYS)


def blocks(fit: Fit, target: Target, parts: list[Array | slice], stride: int) -> Iterator[Block]:
    for rows in parts:
        numbers = np.arange(fit.size)[rows]
        replayed = numbers % stride == 0 if stride else np.zeros(len(numbers), dtype=bool)
        saved = target.quantities.saved(fit, rows) if target.quantities.stored else None
        yield Block(draws_of(fit, target, rows), saved, replayed)


def _distinct(block: Block) -> tuple[Block, Array]:
    """A Metropolis chain repeats most of its draws. The block without repeats, and the way back."""
    n = count(block.draws)
    fresh = np.arange(n) == 0
    for values in block.draws.values():
        fresh[1:] |= (values[1:] != values[:-1]).reshape(n - 1, values[0].size).any(axis=1)
    if fresh.all():
        return block, np.arange(n)
    saved = None if block.saved is None else block.saved[:, fresh]
    replayed = np.logical_or.reduceat(block.replayed, np.flatnonzero(fresh))
    return Block(take(block.draws, fresh), saved, replayed), np.cumsum(fresh) - 1


def evaluate(target: Target, task: Task, block: Block) -> Result:
    """Arrays over draws (last axis), except those named `max:...` and `sum:...`, which are reduced."""
    block, back = _distinct(block)
    draws, saved, n = block.draws, block.saved, count(block.draws)
    result: Result = {}
    if task.prior:
        result["prior"] = log_prior(target, draws)
    if task.sampled:
        sampled = target.as_sampled(draws)
        result["sampled"] = sampled.log_density
        if saved is None and not target.baselines.two_solves:
            saved = sampled.values
    if saved is None and block.replayed.any():
        saved = np.full((target.quantities.size, n), np.nan)
        chosen = draws if block.replayed.all() else take(draws, block.replayed)
        saved[:, block.replayed] = as_saved(target, chosen).values
    shape = len(task.accuracies), n
    result |= {"density": np.empty(shape), "failed": np.empty(shape, dtype=bool)}
    result["error"] = np.full(shape, np.nan)
    totals = {"sum:seconds": np.zeros(shape[0])}
    for i, accuracy in enumerate(task.accuracies):
        start = time.perf_counter()
        found = target.accurate(draws, accuracy)
        totals["sum:seconds"][i] = time.perf_counter() - start
        result["density"][i], result["failed"][i] = found.log_density, found.failed
        if saved is not None and target.quantities.size:
            with np.errstate(invalid="ignore"):
                gap = np.abs(found.values - saved)
            result["error"][i] = np.fmax.reduce(gap, axis=0)
            totals["max:error"] = np.fmax.reduce(gap, axis=1)
    if task.accuracies:
        result["stopped"] = np.full(n, np.nan) if found.stopped is None else found.stopped
        result["failed_in"] = np.zeros(n, dtype=int) if found.failed_in is None else found.failed_in
        totals["max:size"] = np.fmax.reduce(np.abs(found.values), axis=1)
        totals |= {f"sum:method:{name}": np.array(solves) for name, solves in found.methods.items()}
        totals |= {f"max:note:{note}": np.array(1) for note in found.notes}
    return {name: values[..., back] for name, values in result.items()} | totals


def combine(results: Iterator[tuple[int, Result]]) -> Result:
    """Numbered results, in any order, as one."""
    totals: Result = {}
    parts: dict[int, Result] = {}
    for number, result in results:
        parts[number] = {}
        for name, values in result.items():
            if name.startswith(("max:", "sum:")):
                reduce = np.fmax if name.startswith("max:") else np.add
                totals[name] = reduce(totals[name], values) if name in totals else values
            else:
                parts[number][name] = values
    ordered = [parts[number] for number in sorted(parts)]
    return {name: np.concatenate([part[name] for part in ordered], axis=-1) for name in ordered[0]} | totals
