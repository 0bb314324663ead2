"""Compare what the fit stores with what the model gives, before the model is believed."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from odecheck.arrays import Array, spread, take
from odecheck.checks import gaps
from odecheck.checks.stored import Total, jacobian_in, stored_log_density, stored_log_likelihood, typical_gap
from odecheck.findings import Check
from odecheck.fits.fit import Fit
from odecheck.fits.precision import FULL, precision_of
from odecheck.models.target import Coarsens, Evaluation, Generates, Target, as_saved, draws_of, log_prior
from odecheck.stats.psis import NEGLIGIBLE_SHIFT

DRAWS, SOLVES = 200, 6000
STRAY = 0.05  # the share of draws that may disagree, beyond those that rounding is seen to flip
LIKE = 4.0  # how much more than a like method the fit's solver may err
LIKE_DRAWS = 32
HARMLESS = 0.06  # sds that an unexplained gap may move a mean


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
    def __init__(self, fit: Fit, target: Target, accuracy: Any, forced: bool = False) -> None:
        """With `forced`, the user has vouched for a baseline."""
        self.fit, self.target, self._accuracy, self._forced = fit, target, accuracy, forced
        self.inexact = False  # something stored was accepted though the replay does not reproduce it
        self.lp, self.likelihood = stored_log_density(fit), stored_log_likelihood(fit)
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

        if self.precision.single and isinstance(target, Coarsens):
            solved = self.accurate.exact
            lost = gaps.spread_of(target.in_single_precision(self.draws, solved) - solved.log_density)
            self.lp, self.likelihood = (
                total and replace(total, rounding=np.hypot(total.rounding, lost if lost < np.inf else 0))
                for total in (self.lp, self.likelihood)
            )
        self.usable_likelihood = None if self.likelihood and self.likelihood.problem else self.likelihood

    def under(self, variant: Target) -> "Comparison":
        return Comparison(self.fit, variant, self._accuracy, self._forced)

    def exact(self) -> bool:
        """Whether the replay reproduces the stored density, or else whatever is stored."""
        can = self.target.baselines
        if not can.replayable:
            return False
        only_lp = can.density == "whole" or (can.two_solves and self.lp and not can.why_no_lp)
        if self.usable_likelihood and not only_lp:
            return self._reproduced(
                "log_likelihood", self.usable_likelihood, self._densities(self._saved)
            ).passed
        found = self.reading.check if self.reading and not can.why_no_lp else None
        return found is None or (found.passed and not self.inexact)

    def replay_is_harmless(self) -> bool:
        """Whether the fit's solver errs too little for it to matter how exactly it is replayed."""
        return (
            gaps.spread_of(self.sampled.exact.log_density - self.accurate.exact.log_density)
            <= NEGLIGIBLE_SHIFT
        )

    @cached_property
    def columns(self) -> Array:
        return gaps.columns(self.draws, self.target.parameters)

    def _pair(self, run: Callable[[Any], Evaluation]) -> Pair:
        exact = run(self.draws)
        return Pair(exact, run(self._moved) if self.rounded else exact)

    @cached_property
    def accurate(self) -> Pair:
        return self._pair(lambda draws: self.target.accurate(draws, self._accuracy))

    @cached_property
    def sampled(self) -> Pair:
        return self.accurate if not self.target.baselines.replayable else self._pair(self.target.as_sampled)

    @cached_property
    def _saved(self) -> Pair:
        twice = self.target.baselines.two_solves and self.target.baselines.replayable
        return self._pair(lambda draws: as_saved(self.target, draws)) if twice else self.sampled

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

    def _densities(self, pair: Pair, prior: bool = False) -> tuple[Array, Array]:
        extra = self._prior if prior else (0.0, 0.0)
        with np.errstate(invalid="ignore"):
            return pair.exact.log_density + extra[0], pair.moved.log_density + extra[1]

    def _reproduced(self, name: str, total: Total, model: tuple[Array, Array]) -> Check:
        with np.errstate(invalid="ignore"):
            gap, noise = total.values[self.rows] - model[0], np.abs(model[1] - model[0])
        slack = 4 * total.rounding[self.rows] + 1e-4 * self._floor
        centre = np.median(gap[np.isfinite(gap)]) if np.isfinite(gap).any() else 0.0
        found = self._agreement(name, total.name, np.abs(gap - centre)[None], noise[None], slack[None])
        pull = gaps.pull(gap, self.columns)
        if found.passed and pull > 2 * HARMLESS + np.sqrt(
            np.mean(np.nan_to_num(noise, nan=1e9, posinf=1e9) ** 2)
        ):
            detail = f"{total.name} departs from the model, by enough to move a mean {pull:.2g} sd"
            return Check("model", name, False, detail)
        return found

    def _near(self, name: str, total: Total, failed: Check | None) -> Check | None:
        """With no exact replay, a gap is solver error only if it has that error's size and shape."""
        can, prior = self.target.baselines, name == "lp"
        if failed and can.exact:
            return failed
        accurate, moved = self._densities(self.accurate, prior)
        with np.errstate(invalid="ignore"):
            gap: Array = total.values[self.rows] - accurate
            noise = np.nan_to_num(np.abs(moved - accurate))
        size, rounding = gaps.spread_of(gap), total.rounding[self.rows].max() + 1.5 * np.median(noise)
        detail = f"{total.name} is {size:.2g} from the accurate one"
        if size <= np.hypot(NEGLIGIBLE_SHIFT, 1.5 * rounding) and gaps.pull(gap, self.columns) <= HARMLESS:
            found = Check("model", name, True, f"{detail}, which is negligible")
        elif self._forced and not can.replayable:
            if not can.imitated:
                return None
            some, like = self._like
            usual = typical_gap(like.log_density - self.accurate.exact.log_density[some])
            found = self._likeness(name, total.name, typical_gap(gap), usual, 0.01 + 4 * rounding)
        elif can.method_known and self.possible:
            own = self._imitation(name).log_density - self.accurate.exact.log_density
            alike = size <= LIKE * gaps.spread_of(own) + NEGLIGIBLE_SHIFT + 2 * rounding < np.inf
            pull = gaps.pull(gap - own, self.columns)
            if not alike:
                detail += f", but {self.target.description} errs by only {gaps.spread_of(own):.2g}"
                return failed or Check("model", name, False, detail)
            shape = (
                "and shape"
                if pull <= HARMLESS
                else f"but not the shape: the rest moves a mean by {pull:.2g} sd"
            )
            detail += f", with the size of this solver's error {shape}"
            found = Check("model", name, pull <= HARMLESS, detail)
        else:
            found = Check("model", name, False, f"{detail}, and nothing shows that to be solver error")
        self.inexact |= found.passed
        return found

    def _imitation(self, name: str) -> Evaluation:
        if not self.target.baselines.replayable:
            return self.target.as_sampled(self.draws)
        return (self.sampled if name == "lp" else self._saved).exact

    def log_likelihood(self, total: Total) -> Check | None:
        can, found = self.target.baselines, None
        if can.replayable:
            found = self._reproduced("log_likelihood", total, self._densities(self._saved))
        return (
            found
            if (found and found.passed) or can.density == "either"
            else self._near("log_likelihood", total, found)
        )

    def generated_log_likelihood(self, total: Total) -> Check | None:
        """Against the model's own pointwise log-likelihood, if it has one that can be run."""
        if not isinstance(self.target, Generates):
            return None
        exact, moved = (self.target.saved_log_likelihood(draws) for draws in (self.draws, self._moved))
        if exact is None or moved is None or np.isnan(exact).all():
            return None
        return self._reproduced("log_likelihood", total, (exact, moved))

    @cached_property
    def reading(self) -> Reading | None:
        if self.lp is None:
            return None
        can, rows, total, likelihood = self.target.baselines, self.rows, self.lp, self.usable_likelihood
        # Each of these, with the prior, may be what lp is. Without a replay the first is the accurate one.
        models: list[tuple[tuple[Array, Array], Any]] = [(self._densities(self.sampled, prior=True), 0.0)]
        if likelihood is not None and can.density == "likelihood" and not can.two_solves:
            stored = likelihood.values[rows]
            models.append(((stored + self._prior[0], stored + self._prior[1]), likelihood.rounding))

        def gap(candidate: Total) -> Array:
            return min((candidate.values[rows] - model[0] for model, _ in models), key=typical_gap)

        def check(candidate: Total) -> Check:
            wider = (replace(candidate, rounding=np.hypot(candidate.rounding, more)) for _, more in models)
            found = [
                self._reproduced("lp", one, model) for one, (model, _) in zip(wider, models, strict=True)
            ]
            self.inexact |= can.replayable and not found[0].passed and found[-1].passed
            return found[-1] if found[-1].passed else found[0]

        note = ""
        negated = replace(total, values=-total.values)
        if typical_gap(gap(negated)) < typical_gap(gap(total)) / 2:
            note = f"{total.name.capitalize()} is the negative of the log density, and is read so."
            total = negated
        if (plain := check(total)).passed:
            return Reading(plain, total, note)
        # A whole density brings its own Jacobian. Elsewhere one is taken only if it leaves no gap at all,
        # as a term that is fitted to the gap would swallow solver error.
        everything = draws_of(self.fit, self.target, slice(None))
        jacobian = (
            None
            if can.density == "whole"
            else jacobian_in(gap(total), rows, everything, self.target.parameters)
        )
        if (
            jacobian is not None
            and (second := check(adjusted := replace(total, values=total.values - jacobian))).passed
        ):
            note += f" {total.name.capitalize()} and the model differ by a Jacobian, which is allowed for."
            return Reading(second, adjusted, note.strip())
        if can.density == "either" or (len(models) > 1 and not can.replayable):
            return Reading(plain, total, note)
        return Reading(self._near("lp", total, plain if can.replayable else None), total, note)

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
        found = self._agreement("solution", what, gap, noise, slack)
        # A density that an inexact replay explains leaves only the solution's size to check.
        if found.passed or (target.baselines.replayable and not self.inexact):
            return found
        some, like = (slice(None), self._saved.exact) if target.baselines.replayable else self._like
        accurate = self.accurate.exact.values[index]
        gap = np.where(same, 0.0, np.abs(saved - accurate))
        errors = gap, np.nan_to_num(np.abs(like.values[index] - accurate[:, some])), slack + 6 * noise
        relative = [
            float(np.median(np.nan_to_num(g / (size + 1e-300), nan=np.inf).max(axis=0))) for g in errors
        ]
        return self._likeness("solution", f"relative to its size, {what}", *relative)
