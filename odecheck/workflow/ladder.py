"""Tighten the reference until nothing changes."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from odecheck.arrays import Array, spread
from odecheck.checks.baseline import rounding_noise
from odecheck.checks.evidence import Evidence
from odecheck.checks.far_rung import AGREEMENT, FarRung
from odecheck.checks.reference import converged, decided_early, failed_solves, refuse_undefined
from odecheck.checks.verdict import voids_weights
from odecheck.errors import InputError
from odecheck.findings import Fault, Finding, Note
from odecheck.fits.fit import Fit
from odecheck.models.target import PILOT_DRAWS, Evaluation, Ladder, Target, draws_of
from odecheck.stats.convergence import FALLING, Rung, change, hopeless
from odecheck.stats.psis import smooth
from odecheck.workflow.running.blocks import Result, Task, replay_stride
from odecheck.workflow.running.runner import Runner
from odecheck.workflow.watched import enough_to_watch, ordinary, watched

PATIENCE = 10  # rungs
# Rounding that adds more than this to the log ratios (in sd, or to any one) is worth a replay.
NOISY, FRAGILE = 0.01, 0.1
LONG = 4  # seconds
SLOW_SOLVE = 5e-4  # seconds for a replay that is not compiled, as a guess at whether to start workers


@dataclass(frozen=True, eq=False)
class Plan:
    first: list[Any]  # rungs that should be enough
    later: list[Any]  # added one at a time until they converge
    seconds: float  # expected for the first pass
    rows: Array  # of the few draws
    pilot: Evaluation  # theirs, at the last of the first rungs
    whole: int  # how many of the first rungs, from the last, solve all draws
    far: FarRung | None


def given_rungs(ladder: Sequence[Any] | None, own: Ladder) -> list[Any] | None:
    if ladder is None:
        return None
    rungs = list(ladder) if hasattr(ladder, "__iter__") and not isinstance(ladder, str) else []
    if own.listed and rungs:
        whole = all(isinstance(accuracy, int) for accuracy in own.rungs)
        return [int(r) if whole and isinstance(r, float) and r.is_integer() else r for r in rungs]
    counts = isinstance(own.rungs[0], int)
    expected = (
        "whole numbers that grow, such as 8,16,32" if counts else "numbers that shrink, such as 1e-6,1e-8"
    )
    try:
        numbers = [float(rung) for rung in rungs]
    except (TypeError, ValueError):
        numbers = []
    least = 1e-15 if own.name == "tolerance" else 0
    sound = all(x.is_integer() and 1 <= x <= 1e6 if counts else least < x < float("inf") for x in numbers)
    # Rungs too close together agree without being accurate.
    apart = all((b / a if counts else a / b) >= 1.5 for a, b in pairwise(numbers)) if sound else False
    if not numbers or not apart:
        raise InputError(
            f"--ladder must be {expected}, each at least 1.5 times better than the last, not {ladder!r}."
        )
    return [int(x) if counts else x for x in numbers]


def plan(fit: Fit, target: Target, fixed: Sequence[Any] | None) -> Plan:
    """Climb with a few draws, so that all of them need only the rungs that matter."""
    rows = spread(
        fit.size,
        PILOT_DRAWS if target.cost.fast_reference else max(4, PILOT_DRAWS // 2 // target.cost.solves),
    )
    draws = draws_of(fit, target, rows)
    ladder = target.ladder
    far = None if ladder.own is None else FarRung(target, ladder.own, rows, draws)
    accuracies = list(ladder.rungs if fixed is None else fixed)
    by_tolerance = ladder.name == "tolerance" and not ladder.extrapolates and fixed is None
    if by_tolerance and not target.cost.fast_reference:
        del accuracies[0]
    replayed = target.baselines.replayable and (ladder.extrapolates or ladder.listed)
    own = target.as_sampled(draws).log_density if replayed else 0.0
    # With the fit's own values, the few draws also foresee whether the MAE will have settled.
    saved = target.quantities.saved(fit, rows) if by_tolerance and target.quantities.stored else np.nan
    rungs: list[Rung] = []
    for accuracy in accuracies:
        start = time.perf_counter()
        found = target.accurate(draws, accuracy)
        seconds = (time.perf_counter() - start) * fit.size / len(rows)
        density = found.log_density
        with np.errstate(invalid="ignore"):
            error = np.fmax.reduce(np.abs(found.values - saved), axis=0, initial=np.nan)
            scale = float(np.fmax.reduce(np.abs(found.values), axis=None, initial=0.0))
            rung = Rung(accuracy, density, found.failed, error, seconds, scale, density - own)
        if rungs:
            rung.change = change(rungs[-1].log_ratio, rung.log_ratio)
        rungs.append(rung)
        if by_tolerance and found.failed.all():
            break
        if fixed is not None or (by_tolerance and accuracy > 1e-8):
            continue
        slow = replayed and ladder.extrapolates
        early = slow and hopeless(rungs)
        done = early or converged(rungs, ladder, margin=1 if ladder.extrapolates else 4)
        if done and (far is None or not far.gap(accuracy, density[far.among]) > _allowed(rung, early)):
            break
        # Each rung doubles the cost, which past this many is worth it only while the error falls.
        stalled = len(rungs) >= PATIENCE and not rung.change < FALLING * rungs[-2].change
        if slow and (stalled or seconds > 3600):
            accuracies = accuracies[: len(rungs)]
            break
    if len(undefined := rung.undefined):
        refuse_undefined(fit, target, rung.accuracy, rows[undefined], None)
    # Two rungs show convergence. A third shows how it came about, where that costs next to nothing.
    cheap = target.cost.fast_reference and target.cost.solves <= 10
    shown = 3 if cheap or ladder.extrapolates else 2
    chosen = rungs if fixed is not None or ladder.listed else rungs[-shown:]
    whole = 1 if fixed is None and enough_to_watch(fit, target) else len(chosen)
    # With compiled lanes, most of the time that a few draws take does not grow with their number.
    seconds = sum(rung.seconds for rung in chosen[-whole:]) * (
        0.2 if target.cost.fast_reference and not found.failed.any() else 1
    )
    first = [rung.accuracy for rung in chosen]
    return Plan(first, accuracies[len(rungs) :], seconds, rows, found, whole, far)


def _allowed(rung: Rung, early: bool) -> float:
    """The gap to the far rung. A fit that is far off needs no exact weights to show it."""
    return 0.2 * float(rung.log_ratio[np.isfinite(rung.log_ratio)].std()) if early else AGREEMENT


def climb(runner: Runner, plan: Plan, evidence: Evidence) -> list[Finding]:
    """Solve all draws until the ladder has converged, or say why that cannot be done."""
    fit, target, baseline, rungs = evidence.fit, evidence.target, evidence.baseline, evidence.rungs
    # A solve that fails has first used up every budget, and the verdict is known already.
    if plan.seconds * plan.pilot.failed.mean() > LONG:
        return [failed_solves(evidence, plan.rows, plan.pilot)]
    task = Task(
        tuple(plan.first[-plan.whole :]), sampled=baseline.stored is None, prior=baseline.name == "lp"
    )
    stride, expected = replay_stride(fit, target, free=task.sampled), plan.seconds
    if (task.sampled or stride) and not target.cost.fast_replay:
        expected += SLOW_SOLVE * fit.size * target.cost.solves
    evidence.solved = runner.run(task, stride, expected)
    seen, coarse = _weigh(evidence, plan, evidence.solved)
    findings: list[Finding] = []
    exact = target.baselines.replayable and (
        not evidence.comparison.inexact or evidence.comparison.replay_is_harmless()
    )
    if coarse and baseline.stored and exact and not baseline.forced:
        note = f"Rounding in the fit keeps {baseline.stored.name} from being the baseline"
        findings.append(Note(f"{note}, so its solver was replayed."))
        evidence.baseline = replace(baseline, name="replay", stored=None)
        seen, _ = _weigh(evidence, plan, runner.run(Task((), sampled=True), 0, expected))
    if len(unknown := np.flatnonzero(~np.isfinite(seen))):
        what = "`log_prior`" if evidence.baseline.stored else f"Under {target.description} the model"
        reason = (
            f"{what} gives no finite density for {len(unknown)} draws that the sampler accepted, first at "
            f"{fit.where(unknown[0])}."
        )
        remedy = "Check the model and the solver against those that were sampled."
        return [*findings, Fault("model", "model_check", reason, remedy)]
    slow, far = target.ladder.extrapolates, plan.far
    if looser := plan.first[: -plan.whole]:
        rows = watched(fit, target, rungs[-1])
        result = runner.run(Task(tuple(looser)), stride, expected * len(rows) / fit.size, rows)
        _add_looser(evidence, looser, result, rows, seen)

    def finished() -> bool:
        # Tighter does not mend a failure, but it can mend a state that dipped below zero.
        undefined = (np.isnan(rungs[-1].density) & ~rungs[-1].failed).any()
        return decided_early(evidence) or (converged(rungs, target.ladder) and not undefined)

    def confirmation() -> list[Finding]:
        last, chosen = rungs[-1], evidence.fixed_ladder or target.ladder.listed
        if far is None or last.failed.any():
            return []
        allowed = _allowed(last, decided_early(evidence))
        return far.findings(last.accuracy, last.density[far.rows], allowed, chosen)

    for accuracy in plan.later:
        stuck = rungs[-1].failed.any() and not slow
        if stuck or (finished() and not voids_weights(confirmation())):
            break
        evidence.solved = runner.run(Task((accuracy,)), stride, expected)
        _add_rungs(rungs, [accuracy], evidence.solved, seen, slow)
    if finished():
        findings += confirmation()
    return findings + [Note(key[9:]) for key in evidence.solved if key.startswith("max:note:")]


def _weigh(evidence: Evidence, plan: Plan, result: Result) -> tuple[Array, bool]:
    """Make the first rungs. Returns each draw's baseline, and whether rounding makes that too coarse."""
    stored = evidence.baseline.stored
    seen = result["sampled"] if stored is None else stored.values - result.get("prior", 0.0)
    evidence.rungs.clear()
    if not np.isfinite(seen).all():  # a draw that was rounded onto a bound has no finite prior
        return seen, evidence.comparison.rounded
    robust = evidence.target.ladder.extrapolates
    _add_rungs(evidence.rungs, plan.first[-plan.whole :], evidence.solved, seen, robust)
    evidence.noise_floor, worst = rounding_noise(evidence, plan.first[-1])
    return seen, evidence.noise_floor > NOISY or worst > FRAGILE


def _add_rungs(
    rungs: list[Rung], accuracies: Sequence[Any], result: Result, baseline: Array, robust: bool
) -> None:
    scale = float(np.fmax.reduce(result["max:size"], initial=0.0))
    for i, accuracy in enumerate(accuracies):
        density, failed, error, seconds = (
            result[n][i] for n in ("density", "failed", "error", "sum:seconds")
        )
        with np.errstate(invalid="ignore"):
            rung = Rung(accuracy, density, failed, error, float(seconds), scale, density - baseline)
        # An unknown weight is not a zero, so with one there are no weights at all.
        rung.weights = smooth(rung.log_ratio) if (rung.log_ratio < np.inf).all() else None
        if rungs:
            rung.change = change(rungs[-1].log_ratio, rung.log_ratio, robust)
        rungs.append(rung)


def _add_looser(
    evidence: Evidence, accuracies: Sequence[Any], result: Result, rows: Array, baseline: Array
) -> None:
    """Put rungs that solved only `rows` before the one that solved all, which stands in for the others."""
    last, looser = evidence.rungs[-1], list[Rung]()
    filled = dict(result)
    for name in ("density", "failed", "error"):
        filled[name] = np.tile(getattr(last, name), (len(accuracies), 1))
        filled[name][:, rows] = result[name]
    with np.errstate(invalid="ignore"):
        offsets = result["density"] - last.density[rows]
    others = np.setdiff1d(np.arange(evidence.fit.size), rows)
    for density, error, offset in zip(filled["density"], filled["error"], offsets, strict=True):
        density[others] += np.median(known) if len(known := offset[np.isfinite(offset)]) else 0.0
        error[others] = np.nan
    _add_rungs(looser, accuracies, filled, baseline, False)
    evidence.rungs[:0] = looser
    usual = ordinary(evidence.fit)
    for before, after in pairwise(evidence.rungs):
        before.draws = len(rows)
        after.change = change(before.log_ratio[rows], after.log_ratio[rows])
        if evidence.target.ladder.extrapolates:  # robustly, which would mean little among extreme draws
            after.change = max(
                after.change / 10, change(before.log_ratio[usual], after.log_ratio[usual], True)
            )
