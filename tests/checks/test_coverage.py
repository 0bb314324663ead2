"""Fits that a wall cut off, whose weights are all equal."""

import numpy as np
import pytest
from arviz_base import from_dict
from make import sample
from scipy import stats

import odecheck
from odecheck import Solver, audit, lpdf

# The data say only that the decay is fast, so the posterior is the prior, out to where RK4 is unstable.
TIMES, SIGMA = np.arange(6.0, 40.0, 2), 0.05
PROGRAM = """functions { vector f(real t, vector y, real k) { return [y[2], -k * k * y[1]]'; } }
data { int limit; real most; }
parameters { real<lower=0> k; }
model {
  if (k > most) reject("too fast");
  k ~ lognormal(1, 0.3);
  0 ~ normal(ode_rk45_tol(f, [1, 0]', 0, {10.0}, 1e-8, 1e-8, limit, k)[1, 1], 20);
}"""


def prior(k):
    return lpdf.lognormal(k, np.log(9.0), 0.2)


def decay(steps):
    """Drawn by rejection, with RK4's growth factor in closed form."""
    rng = np.random.default_rng(steps)
    k = rng.lognormal(np.log(9.0), 0.2, 8000)
    z = -2 * k[:, None] / steps
    y = (1 + z + z**2 / 2 + z**3 / 6 + z**4 / 24) ** (steps * (TIMES - 4) / 2)
    with np.errstate(over="ignore"):
        log_likelihood = -0.5 * ((y / SIGMA) ** 2).sum(axis=1)
    kept = np.flatnonzero(np.log(rng.uniform(size=len(k))) < log_likelihood)[:2000].reshape(4, -1)
    fit = from_dict(
        {"posterior": {"k": k[kept]}, "sample_stats": {"lp": log_likelihood[kept] + prior(k[kept])}}
    )

    def model(with_prior=True):
        return odecheck.Model(
            odecheck.ODE(lambda t, y, k: -k * y, y0=[1.0], t0=4.0, times=TIMES, args=lambda p: (p.k,)),
            log_likelihood=lambda y, p: lpdf.normal(0.0, y[:, 0], SIGMA),
            log_prior=(lambda p: prior(p.k)) if with_prior else None,
            parameters={"k": (0, None)},
            solver=Solver("rk4", steps=steps),
        )

    return fit, model


@pytest.mark.parametrize("with_prior", [True, False])
def test_an_unstable_step_cuts_the_posterior_off_and_a_stable_one_does_not(with_prior):
    fit, model = decay(7)
    result = audit(fit, model(with_prior))
    assert (result.verdict, result.to_dict()["cause"]) == ("resample", "cut_off")
    assert Solver(**result.recommendation["solver"]).steps >= 12
    fit, model = decay(32)
    assert audit(fit, model(with_prior)).verdict == "reliable"


def test_a_fit_that_was_cut_off_is_repaired():
    fit, model = decay(7)
    k, true = audit(fit, model(), repair=True).summary().loc["k"], stats.lognorm(0.2, scale=9)
    assert abs(k["mean"] - true.mean()) < 4 * k["mcse_mean"] < abs(k["mean_uncorrected"] - true.mean())
    assert k["sd"] == pytest.approx(true.std(), rel=0.06)


@pytest.mark.parametrize(("limit", "most", "verdict"), [(330, 99.0, "resample"), (10**5, 3.0, "reliable")])
def test_a_step_limit_is_a_wall_and_the_models_own_bound_is_not(limit, most, verdict, tmp_path):
    (tmp_path / "model.stan").write_text(PROGRAM)
    fit = sample(PROGRAM, {"limit": limit, "most": most}, inits={"k": 1.5}, warmup=150, draws=500)
    result = audit(fit, tmp_path / "model.stan")
    assert result.verdict == verdict, result.reason
    assert any("diverged" in note for note in result.warnings)
    assert verdict == "reliable" or result.recommendation["solver"]["max_steps"] >= 10**5
