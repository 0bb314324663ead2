"""Fit the epidemic with a few lines of NumPy, audit the fit, and check the correction by sampling again."""

from pathlib import Path

import numpy as np
import pandas as pd
from arviz_base import from_dict
from scipy import stats

import odecheck
from odecheck import lpdf

HERE = Path(__file__).parent
CASES = pd.read_csv(HERE / "cases.csv")["cases"].to_numpy()
PEOPLE, RECOVERY, DISPERSION = 1e7, 0.2, 30
NAMES = ("beta_before", "beta_after", "change", "seeded")
PRIOR = stats.multivariate_normal(np.log([0.4, 0.2, 20, 500]), np.square([0.3, 0.5, 0.2, 1]))  # of the logs
CHAINS, DRAWS = 4, 1000


def log_likelihood(logs, steps):
    """Of many points at once, by the midpoint method with `steps` steps a day."""
    beta_before, beta_after, change, seeded = np.exp(logs.T)

    def slope(t, y):
        infections = np.where(t < change, beta_before, beta_after) * y[0] * y[1] / PEOPLE
        return np.array([-infections, infections - RECOVERY * y[1]])

    y, h, total = np.array([PEOPLE - seeded, seeded]), 1 / steps, 0.0
    with np.errstate(all="ignore"):  # wild proposals overflow
        for day, cases in enumerate(CASES):
            yesterday = y[0]
            for t in day + h * np.arange(steps):
                y = y + h * slope(t + h / 2, y + h / 2 * slope(t, y))
            total += lpdf.neg_binomial_2(cases, yesterday - y[0], DISPERSION)
    return np.where(np.isfinite(total), total, -np.inf)


def sample(solver, seed=1):
    """Independence Metropolis, with a proposal that is first moved towards the posterior."""
    rng, mean, cov = np.random.default_rng(seed), PRIOR.mean, PRIOR.cov
    for size in [1000] * 12 + [CHAINS * DRAWS]:
        proposal = stats.multivariate_t(mean, cov, df=6)
        logs = proposal.rvs(size, random_state=rng)
        likelihood = log_likelihood(logs, solver.steps)
        ratio = likelihood + PRIOR.logpdf(logs) - proposal.logpdf(logs)
        weights = np.exp(np.minimum(ratio - np.sort(ratio)[-50], 0))  # clipped, so that none dominates
        mean, cov = np.average(logs, axis=0, weights=weights), np.cov(logs.T, aweights=weights)
    at = np.arange(size).reshape(CHAINS, DRAWS)
    for i in range(1, DRAWS):
        stay = ratio[at[:, i]] - ratio[at[:, i - 1]] < np.log(rng.uniform(size=CHAINS))
        at[stay, i] = at[stay, i - 1]
    at = at[:, 50:]
    posterior = {name: np.exp(logs[at, i]) for i, name in enumerate(NAMES)}
    return from_dict({"posterior": posterior, "log_likelihood": {"cases": likelihood[at]}})


if __name__ == "__main__":
    solver = odecheck.Solver("midpoint", steps=4)
    result = odecheck.audit(sample(solver), HERE / "model.py", data=HERE / "cases.csv", solver=solver)
    print(result)
    late = result.expectation(lambda p: p.change > 20.25)
    print(f"P(change > 20.25), corrected: {late.mean:.3f}, MCSE {late.mcse:.3f}")

    fine = sample(odecheck.Solver("midpoint", steps=64), seed=2)["posterior"]
    print(f"P(change > 20.25), sampled again with 64 steps: {(fine['change'] > 20.25).mean():.3f}")
    assert result.verdict == "corrected"
    for name, row in result.summary().iterrows():
        assert abs(row["mean"] - fine[name].mean()) < 6 * row["mcse_mean"]
