"""A kind of model that odecheck has never heard of needs only a `Target`."""

import numpy as np
import pytest
import xarray as xr

import odecheck
from odecheck.models.target import Evaluation, Ladder, Target

OBSERVED, NOISE = 1.0, 0.05


class Compounded(Target):
    """exp(x) as (1 + x/n)^n, observed once, under a flat prior."""

    variables = parameters = ["x"]
    ladder = Ladder([10**k for k in range(3, 9)], "periods", "compounding", listed=True)

    def __init__(self, periods):
        self.periods, self.description = periods, f"{periods} periods"

    def accurate(self, draws, accuracy):
        density = -0.5 * ((accuracy * np.log1p(draws["x"] / accuracy) - OBSERVED) / NOISE) ** 2
        return Evaluation(density, np.empty((0, len(density))), np.isnan(density))

    def as_sampled(self, draws):
        return self.accurate(draws, self.periods)

    def describe(self):
        return {"kind": "compounded"}


@pytest.mark.parametrize(("periods", "verdict"), [(1000, "reliable"), (25, "corrected"), (2, "resample")])
def test_a_new_kind_of_target_is_audited(periods, verdict, tmp_path):
    target, rng = Compounded(periods), np.random.default_rng(0)
    grid = np.linspace(0.5, 2.5, 20_000)
    chance = np.exp(target.as_sampled({"x": grid}).log_density)
    x = rng.choice(grid, (4, 1000), p=chance / chance.sum())
    fit = xr.DataTree.from_dict({"posterior": xr.Dataset({"x": (("chain", "draw"), x)})})
    result = odecheck.audit(fit, target, report=tmp_path / "report.md")
    assert result.verdict == verdict
    if verdict != "resample":
        assert result.summary().loc["x", "mean"] == pytest.approx(OBSERVED, abs=0.004)
