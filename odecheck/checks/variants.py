"""Find the options that the fit's solver ran with, where its setting leaves them open."""

from itertools import islice

import numpy as np

from odecheck.arrays import Array, spread, take
from odecheck.checks import gaps
from odecheck.checks.comparison import HARMLESS, Comparison
from odecheck.checks.stored import jacobian_in
from odecheck.errors import InputError
from odecheck.findings import Fault, Finding, Note
from odecheck.models.target import Revisable, Target, as_saved, draws_of, log_prior

SCREEN = 6  # draws that each variant is tried on
MOST = 240  # variants, for a model of one solve
SMOOTH = 0.03  # a gap with less than this share of roughness is no adaptive solver's


def identify(stated: Comparison, forced: str | None) -> tuple[Comparison, list[Finding]]:
    """The comparison under the variant that the fit bears out best."""
    target, can = stated.target, stated.target.baselines
    if not isinstance(target, Revisable):
        return stated, []
    only_saved = can.two_solves and can.density == "likelihood" and (bool(can.why_no_lp) or stated.lp is None)
    if only_saved and stated.exact():
        return (stated, []) if forced else _by_smoothness(stated, target)
    if stated.exact() or not (stored := _stored(stated, only_saved)):
        return stated, []
    some = spread(len(stated.rows), SCREEN)
    few, scored = take(stated.draws, some), []

    def score(candidate: Target) -> float:
        try:
            density = (as_saved(candidate, few) if only_saved else candidate.as_sampled(few)).log_density
        except InputError:  # it would take too many steps
            return np.inf
        return min(gaps.spread_of(values[some] - density) for values in stored)

    own = score(target)
    for variant in islice(target.variants(), max(12, MOST // target.cost.solves)):
        scored.append((score(variant), variant))
        if scored[-1][0] < own / 5 and (found := stated.under(variant)).exact():
            found, more = identify(found, forced)
            return found, [
                Note(f"The fit is reproduced by {variant.description}, so that is replayed."),
                *more,
            ]
    least, nearest = min(scored, key=lambda pair: pair[0], default=(np.inf, target))
    # Another library's method may resemble a slip as much as it does an unknown solver.
    if can.replayable and least < own / 2 and not _like_a_slip(stated, stored):
        return stated.under(nearest), []
    return stated, []


def _stored(comparison: Comparison, only_saved: bool) -> list[Array]:
    """What the replay of the compared draws may have to match."""
    target, rows, found = comparison.target, comparison.rows, []
    if (
        comparison.usable_likelihood
        and target.baselines.density == "likelihood"
        and (only_saved or not target.baselines.two_solves)
    ):
        return [comparison.usable_likelihood.values[rows]]
    if comparison.lp and not target.baselines.why_no_lp:
        prior, everything = log_prior(target, comparison.draws), draws_of(comparison.fit, target, slice(None))
        for sign in (1, -1):
            found.append(sign * comparison.lp.values[rows] - prior)
            gap = found[-1] - comparison.accurate.exact.log_density
            if (jacobian := jacobian_in(gap, rows, everything, target.parameters)) is not None:
                found.append(found[-1] - jacobian[rows])
    return found


def _like_a_slip(comparison: Comparison, stored: list[Array]) -> bool:
    gap = min((values - comparison.sampled.exact.log_density for values in stored), key=gaps.spread_of)
    return gaps.roughness(gap, comparison.columns) < SMOOTH * gaps.spread_of(gap)


def _by_smoothness(stated: Comparison, target: Revisable) -> tuple[Comparison, list[Finding]]:
    """Nothing stored is the solve that the sampler saw. But lp less the right replay is a smooth prior."""
    own, few = stated.sampled.exact.log_density, spread(len(stated.rows), 3 * SCREEN)
    rivals = [
        variant
        for variant in islice(target.variants(), max(3, 32 // stated.target.cost.solves))
        if gaps.spread_of(variant.as_sampled(take(stated.draws, few)).log_density - own[few]) > HARMLESS
    ]
    if not rivals:
        return stated, []
    if stated.lp is not None:
        options, lp = [stated, *map(stated.under, rivals)], stated.lp.values[stated.rows]
        rough = [gaps.roughness(lp - one.sampled.exact.log_density, stated.columns) for one in options]
        best, second = np.argsort(rough)[:2]
        if rough[best] < rough[second] / 4:
            note = (
                f"The stored log density bears out {options[best].target.description}, so that is replayed."
            )
            return options[best], [Note(note)] if best else []
    reason = (
        "Stan's steps depend on which numbers share an argument with a parameter, and that matters here: "
        f"nothing in the fit tells {stated.target.description} from {rivals[0].description}."
    )
    remedy = (
        "Give the model a `log_prior`, or audit the .stan file. --baseline replay takes `args` as written."
    )
    return stated, [Fault("baseline", "uncertain_replay", reason, remedy)]
