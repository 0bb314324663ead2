"""The claim that the chains have mixed."""

from collections.abc import Sequence

import numpy as np

from odecheck.checks.evidence import Evidence
from odecheck.findings import Fault, Finding
from odecheck.fits.fit import Fit
from odecheck.stats.summary import r_hat

MIN_DRAWS = 100
MAX_R_HAT = 1.05


def r_hats(fit: Fit, names: Sequence[str]) -> dict[str, float]:
    # A constant that was computed, such as a sum of shares, varies only by rounding.
    columns = {label: x for label, x in fit.columns(names).items() if np.ptp(x) > 1e-12 * np.abs(x).max()}
    found: dict[str, float] = {}
    for labels, values in fit.stacked(columns):
        found |= zip(labels, r_hat(values).tolist(), strict=True)
    return {label: value for label, value in found.items() if not np.isnan(value)}


def check(evidence: Evidence) -> list[Finding]:
    fit = evidence.fit
    # With no R-hat at all, no parameter ever moved.
    return mixing(evidence.r_hats or {"every parameter": np.inf if fit.shape[1] >= 16 else 1.0}, fit.size)


def mixing(found: dict[str, float], draws: int) -> list[Finding]:
    worst = max(found, key=found.__getitem__)
    if found[worst] > MAX_R_HAT:
        reason = (
            f"The chains have not mixed: R-hat of {worst} is {found[worst]:.2f}, above {MAX_R_HAT}. Weights "
            "say nothing of regions that the sampler did not reach."
        )
        remedy = (
            "Sample until the chains agree. A solver that is too loose, or that steps over a dose, can "
            "itself trap them: tighten it, and restart it at each discontinuity."
        )
        return [Fault("chains", "r_hat", reason, remedy)]
    if draws < MIN_DRAWS:
        reason = f"The fit has only {draws} draws, and weights cannot be judged on fewer than {MIN_DRAWS}."
        return [Fault("chains", "few_draws", reason, "Sample for longer.")]
    return []
