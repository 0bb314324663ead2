"""Compare what the fit stores with what the model gives, before the model is believed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from odecheck.arrays import Array, spread, take
from odecheck.checks.stored import Total, jacobian_in, stored_log_density, stored_log_likelihood, typical_gap
from odecheck.findings import Check
from odecheck.fits.fit import Fit
from odecheck.fits.precision import FULL, precision_of
from odecheck.models.target import Evaluation, Generates, Target, as_saved, draws_of, log_prior

DRAWS, SOLVES = 200, 6000
STRAY = 0.05  # the share of draws that may disagree, beyond those that rounding is seen to flip
LIKE = 4.0  # how much more than a like method the fit's solver may err
LIKE_DRAWS = 32


class Reading(NamedTuple):
    """The stored log density with the sign and Jacobian that the model has, and how that was told."""

    check: Check | None
    total: Total
    note: str


class Pair(NamedTuple):
    """Draws as stored, and moved within their rounding."""

    exact: Evaluation
    moved: Evaluation


class Comparison:
    def __init__(self, fit: Fit, target: Target, accuracy: Any) -> None:
        self.fit, self.target, self._accuracy = fit, target, accuracy
        self.lp, self.likelihood = stored_log_density(fit), stored_log_likelihood(fit)
        self.usable_likelihood = None if self.likelihood and self.likelihood.problem else self.likelihood
        cheap = target.cost.fast_replay or (not target.baselines.replayable and target.cost.fast_reference)
        affordable = int(np.clip(SOLVES // target.cost.solves, 24, DRAWS))
        self.rows = spread(fit.size, DRAWS if cheap else affordable)
        self.draws = draws_of(fit, target, self.rows)
        self.precision = precision_of(self.draws[name] for name in target.parameters if name in self.draws)
        self.rounded = self.precision.single or self.precision.digits < FULL - 2
        rng = np.random.default_rng(0)
        self._moved = {name: self.precision.jitter(values, rng) for name, values in self.draws.items()}
        # In single precision the sampler's own arithmetic erred too, at every step.
        self._floor = 100.0 if self.precision.single else 1.0

    def _pair(self, run: Callable[[Any], Evaluation]) -> Pair:
        exact = run(self.draws)
        return Pair(exact, run(self._moved) if self.rounded else exact)

    @cached_property
    def _accurate(self) -> Pair:
        return self._pair(lambda draws: self.target.accurate(draws, self._accuracy))

    @cached_property
    def _sampled(self) -> Pair:
        return self._accurate if not self.target.baselines.replayable else self._pair(self.target.as_sampled)

    @cached_property
    def _saved(self) -> Pair:
        twice = self.target.baselines.two_solves and self.target.baselines.replayable
        return self._pair(lambda draws: as_saved(self.target, draws)) if twice else self._sampled

    @cached_property
    def _like(self) -> tuple[Array, Evaluation]:
        some = spread(len(self.rows), max(8, LIKE_DRAWS // self.target.cost.solves))
        return some, self.target.as_sampled(take(self.draws, some))

    @cached_property
    def _prior(self) -> tuple[Array, Array]:
        return log_prior(self.target, self.draws), log_prior(self.target, self._moved)

    @property
    def possible(self) -> bool:
        return self.target.baselines.replayable or self.target.baselines.imitated

    def _agreement(self, name: str, what: str, gap: Array, noise: Array, slack: Array) -> Check:
        """`gap`, `noise` and `slack` are (value, draw)."""
        allowed = 6 * np.quantile(np.nan_to_num(noise), 0.75, axis=1, keepdims=True) + slack
        flips = float((~(noise <= allowed)).any(axis=0)[np.isfinite(gap).all(axis=0)].sum() / gap.shape[1])
        off = (~(gap <= allowed)).any(axis=0)
        if off.sum() <= 1 + min(STRAY + 2 * flips, 0.5) * len(off):
            return Check(
                "model", name, True, f"{what} is reproduced for {len(off) - off.sum()} of {len(off)} draws"
            )
        sizes = gap.max(axis=0)[off]
        known = np.isfinite(sizes).any()
        size = f"typically by {np.nanmedian(sizes):.2g}" if known else "where it gives no number"
        detail = f"{what} differs from the model under {self.target.description}"
        return Check("model", name, False, f"{detail} in {off.sum()} of {len(off)} draws, {size}")

    def _likeness(self, name: str, what: str, gap: float, like: float, slack: float) -> Check:
        passed = gap <= LIKE * like + slack and gap < np.inf
        link, only = ("and", "") if passed else ("but", "only ")
        expected = f"a method like {self.target.description} errs by {only}{like:.2g}"
        return Check("model", name, passed, f"{what} is {gap:.2g} from the accurate one, {link} {expected}")

    def _density(self, name: str, total: Total, model: tuple[Array, Array], exact: bool) -> Check:
        with np.errstate(invalid="ignore"):
            gap, noise = total.values[self.rows] - model[0], np.abs(model[1] - model[0])
        slack = 4 * total.rounding[self.rows] + 1e-4 * self._floor
        if exact:
            centre = np.median(gap[np.isfinite(gap)]) if np.isfinite(gap).any() else 0.0
            return self._agreement(name, total.name, np.abs(gap - centre)[None], noise[None], slack[None])
        some, like = self._like
        own = typical_gap(like.log_density - self._accurate.exact.log_density[some])
        allowed = 0.01 + slack.max() + 3 * np.nanmedian(noise)
        return self._likeness(name, total.name, typical_gap(gap), own, allowed)

    def log_likelihood(self, total: Total) -> Check:
        model = self._saved.exact.log_density, self._saved.moved.log_density
        return self._density("log_likelihood", total, model, self.target.baselines.replayable)

    def generated_log_likelihood(self, total: Total) -> Check | None:
        """Against a Stan program's own `log_lik`, if it has one that can be run."""
        if not isinstance(self.target, Generates):
            return None
        exact, moved = (self.target.saved_log_likelihood(draws) for draws in (self.draws, self._moved))
        if exact is None or moved is None or np.isnan(exact).all():
            return None
        return self._density("log_likelihood", total, (exact, moved), True)

    @cached_property
    def reading(self) -> Reading | None:
        if self.lp is None:
            return None
        target, rows, total, likelihood = self.target, self.rows, self.lp, self.usable_likelihood
        exact = target.baselines.replayable
        model = self._sampled.exact.log_density, self._sampled.moved.log_density
        if not exact and likelihood is not None and not target.baselines.two_solves:
            model, exact = (likelihood.values[rows],) * 2, True
            total = replace(total, rounding=np.hypot(total.rounding, likelihood.rounding))
        with np.errstate(invalid="ignore"):
            model = model[0] + self._prior[0], model[1] + self._prior[1]

        def gap(candidate: Total) -> Array:
            return np.asarray(candidate.values[rows] - model[0])

        def check(candidate: Total) -> Check | None:
            return self._density("lp", candidate, model, exact) if exact or self.possible else None

        note = ""
        negated = replace(total, values=-total.values)
        if typical_gap(gap(negated)) < typical_gap(gap(total)) / 2:
            note = f"{total.name.capitalize()} is the negative of the log density, and is read so."
            total = negated
        plain = check(total)
        # A whole density brings its own Jacobian, so there a gap is a real difference.
        if target.baselines.density == "whole" or (exact and plain and plain.passed):
            return Reading(plain, total, note)
        everything = draws_of(self.fit, target, slice(None))
        jacobian = jacobian_in(gap(total), rows, everything, target.parameters)
        if jacobian is not None:
            adjusted = replace(total, values=total.values - jacobian)
            before, after = typical_gap(gap(total)), typical_gap(gap(adjusted))
            second = check(adjusted)
            if (second is None or second.passed) and (exact or after < before / 4):
                note += (
                    f" {total.name.capitalize()} and the model differ by a Jacobian, which is allowed for."
                )
                return Reading(second, adjusted, note.strip())
            if not exact and after < before / 1.5 and before > 0.02:
                detail = f"{total.name} may differ from `log_prior` by a Jacobian, and the values cannot tell"
                return Reading(Check("model", "lp", False, detail), total, note)
        return Reading(plain, total, note)

    def solution(self) -> Check:
        target = self.target
        index = np.concatenate([part.index for part in target.quantities.stored])
        saved = target.quantities.saved(self.fit, self.rows)
        size = np.zeros(target.quantities.size)
        for series in target.quantities.series:
            size[series.index] = np.nan_to_num(np.abs(saved[series.index]), posinf=0).max(initial=0)
        saved, size = saved[index], size[index, None]
        exact, moved = (evaluation.values[index] for evaluation in self._saved)
        with np.errstate(invalid="ignore"):
            gap, noise = np.abs(saved - exact), np.abs(moved - exact)
        same = (saved == exact) | (np.isnan(saved) & np.isnan(exact))  # entries that the model never sets
        gap[same] = noise[same] = 0.0
        slack = precision_of([saved]).unit(saved) + 1e-6 * self._floor * size
        names = dict.fromkeys(f"`{part.variable}`" for part in target.quantities.stored)
        what = f"the stored {', '.join(names)}"
        if target.baselines.replayable:
            return self._agreement("solution", what, gap, noise, slack)
        some, like = self._like
        gaps = gap, np.abs(like.values[index] - exact[:, some]), slack + 6 * noise
        relative = [
            float(np.median(np.nan_to_num(g / (size + 1e-300), nan=np.inf).max(axis=0))) for g in gaps
        ]
        return self._likeness("solution", f"relative to its size, {what}", *relative)
