"""The rules that turn weights and diagnostics into a verdict."""

from typing import Literal, NamedTuple

from odecheck.stats.psis import NEGLIGIBLE_SHIFT, Weights, k_hat_threshold

Verdict = Literal["reliable", "corrected", "resample", "inconclusive"]

MIN_ESS = 100
MIN_DRAWS = 100
MAX_R_HAT = 1.05
UNEVEN = 1.0  # the shift bound at which the weights lose half of the draws


class Decision(NamedTuple):
    verdict: Verdict
    cause: str  # a stable name for the rule that decided
    reason: str
    remedy: str = ""


def decide(weights: Weights, r_hat: float = 1.0, worst: str = "", independence: float = 1.0) -> Decision:
    """The verdict on weights that are known to be right.

    `worst` is the parameter with that R-hat, and `independence` the chains' ESS per draw.
    """
    draws, bound, k_hat = weights.log_weight.size, weights.shift_bound, weights.k_hat
    threshold = k_hat_threshold(draws)
    # Uneven weights rest on a few visits to a tail, and neighbouring draws are one visit.
    ess = weights.ess * (min(independence, 1.0) if bound > UNEVEN else 1.0)
    if bound > NEGLIGIBLE_SHIFT and (k_hat > threshold or ess < MIN_ESS):
        why = (
            f"Pareto k is {k_hat:.2f}, above {threshold:.2f}"
            if k_hat > threshold
            else f"the weights leave {ess:.0f} effective draws, under {MIN_ESS}"
        )
        reason = f"Solver error changed this posterior by more than reweighting can repair: {why}."
        return Decision("resample", "heavy_weights", reason)
    if r_hat > MAX_R_HAT:
        return Decision(
            "inconclusive",
            "r_hat",
            f"The chains have not mixed: R-hat of {worst} is {r_hat:.2f}, above {MAX_R_HAT}. Weights say "
            "nothing of regions that the sampler did not reach.",
            "Sample until the chains agree. A solver that is too loose, or that steps over a dose, can "
            "itself trap them: tighten it, and restart it at each discontinuity.",
        )
    if draws < MIN_DRAWS:
        reason = f"The fit has only {draws} draws, and weights cannot be judged on fewer than {MIN_DRAWS}."
        return Decision("inconclusive", "few_draws", reason, "Sample for longer.")
    if bound <= NEGLIGIBLE_SHIFT:
        size = "0.001" if bound < 0.001 else f"{bound:.2g}"
        reason = f"Solver error did not change this posterior: no mean can move by more than {size} sd."
        return Decision("reliable", "negligible", reason, "Use the fit as it is.")
    reason = f"Solver error can move a posterior mean by up to {bound:.2g} sd, and reweighting removes it."
    return Decision("corrected", "reweighted", reason, "Report the corrected summaries, not the fit's own.")
