"""A replay makes the same errors as the library that it stands for."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
import stanli
from numpy.testing import assert_allclose, assert_array_equal
from scipy.integrate import ode, odeint, solve_ivp
from solver_cases import LV_ARGS, LV_TIMES, LV_Y0, lotka_volterra, make_batch, make_system, require, scatter

from odecheck.solvers.replay import obstacle, replay
from odecheck.solvers.setting import Solver
from odecheck.solvers.stan_replay import Coupling
from odecheck.solvers.stan_runtime import StanModel

BATCH = make_batch(scatter(LV_Y0, 3, seed=1), scatter(LV_ARGS, 3), LV_TIMES)
SYSTEM = make_system(lotka_volterra, BATCH)
GRID = np.r_[0, LV_TIMES]


def assert_replays(solver, library, system=SYSTEM):
    """`library(args, y0)` gives (time, state). The tolerances in use err by 1e-5 or more."""
    require(system, solver.name)
    replayed = replay(system, BATCH, solver).y
    for i in range(len(BATCH)):
        assert_allclose(replayed[..., i], library(tuple(BATCH.args[:, i]), BATCH.y0[:, i].copy()), rtol=1e-10)


def filling(args):
    def fill(t, y, out):
        out[:] = lotka_volterra(t, y, *args)

    return fill


@pytest.mark.parametrize("method", ["RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA"])
def test_solve_ivp(method):
    def library(args, y0):
        return solve_ivp(lotka_volterra, (0, 20), y0, method, LV_TIMES, args=args).y.T

    assert_replays(Solver(f"scipy:{method}"), library)


def test_odeint():
    def library(args, y0):
        return odeint(lotka_volterra, y0, GRID, args, rtol=1e-3, atol=1e-4, tfirst=True)[1:]

    assert_replays(Solver("scipy:odeint", rtol=1e-3, atol=1e-4), library)


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize("method", ["BDF", "Adams"])
def test_scikit_sundae(method, traced):
    def library(args, y0):
        from sksundae.cvode import CVODE

        return CVODE(filling(args), method=method).solve(GRID, y0).y[1:]

    assert_replays(Solver(f"cvode:{method}"), library, make_system(lotka_volterra, BATCH, traced))


def test_scikit_odes():
    def library(args, y0):
        from scikits_odes_sundials.cvode import CVODE

        return CVODE(filling(args), old_api=False).solve(GRID, y0).values.y[1:]

    assert_replays(Solver("odes:bdf"), library)


def test_rk4_as_in_a_textbook():
    def library(args, y):
        def f(y):
            return np.array(lotka_volterra(0, y, *args))

        states, h = [], 0.5
        for _ in range(40):
            k1 = f(y)
            k2 = f(y + h / 2 * k1)
            k3 = f(y + h / 2 * k2)
            states.append(y := y + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(y + h * k3)))
        return states[1::2]

    assert_replays(Solver("rk4", steps=2), library)


def test_a_replay_steps_over_a_switch_as_the_sampler_did():
    def rhs(t, y, k):
        return [(400.0 if 7 < t < 7.01 else 0.0) - k * y[0]]

    batch = make_batch([1.0], [[0.1]], [10.0])
    replayed = replay(make_system(rhs, batch), batch, Solver("scipy:RK45")).y
    assert replayed.item() == pytest.approx(np.exp(-1), rel=1e-3)


STAN = """
functions {
  vector f(real t, vector y, real a, real b, real c, real d) { BODY }
}
data { array[20] real ts; vector[20] w; vector[2] fixed; }
parameters { real a; real b; real c; real d; vector[2] free; }
transformed parameters { array[20] vector[2] y; SOLVE }
model { for (i in 1:20) target += w[i] * (y[i, 1] + 2 * y[i, 2]); }
"""
PLAIN = "return [(a - b * y[2]) * y[1], (d * y[1] - c) * y[2]]';"
WEIGHTS = np.linspace(1, 2, 20)


def assert_stan_agrees(system, batch, method, body, call):
    source = STAN.replace("BODY", body).replace("SOLVE", call)
    source = source.replace("ODE", f"ode_{method}_tol").replace("REST", "1e-3, 1e-4, 100000, a, b, c, d")
    data = json.dumps({"ts": list(LV_TIMES), "w": list(WEIGHTS), "fixed": list(LV_Y0)})
    sampler, writer = stanli.Model(mir=stanli.stan_to_mir(source), data=data), StanModel(source, data)
    solver = Solver(f"stan:{method}", rtol=1e-3, atol=1e-4)
    seen, saved = (replay(system, batch, solver, sensitivities=s).y for s in (True, False))
    for i in range(len(batch)):
        point = np.r_[batch.args[:, i], batch.y0[:, i]]
        assert WEIGHTS @ seen[..., i] @ [1, 2] == pytest.approx(sampler.log_prob_grad(point)[0], rel=1e-10)
        assert_allclose(saved[..., i], writer.row(point)[-40:].reshape(2, 20).T, rtol=1e-10)
    assert np.abs(seen / saved - 1).max() > 1e-6


@pytest.mark.parametrize("method", ["rk45", "ckrk", "bdf", "adams"])
def test_stan_with_and_without_sensitivities(method):
    assert_stan_agrees(SYSTEM, BATCH, method, PLAIN, "y = ODE(f, free, 0, ts, REST);")


@pytest.mark.parametrize("method", ["rk45", "bdf"])
def test_stan_with_an_initial_state_that_is_data(method):
    batch = make_batch(LV_Y0, BATCH.args, LV_TIMES, y0_varies=False)
    assert_stan_agrees(SYSTEM, batch, method, PLAIN, "y = ODE(f, fixed, 0, ts, REST);")


def test_stan_restarted_at_a_dose():
    batch = make_batch(LV_Y0, BATCH.args, LV_TIMES, events=[("dose", 0, 8.0, 10.0, 0.0)], y0_varies=False)
    call = "y[1:8] = ODE(f, fixed, 0, ts[1:8], REST); y[9:20] = ODE(f, y[8] + [10, 0]', 8, ts[9:20], REST);"
    assert_stan_agrees(SYSTEM, batch, "rk45", PLAIN, call)


def test_stan_with_branches_and_functions():
    def rhs(t, y, a, b, c, d):
        growth = a * np.exp(-0.01 * t) if t < 7.5 else a * abs(np.cos(t / 9))
        return [(growth - b * y[1]) * y[0], (d * min(y[0], 60) - c) * y[1]]

    body = """real growth = t < 7.5 ? a * exp(-0.01 * t) : a * abs(cos(t / 9));
      return [(growth - b * y[2]) * y[1], (d * fmin(y[1], 60) - c) * y[2]]';"""
    assert_stan_agrees(make_system(rhs, BATCH), BATCH, "rk45", body, "y = ODE(f, free, 0, ts, REST);")


def test_stan_needs_a_trace():
    assert "traced" in obstacle(replace(SYSTEM, program=None), "stan:rk45")


@pytest.mark.parametrize("name", ["stan:rk45", "cvode:bdf", "scipy:odeint"])
def test_threads_get_the_same_answers_and_keep_standard_output(name, capfd):
    require(SYSTEM, name)
    batches = [make_batch(LV_Y0, scatter(LV_ARGS, 4, seed=seed), LV_TIMES) for seed in range(8)]

    # With a branch, stanli needs the autodiff stack of the thread that it runs on.
    system = make_system(
        lambda t, y, a, *rest: lotka_volterra(t, y, a if t // 9 < 1 else a * a, *rest), BATCH
    )

    def run(batch):
        return replay(system, batch, Solver(name, tol=1e-6)).y

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(run, batches)), list(map(run, batches)))
    print("still here")
    assert capfd.readouterr().out == "still here\n"


def test_solve_ivp_with_its_options():
    options = {"atol": [1e-2, 1e-5], "max_step": 1.7, "first_step": 0.3}

    def library(args, y0):
        return solve_ivp(lotka_volterra, (0, 20.4), y0, t_eval=LV_TIMES, args=args, **options).y.T

    assert_replays(Solver("scipy:RK45", t_end=20.4, **options), library)


def by_dopri5(args, y0, **options):
    solver = ode(lambda t, y: lotka_volterra(t, y, *args)).set_integrator("dopri5", **options)
    solver.set_initial_value(y0, 0)
    return [
        solver.integrate(t) if solver.successful() else [np.nan] * 2 for t in LV_TIMES
    ], solver.successful()


def test_scipys_older_dopri5():
    assert_replays(Solver("scipy:dopri5", rtol=1e-3), lambda args, y0: by_dopri5(args, y0, rtol=1e-3)[0])


@pytest.mark.filterwarnings("ignore")
def test_a_replay_fails_at_the_step_limit_at_which_the_library_does():
    def odeint_ends(args, y0, limit):
        info = odeint(lotka_volterra, y0, GRID, args, mxstep=limit, tfirst=True, full_output=True)[1]
        return "successful" in info["message"]

    libraries = {"scipy:odeint": odeint_ends, "scipy:dopri5": lambda a, y0, n: by_dopri5(a, y0, nsteps=n)[1]}
    for name, ends in libraries.items():
        limits = range(2, 40)
        expected = [[not ends(tuple(BATCH.args[:, i]), BATCH.y0[:, i], n) for i in range(3)] for n in limits]
        assert_array_equal([replay(SYSTEM, BATCH, Solver(name), limit=n).failed for n in limits], expected)
        assert np.any(expected) and not np.all(expected)


def test_stan_with_constants_in_a_vector_of_parameters():
    def rhs(t, y, a, c):
        return lotka_volterra(t, y, a, 0.028, c, 0.024)

    two = make_batch(LV_Y0, BATCH.args[[0, 2]], LV_TIMES, y0_varies=False)
    four = make_batch(LV_Y0, [two.args[0], [0.028] * 3, two.args[1], [0.024] * 3], LV_TIMES, y0_varies=False)
    solver, constants, system = (
        Solver("stan:rk45", tol=1e-3),
        frozenset({0.028, 0.024}),
        make_system(rhs, two),
    )
    apart, together = replay(system, two, solver).y, replay(SYSTEM, four, solver).y
    assert np.abs(apart / together - 1).max() > 1e-4
    assert_allclose(replay(system, two, solver, coupling=Coupling(freed=constants)).y, together, rtol=1e-9)
    assert_allclose(replay(SYSTEM, four, solver, coupling=Coupling(held=constants)).y, apart, rtol=1e-9)
