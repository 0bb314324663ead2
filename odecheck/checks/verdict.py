"""The one rule that turns findings and weights into a verdict."""

from collections.abc import Sequence
from typing import NamedTuple

from odecheck.checks.evidence import Evidence
from odecheck.digits import apart
from odecheck.findings import CLAIMS, Fault, Finding, Verdict
from odecheck.stats.psis import NEGLIGIBLE_SHIFT, Weights, k_hat_threshold
from odecheck.stats.summary import independence

MIN_ESS = 100
UNEVEN = 1.0  # the shift bound at which the weights lose half of the draws
_UNDER_WEIGHTS = ("baseline", "model", "reference")


class Decision(NamedTuple):
    verdict: Verdict
    cause: str  # a stable name for the rule that decided
    reason: str
    remedy: str = ""


class Spread(NamedTuple):
    """How uneven weights are."""

    draws: int
    shift_bound: float
    k_hat: float
    ess: float

    @classmethod
    def of(cls, weights: Weights, independence: float = 1.0) -> "Spread":
        """`independence` is the chains' ESS per draw."""
        bound = weights.shift_bound
        # Uneven weights rest on a few visits to a tail, and neighbouring draws are one visit.
        ess = weights.ess * (min(independence, 1.0) if bound > UNEVEN else 1.0)
        return cls(weights.log_weight.size, bound, weights.k_hat, ess)


def spread_of(evidence: Evidence) -> Spread | None:
    weights = evidence.rungs[-1].weights if evidence.rungs else None
    ratios = evidence.log_ratio.reshape(evidence.fit.shape)
    return None if weights is None else Spread.of(weights, independence(ratios))


def voids_weights(findings: Sequence[Finding]) -> bool:
    return any(isinstance(found, Fault) and found.claim in _UNDER_WEIGHTS for found in findings)


def too_heavy(spread: Spread | None) -> str | None:
    """Why weights cannot correct the draws."""
    if spread is None or spread.shift_bound <= NEGLIGIBLE_SHIFT:
        return None
    if spread.k_hat > (threshold := k_hat_threshold(spread.draws)):
        return "Pareto k is {}, above {}".format(*apart(spread.k_hat, threshold))
    if spread.ess < MIN_ESS:
        return "the weights leave {} effective draws, under {}".format(*apart(spread.ess, MIN_ESS, 0))
    return None


def decide(findings: Sequence[Finding], spread: Spread | None) -> Decision:
    """Faults that void the weights come first, then the weights, then faults in the draws."""
    if not voids_weights(findings) and (why := too_heavy(spread)):
        reason = f"Solver error changed this posterior by more than reweighting can repair: {why}."
        return Decision("resample", "heavy_weights", reason)
    if faults := [found for found in findings if isinstance(found, Fault)]:
        first = min(faults, key=lambda fault: CLAIMS.index(fault.claim))
        return Decision(first.verdict, first.cause, first.reason, first.remedy)
    assert spread is not None, "there are no weights, and no check said why"
    if (bound := spread.shift_bound) <= NEGLIGIBLE_SHIFT:
        size = "0.001" if bound < 0.001 else f"{bound:.2g}"
        reason = f"Solver error did not change this posterior: no mean can move by more than {size} sd."
        return Decision("reliable", "negligible", reason, "Use the fit as it is.")
    reason = f"Solver error can move a posterior mean by up to {bound:.2g} sd, and reweighting removes it."
    return Decision("corrected", "reweighted", reason, "Report the corrected summaries, not the fit's own.")
