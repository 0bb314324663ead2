"""What the checks have to look at."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from odecheck.arrays import Array
from odecheck.checks.comparison import Comparison
from odecheck.checks.posterior import Posterior
from odecheck.checks.stored import Total
from odecheck.findings import Check
from odecheck.fits.fit import Fit
from odecheck.models.target import Target
from odecheck.stats.convergence import Rung


@dataclass(frozen=True, eq=False)
class Baseline:
    """The log-likelihood that the sampler saw."""

    name: str | None
    stored: Total | None = None  # unless it is replayed
    checks: Sequence[Check] = ()  # how far it was verified
    forced: bool = False


class Wall(NamedTuple):
    """Points of the true posterior, some of which the fit's solver kept the sampler from."""

    posterior: Posterior
    points: Array
    fails: bool  # there the solver gives no density, rather than a wrong one


@dataclass(eq=False)
class Evidence:
    fit: Fit
    target: Target
    comparison: Comparison
    baseline: Baseline
    fixed_ladder: bool
    # Filled in as the ladder is climbed.
    rungs: list[Rung] = field(default_factory=list)
    solved: dict[str, Array] = field(default_factory=dict)  # the blocks of the last pass, combined
    r_hats: dict[str, float] = field(default_factory=dict)
    noise_floor: float | None = None
    failures: list[dict[str, Any]] = field(default_factory=list)
    converged: bool = False
    wall: Wall | None = None

    @property
    def log_ratio(self) -> Array:
        return self.rungs[-1].log_ratio if self.rungs else np.full(self.fit.size, np.nan)

    @property
    def log_weight(self) -> Array:
        weights = self.rungs[-1].weights if self.rungs else None
        return np.full(self.fit.size, np.nan) if weights is None else weights.log_weight
