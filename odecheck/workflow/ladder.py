"""Tighten the reference until nothing changes."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from odecheck.arrays import Array, spread
from odecheck.errors import InputError
from odecheck.fits.fit import Fit
from odecheck.models.target import PILOT_DRAWS, Evaluation, Target
from odecheck.stats.psis import NEGLIGIBLE_SHIFT, Weights, smooth
from odecheck.workflow.blocks import Result, draws_of

SETTLED = 1e-3  # in the log ratios
# With a spread of log ratios this wide the verdict is `resample`, however they end up.
HOPELESS = 1.5
PATIENCE = 10  # rungs
FALLING = 0.6  # a change below this share of the one before shows that the error falls


@dataclass(eq=False)
class Rung:
    accuracy: Any
    density: Array
    failed: Array
    error: Array  # per draw, the largest gap to the fit's values
    seconds: float
    scale: float  # the largest value
    log_ratio: Array
    change: float = np.nan
    weights: Weights | None = None

    @property
    def mae(self) -> float:
        return float(np.fmax.reduce(self.error))

    @property
    def undefined(self) -> Array:
        """The draws that were solved, and yet have a density of NaN or +inf."""
        return np.flatnonzero(~self.failed & ~(self.density < np.inf))

    def row(self) -> dict[str, Any]:
        finite = self.log_ratio[np.isfinite(self.log_ratio)]
        w = self.weights
        return {
            "accuracy": self.accuracy
            if isinstance(self.accuracy, int | float | np.number)
            else str(self.accuracy),
            "mae": self.mae,
            "max_log_ratio": np.abs(finite - np.median(finite)).max() if len(finite) else None,
            "k_hat": w and w.k_hat,
            "ess": w and w.ess,
            "relative_efficiency": w and w.ess / len(self.density),
            "shift_bound": w and w.shift_bound,
            "change": self.change,
            "failed": int(self.failed.sum()),
            "seconds": self.seconds,
        }


def change(before: Array, after: Array, robust: bool = False) -> float:
    """How far log ratios moved, offset aside. Those of no weight may move in proportion."""
    both = np.isfinite(before) & np.isfinite(after)
    if not both.any():
        return 0.0 if np.isneginf(after).all() and np.isneginf(before).all() else np.inf
    depth = after[both].max() - after
    # A draw that matters must be known at both rungs. One that fails at the second is counted elsewhere.
    appeared = np.isfinite(after) & ~both & (depth < 30)
    vanished = np.isneginf(after) & (before > before[both].max() - 30)
    if (appeared | vanished).any():
        return np.inf
    moved = after[both] - before[both]
    moved = np.abs(moved - np.median(moved)) / np.maximum(1, depth[both] / 30)
    return float(max(np.quantile(moved, 0.99), moved.max() / 10) if robust else moved.max())


def add_rungs(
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


def _remaining(rungs: Sequence[Rung], extrapolate: bool) -> tuple[float, float]:
    """The error left in the log ratios, and that as a share of the last change."""
    last = rungs[-1].change
    if extrapolate and len(rungs) > 2 and 0 < last < FALLING * rungs[-2].change < np.inf:
        rate = max(last / rungs[-2].change, 1 / 16)
        return last * rate / (1 - rate), rate / (1 - rate)
    return last, 1.0


def settled(rungs: Sequence[Rung], extrapolate: bool, margin: float = 1.0) -> bool:
    if len(rungs) < 2:
        return False
    before, last = rungs[-2:]
    remaining, share = _remaining(rungs, extrapolate)
    if not remaining <= SETTLED / margin:
        return False
    if share * abs(last.mae - before.mae) > 0.01 * last.mae + 1e-6 * last.scale:
        return False
    a, b = before.weights, last.weights
    if a is None or b is None or b.shift_bound <= NEGLIGIBLE_SHIFT or remaining < SETTLED / 100:
        return True
    return not abs(a.k_hat - b.k_hat) > 0.05 * max(1, abs(b.k_hat))


def hopeless(rungs: Sequence[Rung]) -> bool:
    """Whether a solver that converges slowly has shown already that the fit is far off."""
    finite = rungs[-1].log_ratio[np.isfinite(rungs[-1].log_ratio)]
    if len(rungs) < 3 or len(finite) < 2 or finite.std() < HOPELESS:
        return False
    return _remaining(rungs, True)[0] < 0.2 * finite.std() and rungs[-1].change < rungs[-2].change


@dataclass(frozen=True, eq=False)
class Plan:
    first: list[Any]  # rungs that all draws are solved at in one pass
    later: list[Any]  # added one at a time until they converge
    seconds: float  # expected for the first pass
    rows: Array  # of the few draws
    pilot: Evaluation  # theirs, at the last of the first rungs


def plan(fit: Fit, target: Target, fixed: Sequence[Any] | None) -> Plan:
    """Climb with a few draws, so that all of them need only the rungs that matter."""
    rows = spread(
        fit.size, PILOT_DRAWS if target.fast_reference else max(4, PILOT_DRAWS // 2 // target.solves)
    )
    draws = draws_of(fit, target, rows)
    accuracies = list(target.accuracies() if fixed is None else fixed)
    by_tolerance = target.accuracy_name == "tolerance" and fixed is None
    if by_tolerance and not target.fast_reference:
        del accuracies[0]
    own = None if target.no_replay or not target.extrapolates else target.as_sampled(draws).log_density
    rungs: list[Rung] = []
    for accuracy in accuracies:
        start = time.perf_counter()
        found = target.accurate(draws, accuracy)
        seconds = (time.perf_counter() - start) * fit.size / len(rows)
        rungs.append(
            Rung(accuracy, found.log_density, found.failed, np.full(1, np.nan), seconds, 0, found.log_density)
        )
        rung = rungs[-1]
        rung.log_ratio = rung.density - (0 if own is None else own)
        if len(rungs) > 1:
            rung.change = change(rungs[-2].log_ratio, rung.log_ratio)
        if by_tolerance and found.failed.all():
            break
        if fixed is not None or (by_tolerance and accuracy > 1e-8):
            continue
        if settled(rungs, target.extrapolates, margin=1 if target.extrapolates else 4):
            break
        if own is not None and (hopeless(rungs) or seconds > 3600):
            break
        # Each rung doubles the cost, which past this many is worth it only while the error falls.
        if own is not None and len(rungs) >= PATIENCE and not rung.change < FALLING * rungs[-2].change:
            accuracies = accuracies[: len(rungs)]
            break
    if len(undefined := rung.undefined):
        refuse_undefined(fit, target, rung.accuracy, rows[undefined], None)
    # Two rungs show convergence. A third shows how it came about, where that costs next to nothing.
    shown = 3 if (target.fast_reference and target.solves <= 10) or target.extrapolates else 2
    chosen = rungs if fixed is not None or target.kind == "approximation" else rungs[-shown:]
    # With compiled lanes, most of the time that a few draws take does not grow with their number.
    seconds = sum(rung.seconds for rung in chosen) * (
        0.2 if target.fast_reference and not found.failed.any() else 1
    )
    return Plan([rung.accuracy for rung in chosen], accuracies[len(rungs) :], seconds, rows, found)


def refuse_undefined(fit: Fit, target: Target, accuracy: Any, rows: Array, total: int | None) -> None:
    """NaN is a fault in the model or its data, and must not become a weight."""
    terms = target.accurate(draws_of(fit, target, rows[:1]), accuracy).terms
    what, value = "The log-likelihood", "NaN"
    if terms is not None and len(bad := np.flatnonzero(~(terms[:, 0] < np.inf))):
        shape = target.details.get("term_shape") or [len(terms)]
        cell = np.unravel_index(bad[0], shape) if np.prod(shape) == len(terms) else bad[:1]
        what, value = (
            f"Term [{', '.join(map(str, cell))}] of the log-likelihood",
            "NaN" if np.isnan(terms[bad[0], 0]) else "+inf",
        )
    others = f", and at {total - 1} other draws" if total and total > 1 else ""
    raise InputError(
        f"{what} is {value} at {fit.where(rows[0])}{others}. If an observation is missing, leave it out in "
        "`log_likelihood`, as the fitted model did. Otherwise look for the log of a state that is "
        "zero or below."
    )
