"""Weights need no prior, but moved draws follow whichever they are given. So it is verified first."""

import numpy as np

from odecheck.arrays import Array, spread
from odecheck.checks.evidence import Evidence
from odecheck.checks.posterior import BALANCED, Posterior
from odecheck.models.target import Bounded, Movable, Target
from odecheck.stats.moves import Shape
from odecheck.stats.reach import Unreached

AXES = 12
SURE = 3.0  # log odds
HARMLESS = 0.08  # sds that the other reading of the Jacobian would move a mean
# Whether a sampler's log density is that of the unbounded parameters.
_HAS_JACOBIAN = {"stan": True, "pymc": True, "numpyro": True, "nutpie": True, "emcee": False}


def lacking(evidence: Evidence) -> str | None:
    """What the model needs for its draws to be moved, as a sentence."""
    target: Target = evidence.target
    if isinstance(target, Movable):
        return None
    if not isinstance(target, Bounded):
        return "Only a Stan, PyMC or NumPyro model, or an odecheck.Model, can be repaired."
    bounds = ", ".join(
        f'"{name}": ({0 if (evidence.fit.values(name) > 0).all() else None}, None)'
        for name in target.parameters
    )
    lines = ["`log_prior=lambda p: ...`"] if target.baselines.why_no_lp else []
    if target.bounds is None:
        lines.append(f"each sampled parameter's bounds, such as `parameters={{{bounds}}}`")
    return f"To repair the draws, give the Model {' and '.join(lines)}." if lines else None


class Prior:
    """The evidence that `posterior` has the prior that was sampled. It puts the right space first."""

    def __init__(self, evidence: Evidence, posterior: Posterior) -> None:
        fit, self._posterior, self._odds = evidence.fit, posterior, np.inf
        matches_lp = any(check.name == "lp" and check.passed for check in evidence.baseline.checks)
        self.detail = "the prior matches the stored log density"
        if evidence.target.baselines.replayable:
            most = 8000 if evidence.target.cost.fast_replay else 2000
            points = (
                posterior.points_at(spread(fit.size, most)) if len(posterior.spaces) > 1 else posterior.points
            )
            balanced, self._odds = posterior.settle_jacobian(points)
            if not matches_lp:
                self.detail = "the fit's draws are in balance under the prior"
                balanced = balanced and self._balanced()
            if not balanced:
                raise Unreached("the fit's draws do not follow the model's prior, with a Jacobian or without")
        elif not matches_lp:
            raise Unreached("with no log density and no replay, nothing confirms the model's prior")
        elif len(posterior.spaces) > 1:
            self._odds = 0.0
        if self._odds < 3 * SURE and matches_lp and fit.sampler.library in _HAS_JACOBIAN:
            self._follow_lp(evidence)

    def _balanced(self) -> bool:
        points = self._posterior.points
        factor = Shape.of(points).factor
        shifts = (factor[:, axis] / 2 for axis in spread(len(factor), AXES))
        return all(abs(self._posterior.imbalances(points, shift)[0]) < BALANCED for shift in shifts)

    def _follow_lp(self, evidence: Evidence) -> None:
        """The sampler's own log density says which space is right."""
        posterior, lp = self._posterior, evidence.comparison.lp
        assert lp is not None
        some = spread(len(posterior.rows), 64)
        rows, points = posterior.rows[some], posterior.points[some]
        rest = lp.values[rows] - (evidence.rungs[-1].density - evidence.log_ratio)[rows]
        posterior.spaces.sort(key=lambda space: np.nanstd(rest - posterior.prior(points, space)))
        if not _HAS_JACOBIAN[str(evidence.fit.sampler.library)]:
            posterior.spaces.reverse()
        self._odds = np.inf

    def confirm(self, points: Array) -> None:
        """Where the draws leave the Jacobian open, it must make no difference at these repaired `points`."""
        if self._odds >= SURE:
            return
        posterior = self._posterior
        other = np.nan_to_num(posterior.prior(points, posterior.spaces[1]) - posterior.prior(points))
        standard = (points - points.mean(axis=0)) / points.std(axis=0)
        if (effect := np.abs(other @ standard).max() / len(points)) > HARMLESS:
            raise Unreached(
                "the fit does not show whether `log_prior` holds the Jacobian of the bounds, which moves a "
                f"mean by {effect:.2f} sd"
            )
