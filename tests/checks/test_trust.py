"""Gaps that must not be taken for solver error, and gaps that must not be taken for slips."""

import runpy
from dataclasses import replace

import numpy as np
import pytest
from known import TIMES, Problem
from scipy.integrate import solve_ivp

from odecheck import Solver, audit

DECAY, EULER = Problem(), Solver("euler", steps=16)


def test_an_unknown_solver_passes_only_with_a_negligible_gap_or_a_forced_baseline():
    fine, fit, unknown = Solver("rk4", steps=4), DECAY.fit(EULER), DECAY.model(Solver("other"))
    assert audit(DECAY.fit(fine), unknown).verdict == "reliable"
    assert audit(fit, unknown).to_dict()["cause"] == "model_check"
    assert audit(fit, unknown, baseline="lp").verdict == "corrected"


@pytest.mark.parametrize("solver", [Solver("diffrax:euler", step_size=1 / 16), Solver("other", steps=16)])
def test_a_slip_does_not_hide_in_a_crude_solvers_error(solver):
    slipped = DECAY.model(solver, args=lambda p: (1.005 * p.rate,))
    assert audit(DECAY.fit(EULER), slipped).to_dict()["cause"] == "model_check"


def test_with_nothing_stored_the_draws_must_follow_the_model():
    fit = DECAY.fit(EULER, store=())
    assert audit(fit, DECAY.model(EULER)).verdict == "corrected"
    assert audit(fit, DECAY.model(EULER, args=lambda p: (1.03 * p.rate,))).verdict == "inconclusive"


def test_a_longer_span_is_found_and_replayed():
    fit = DECAY.fit(None, draws=100, store=("log_lik",))
    pairs = zip(*(fit.posterior[name].values.ravel() for name in ("rate", "start")), strict=True)
    y = [
        solve_ivp(lambda t, y, k: -k * y, (0, 20), [a], "RK23", TIMES, args=(k,), rtol=0.02).y[0]
        for k, a in pairs
    ]
    fit["log_likelihood"]["y"].values[...] = (-0.5 * ((DECAY.observed - y) / DECAY.sigma) ** 2).reshape(
        4, 100, -1
    )
    checks = audit(fit, DECAY.model(Solver("scipy:RK23", rtol=0.02), prior=False)).to_dict()["checks"]
    assert [check["passed"] for check in checks if check["claim"] == "model"] == [True]


def test_an_impulse_that_only_the_grid_sees_is_named():
    model = DECAY.model(EULER, rhs=lambda t, y, k: [(t == 2.5) * 2.0 - k * y[0]])
    assert audit(DECAY.fit(EULER, store=()), model).to_dict()["cause"] == "impulse"


def test_time_may_run_backwards():
    model = DECAY.model(EULER, times=-TIMES, rhs=lambda t, y, k: [k * y[0]])
    fit = DECAY.fit(EULER)
    np.testing.assert_allclose(
        audit(fit, model).log_ratio, audit(fit, DECAY.model(EULER)).log_ratio, atol=1e-6
    )


def test_a_stan_fit_is_replayed_as_stans_though_its_solver_is_called_other(fixtures):
    fit, model = fixtures / "tmdd/fit.nc", runpy.run_path(str(fixtures / "tmdd/model.py"))["model"]
    unnamed = audit(fit, lambda data: replace(model(data), log_prior=None, solver=Solver("other", tol=0.02)))
    assert unnamed.baseline == "replay"
    assert np.std(unnamed.log_ratio.values - audit(fit, model).log_ratio.values) < 0.01
