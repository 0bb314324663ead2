"""The claim that the reference is the exact model: it solves every draw, converges, and is confirmed."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from odecheck.arrays import Array, spread
from odecheck.checks.evidence import Evidence
from odecheck.checks.verdict import spread_of, too_heavy
from odecheck.errors import InputError
from odecheck.findings import Check, Fault, Finding
from odecheck.fits.fit import Fit
from odecheck.models.target import CrossChecked, Evaluation, Ladder, Target, draws_of
from odecheck.stats.convergence import ROUNDING, SETTLED, Rung, hopeless, order_shows, settled

AGREEMENT = 0.01  # in the log-likelihood


def check(evidence: Evidence) -> list[Finding]:
    fit, target, last = evidence.fit, evidence.target, evidence.rungs[-1]
    if len(undefined := last.undefined):
        refuse_undefined(fit, target, last.accuracy, undefined, len(undefined))
    if last.failed.any():
        stopped, failed_in = evidence.solved["stopped"], evidence.solved["failed_in"]
        found = Evaluation(last.density, np.empty(0), last.failed, stopped=stopped, failed_in=failed_in)
        return [failed_solves(evidence, np.arange(fit.size), found)]
    evidence.converged = converged(evidence.rungs, target.ladder)
    if evidence.converged:
        return [_agreement(evidence), *confirmation(fit, target, last)]
    if decided_early(evidence):
        return [
            Check(
                "reference",
                "ladder",
                True,
                "it stops short of converging, as no rung could change the verdict",
            )
        ]
    return [_not_converged(evidence)]


def converged(rungs: Sequence[Rung], ladder: Ladder, margin: float = 1.0) -> bool:
    """A tolerance bounds the error itself. A grid, or a user's own accuracy, must show that it falls."""
    by_tolerance = not (ladder.extrapolates or ladder.listed)
    return settled(rungs, ladder.extrapolates, margin) and (by_tolerance or order_shows(rungs))


def _agreement(evidence: Evidence) -> Check:
    *earlier, before, last = evidence.rungs
    rungs = " and ".join(
        f"{r.accuracy:g}" if isinstance(r.accuracy, float) else str(r.accuracy) for r in (before, last)
    )
    detail = f"{evidence.target.ladder.name} {rungs} agree to {last.change:.1g} in the log ratios"
    if before.draws:
        detail += f" of {before.draws} draws, the extreme ones among them"
    if earlier and evidence.target.ladder.extrapolates and 0 < last.change < before.change < np.inf:
        first, second = before.accuracy, last.accuracy
        order = np.log(before.change / last.change) / abs(np.log(second / first))
        detail += f", with an error of order {order:.1f}" if last.change > ROUNDING else ""
    return Check("reference", "ladder", True, detail)


def decided_early(evidence: Evidence) -> bool:
    slow = evidence.target.ladder.extrapolates
    return slow and hopeless(evidence.rungs) and too_heavy(spread_of(evidence)) is not None


def failed_solves(evidence: Evidence, rows: Array, found: Evaluation) -> Fault:
    """`found` is of the draws at `rows`."""
    solves = evidence.target.quantities.solves
    first, *_ = evidence.failures = [
        {
            **dict(zip(("chain", "draw"), divmod(int(rows[i]), evidence.fit.shape[1]), strict=True)),
            "ode": "" if found.failed_in is None else solves[min(found.failed_in[i], len(solves) - 1)],
            "time": np.nan if found.stopped is None else found.stopped[i],
        }
        for i in np.flatnonzero(found.failed)[:20]
    ]
    where = f"chain {first['chain']}, draw {first['draw']}" + (f", in {first['ode']}" if first["ode"] else "")
    where += "" if np.isnan(first["time"]) else f", at t = {first['time']:.6g}"
    reason = (
        f"The reference solve failed for {found.failed.sum()} of {len(rows)} draws tried "
        f"(first: {where}), so their weights are unknown."
    )
    return Fault("reference", "failed_solves", reason, evidence.target.remedy("failed_solves"))


def _not_converged(evidence: Evidence) -> Fault:
    last, reason = evidence.rungs[-1], "One rung cannot show that the reference is accurate."
    if len(evidence.rungs) > 1:
        what = f"the log ratios by {last.change:.2g}" if last.change > SETTLED else "the MAE or Pareto k"
        reason = f"The ladder did not converge: its last rung still changed {what}."
        if settled(evidence.rungs, evidence.target.ladder.extrapolates):
            reason = (
                f"The ladder did not converge: its last rung changed the log ratios by only "
                f"{last.change:.2g}, but such changes do not shrink from rung to rung, and may add up."
            )
    chosen = evidence.fixed_ladder or evidence.target.ladder.listed
    remedy = "Add tighter rungs to the ladder." if chosen else evidence.target.remedy("not_converged")
    return Fault("reference", "not_converged", reason, remedy)


def confirmation(fit: Fit, target: Target, rung: Rung) -> list[Finding]:
    """Solve the draws that weigh most by an independent method, if there is one."""
    if not isinstance(target, CrossChecked):
        return []
    n = 1 if target.cost.solves > 20 else 3
    order = np.argsort(rung.log_ratio)
    # A draw whose pulse the reference stepped over may have any weight, so the others are sampled too.
    others = [order[0], *spread(fit.size, 2 * n)] if target.hidden_switches else []
    rows = np.unique([*order[-n:], *others])
    if (found := target.cross_check(draws_of(fit, target, rows), rung.accuracy)) is None:
        return []
    method, other = found[0], found[1].log_density
    passed, detail = not target.hidden_switches, f"{method} could not finish, so nothing confirms it"
    if (known := ~np.isnan(other)).any():
        own = rung.density[rows][known]
        with np.errstate(invalid="ignore"):
            gap = np.where(own == other[known], 0.0, np.abs(own - other[known]))
        depth = np.nan_to_num(rung.log_ratio[order[-1]] - rung.log_ratio[rows][known], posinf=0)
        passed = bool((gap <= AGREEMENT * np.maximum(1, depth / 30)).all())
        detail = f"{method} differs by up to {gap.max():.2g} in log-likelihood on {known.sum()} draws"
    reason = f"An independent solver does not confirm the reference: {detail}."
    faults = [] if passed else [Fault("reference", "cross_check", reason, target.remedy("cross_check"))]
    return [Check("reference", "reference", passed, detail), *faults]


def refuse_undefined(fit: Fit, target: Target, accuracy: Any, rows: Array, total: int | None) -> None:
    """NaN is a fault in the model or its data, and must not become a weight."""
    terms = target.accurate(draws_of(fit, target, rows[:1]), accuracy).terms
    what, value = "The log-likelihood", "NaN"
    if terms is not None and len(bad := np.argwhere(~(terms[..., 0] < np.inf))):
        what = f"Term [{', '.join(map(str, bad[0]))}] of the log-likelihood"
        value = "NaN" if np.isnan(terms[(*bad[0], 0)]) else "+inf"
    others = f", and at {total - 1} other draws" if total and total > 1 else ""
    raise InputError(
        f"{what} is {value} at {fit.where(rows[0])}{others}. If an observation is missing, leave it out in "
        "`log_likelihood`, as the fitted model did. Otherwise look for the log of a state that is "
        "zero or below."
    )
