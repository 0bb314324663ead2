"""Where a fit stores nothing to compare a model with, its draws must at least follow that model."""

import numpy as np

from odecheck.arrays import spread
from odecheck.checks.chains import MAX_R_HAT, MIN_DRAWS
from odecheck.checks.evidence import Evidence
from odecheck.checks.posterior import BALANCED, Posterior
from odecheck.findings import Check, Fault, Finding, Note
from odecheck.stats.moves import Shape, imbalance
from odecheck.stats.summary import independence

DRAWS, SLOW_DRAWS = 4000, 800
STEP = 0.7  # sds, over all dimensions
LEAST = 0.15  # the shift, in sds, that counts


def check(evidence: Evidence) -> list[Finding]:
    fit, target = evidence.fit, evidence.target
    if evidence.baseline.checks:
        return []
    why = "the fit stores nothing that the model can be compared with"
    if not evidence.comparison.possible:
        why = f"{target.description} can be neither replayed nor imitated; give its tolerance"
    note = f"The model could not be checked against the fit: {why}. The verdict takes it on trust."
    posterior = Posterior(fit, target, evidence.rungs[-1].accuracy)
    mixed = fit.size >= MIN_DRAWS and max(evidence.r_hats.values(), default=np.inf) <= MAX_R_HAT
    if evidence.baseline.forced or not (posterior.has_prior and posterior.spaces and mixed):
        return [Note(note)]
    rows = spread(fit.size, DRAWS if target.cost.fast_replay else max(200, SLOW_DRAWS // target.cost.solves))
    points = posterior.points_at(rows)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], points.shape)
    step = STEP / np.sqrt(points.shape[1])
    move = step * signs @ Shape.of(points).factor.T
    places = points, points + move, points - move
    with np.errstate(invalid="ignore"):  # where the accurate likelihood is zero
        seen = (evidence.rungs[-1].density - evidence.log_ratio)[rows]
    own = [seen, *map(posterior.sampled, places[1:])]
    found = []
    for space in posterior.spaces:
        totals = (x + posterior.prior(place, space) for x, place in zip(own, places, strict=True))
        # For a normal posterior, each column's mean is about the draws' offset along that axis.
        terms = (
            imbalance(*(np.where(np.isfinite(x), x, -np.inf) for x in totals))[:, None] * signs * 2.3 / step
        )
        effective = len(rows) * np.array([min(1.0, independence(column[None])) for column in terms.T])
        offset, error = np.abs(terms.mean(axis=0)), terms.std(axis=0) / np.sqrt(effective)
        found.append(((offset - np.maximum(BALANCED * error, LEAST)).max(), offset.max(), error.max()))
    excess, offset, error = min(found)
    if excess <= 0:
        detail = (
            f"the fit stores no density, but its draws follow the model to {max(offset, 2 * error):.1g} sd"
        )
        return [Check("model", "balance", True, detail)]
    detail = f"the draws are about {offset:.2g} sd from the posterior under {target.description}"
    reason = f"The model does not reproduce the fit: {detail}."
    return [
        Check("model", "balance", False, detail),
        Fault("model", "model_check", reason, target.remedy("model_check")),
    ]
