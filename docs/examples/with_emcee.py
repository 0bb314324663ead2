"""Logistic growth, sampled by emcee with SciPy at a loose tolerance."""

import emcee
import numpy as np
from arviz_base import from_emcee
from scipy.integrate import odeint

import odecheck
from odecheck import lpdf

TIMES = np.arange(1.0, 9.0)
MEASURED = np.array([0.21, 0.47, 0.80, 1.33, 1.58, 1.91, 1.88, 2.04])
TOL = 1e-3


def growth(t, y, rate, capacity):
    return [rate * y[0] * (1 - y[0] / capacity)]


def log_prior(rate, capacity):
    return lpdf.lognormal([rate, capacity], [0, 0.5], 0.5).sum()


def log_density(theta):
    if min(theta) <= 0:
        return -np.inf
    y = odeint(growth, [0.1], [0, *TIMES], args=tuple(theta), tfirst=True, rtol=TOL, atol=TOL)[1:]
    return log_prior(*theta) + lpdf.normal(MEASURED, y[:, 0], 0.1).sum()


def main():
    random = np.random.RandomState(1)
    start = emcee.State(random.normal([0.9, 2.0], 0.02, (8, 2)), random_state=random.get_state())
    sampler = emcee.EnsembleSampler(8, 2, log_density, moves=emcee.moves.DEMove())
    sampler.run_mcmc(start, 1200)
    fit = from_emcee(sampler, var_names=["rate", "capacity"]).sel(draw=slice(200, None))

    model = odecheck.Model(
        odecheck.ODE(growth, y0=[0.1], times=TIMES, args=lambda p: (p.rate, p.capacity)),
        log_likelihood=lambda y, p: lpdf.normal(MEASURED, y[:, 0], 0.1),
        log_prior=lambda p: log_prior(p.rate, p.capacity),
        solver=odecheck.Solver("scipy:odeint", tol=TOL),
    )
    result = odecheck.audit(fit, model)
    print(result)
    assert result.verdict in ("reliable", "corrected")


if __name__ == "__main__":
    main()
