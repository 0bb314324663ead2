"""Solvers against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.linalg import expm
from solver_cases import (
    LV_ARGS,
    LV_TIMES,
    LV_Y0,
    accurate,
    by_scipy,
    decay,
    lotka_volterra,
    make_batch,
    make_system,
    require,
    robertson,
    scatter,
)

from odecheck.errors import InputError
from odecheck.solvers import cvode, tuning
from odecheck.solvers.reference import Reference
from odecheck.solvers.replay import obstacle, replay
from odecheck.solvers.setting import Solver

ADAPTIVE = [
    "taylor",
    "dop853",
    *(f"cvode:{name}" for name in ("bdf", "adams")),
    *(f"stan:{name}" for name in ("rk45", "ckrk", "bdf", "adams")),
    *(f"scipy:{name}" for name in ("RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA", "odeint")),
    "odes:bdf",
]


def seasonal(t, y, r):
    return [r * np.cos(t) * y[0] * (1 - y[0]), -r * y[1]]


def seasonal_problem():
    batch = make_batch([0.2, 3.0], [[0.6, 1.1]], [0.5, 1.0, 2.0, 3.0])
    t, r = batch.times, batch.args[0]
    exact = np.stack([1 / (1 + 4 * np.exp(-r * np.sin(t))), 3 * np.exp(-r * t)], axis=1)
    return batch, exact


@pytest.mark.parametrize("traced", [True, False])
@pytest.mark.parametrize(("name", "order"), [("euler", 1), ("midpoint", 2), ("rk4", 4)])
def test_fixed_steps_have_their_order(name, order, traced):
    batch, exact = seasonal_problem()
    system = make_system(seasonal, batch, traced)
    coarse, fine = (
        np.abs(replay(system, batch, Solver(name, steps=steps)).y - exact).max() for steps in (32, 64)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.1)


def test_a_step_size_is_shortened_before_each_output():
    batch = make_batch([1.0], [[0.5]], [0.9, 1.6])
    solution = replay(make_system(decay, batch), batch, Solver("euler", step_size=0.3))
    assert_allclose(solution.y.ravel(), [0.85**3, 0.85**5 * 0.95], rtol=1e-14)
    assert solution.work == [6]


def test_too_many_fixed_steps_are_refused():
    batch = make_batch([1.0], [[0.5]], [1e4])
    with pytest.raises(InputError, match="steps in one solve"):
        replay(make_system(decay, batch), batch, Solver("rk4", step_size=1e-6))


@pytest.mark.parametrize("method", ADAPTIVE)
def test_error_follows_the_tolerance(method):
    batch, exact = seasonal_problem()
    system = make_system(seasonal, batch)
    require(system, method)
    for tolerance in (1e-5, 1e-9):
        solution = Reference(method).solve(system, batch, tolerance)
        assert np.abs(solution.y - exact).max() < 100 * tolerance
        assert solution.methods == {method: 2}


@pytest.mark.parametrize("method", ["taylor", "dop853", "cvode:bdf", "scipy:LSODA", "stan:rk45", "rk4"])
def test_times_may_be_unsorted_repeat_and_include_the_start(method):
    times = [3.0, -1.0, 0.5, 3.0, np.nextafter(0.5, 1), np.nextafter(-1, 0), [0.0, 2.0, -1.0]]
    batch = make_batch([2.0], [[0.3, 0.7, 1.0]], times, t0=-1.0)
    solution = accurate(make_system(decay, batch), batch, method, 400 if method == "rk4" else 1e-10)
    assert_allclose(solution.y[:, 0], 2 * np.exp(-batch.args * (batch.times + 1)), rtol=1e-7)
    assert solution.methods == {method: 3}


def test_thirty_linear_states():
    rates = np.diag(np.linspace(0.5, 2, 29), -1)
    rates -= np.diag(rates.sum(axis=0))
    batch = make_batch(np.eye(30)[0], scatter([1.0], 9), [1.0, 10.0, 25.0])
    solution = accurate(make_system(lambda t, y, k: k * (rates @ y), batch), batch)
    exact = [[expm(k * t * rates)[:, 0] for k in batch.args[0]] for t in (1, 10, 25)]
    assert_allclose(solution.y, np.swapaxes(exact, 1, 2), atol=1e-10)
    assert solution.methods == {"dop853": 9}


@pytest.mark.parametrize("method", ["auto", "cvode:bdf", "scipy:LSODA"])
def test_states_on_very_different_scales(method):
    def rhs(t, y, k):
        return [-0.01 * y[0], -k * y[1], k * y[1] - 2 * y[2]]

    batch = make_batch([1e7, 1e-9, 0.0], scatter([0.7], 3), [1.0, 4.0, 9.0])
    t, k = batch.times, batch.args[0]
    exact = [1e7 * np.exp(-0.01 * t), 1e-9 * np.exp(-k * t)]
    exact.append(1e-9 * k / (2 - k) * (np.exp(-k * t) - np.exp(-2 * t)))
    assert_allclose(accurate(make_system(rhs, batch), batch, method).y, np.stack(exact, axis=1), rtol=1e-7)


@pytest.mark.parametrize("unit", [1e-9, 1.0, 1e7])
@pytest.mark.parametrize("method", ["auto", "cvode:bdf"])
def test_a_state_that_starts_at_zero_finds_its_scale(method, unit):
    batch = make_batch([0.0], scatter([3.0], 3), [1.0, 4.0, 9.0])
    solution = accurate(make_system(lambda t, y, k: unit - k * y, batch), batch, method)
    assert_allclose(solution.y[:, 0], unit * -np.expm1(-batch.args * batch.times) / batch.args, rtol=1e-7)


@pytest.mark.parametrize("method", ["auto", "cvode:bdf"])
def test_growth_from_a_tiny_seed(method):
    batch = make_batch([1e-12], scatter([1.0], 3), [28.0, 40.0])
    solution = accurate(make_system(lambda t, y, r: r * y * (1 - y), batch), batch, method, 1e-12)
    assert_allclose(solution.y[:, 0], 1 / (1 + (1e12 - 1) * np.exp(-batch.args * batch.times)), rtol=2e-5)


def test_a_state_that_is_only_rounding_noise():
    def rhs(t, y, k):
        return [-k * y[0], (0.1 * y[0] + 0.2 * y[0]) - 0.3 * y[0]]

    batch = make_batch([1.0, 0.0], scatter([0.5], 8), [1.0, 5.0])
    solution = accurate(make_system(rhs, batch), batch, tolerance=1e-12)
    assert_allclose(solution.y[:, 0], np.exp(-batch.args * batch.times), rtol=1e-9)
    assert solution.methods == {"taylor": 8}


@pytest.fixture(scope="module")
def stiff():
    batch = make_batch([1.0, 0, 0], scatter([0.04, 3e7, 1e4], 3), [0.4, 40.0, 4e3])
    return batch, by_scipy(robertson, batch, 0, method="LSODA", atol=1e-18)


def test_a_stiff_system_moves_to_the_stiff_method(stiff):
    batch, exact = stiff
    system = make_system(robertson, batch)
    require(system, "cvode:bdf")
    reference = tuning.tune(system, batch, "auto")
    assert reference.methods(system)[0] == "rodas5p"
    assert_allclose(reference.solve(system, batch, 1e-10).y[..., 0], exact, rtol=1e-7)


def test_only_the_stiff_draws_move():
    batch = make_batch([0.0], [[1.0, 2.0, 1e7, 3.0]], [1.0, 5.0])
    system = make_system(lambda t, y, k: k * (np.sin(t) - y) + np.cos(t), batch)
    require(system, "cvode:bdf")
    solution = accurate(system, batch)
    assert solution.methods == {"taylor": 3, "rodas5p": 1}
    assert_allclose(solution.y[:, 0], np.sin(batch.times), rtol=1e-7)


def test_lsoda_takes_over_where_cvode_is_unavailable(stiff, monkeypatch):
    monkeypatch.setattr(cvode, "unavailable", lambda: "scikit-sundae is not installed")
    batch, exact = stiff
    system = make_system(robertson, batch)
    solution = tuning.tune(system, batch, "cvode:bdf").solve(system, batch, 1e-10)
    assert solution.methods == {"scipy:LSODA": 3}
    assert_allclose(solution.y[..., 0], exact, rtol=1e-7)
    assert "scikit-sundae is not installed" in obstacle(system, "cvode:bdf")


@pytest.mark.parametrize(
    "method", ["auto", "dop853", "cvode:bdf", "scipy:LSODA", "scipy:RK45", "scipy:BDF", "odes:bdf"]
)
def test_a_failed_solve_says_where_it_stopped(method):
    batch = make_batch([1.0], [[0.1, 0.4, 0.2]], [1.0, 2.0, 4.0])  # a pole at t = 1 / k
    system = make_system(lambda t, y, k: k * y * y, batch)
    require(system, method)
    solution = Reference(method).solve(system, batch, 1e-7)
    assert_allclose(solution.stopped, [np.nan, 2.5, np.nan], rtol=1e-3)
    exact = 1 / (1 - batch.args * batch.times)
    assert_allclose(solution.y[:, 0], np.where(exact > 0, exact, np.nan), rtol=1e-3)
    assert sum(solution.methods.values()) == 2


@pytest.mark.parametrize("method", ["auto", *ADAPTIVE, "rk4"])
def test_a_slope_that_turns_nan_is_a_failure(method):
    batch = make_batch([0.0], [[9.0, 2.5]], [1.0, 2.0, 4.0])
    system = make_system(lambda t, y, end: [np.sqrt(end - t)], batch)
    require(system, method)
    solution = Reference(method).solve(system, batch, 50 if method == "rk4" else 1e-6)
    assert list(solution.failed) == [False, True]
    assert 0 <= solution.stopped[1] <= 2.51
    assert np.isnan(solution.y[2, 0, 1])


@pytest.mark.parametrize("method", ["taylor", "dop853", "cvode:bdf", "stan:bdf", "rk4"])
def test_a_draw_does_not_depend_on_its_neighbours(method):
    n = 21
    when = np.r_[0.0, np.linspace(0.5, 12, n - 1)]
    events = [("dose", 0, when, 5.0, np.arange(n) % 3), ("reset", 1, 6.0, 4.0, 0.0)]
    batch = make_batch(LV_Y0, scatter(LV_ARGS, n, 0.3), LV_TIMES, events=events)
    system = make_system(lotka_volterra, batch)
    require(system, method)
    reference, accuracy = Reference(method), 4 if method == "rk4" else 1e-5
    together = reference.solve(system, batch, accuracy)
    for rows in ([0], [1], [20, 3, 2], np.arange(n)[::-1]):
        apart = reference.solve(system, batch.take(np.array(rows)), accuracy)
        assert_array_equal(apart.y, together.y[..., rows])


def test_a_draw_with_an_event_at_the_start_does_not_depend_on_its_neighbours():
    batch = make_batch(LV_Y0, scatter(LV_ARGS, 2), LV_TIMES, events=[("dose", 0, [0.0, 0.5], 5.0, 0.0)])
    system, reference = make_system(lotka_volterra, batch), Reference()
    alone = reference.solve(system, batch.take(slice(1)), 1e-5)
    assert_array_equal(alone.y, reference.solve(system, batch, 1e-5).y[..., :1])


def test_the_cross_check_is_another_method_and_agrees():
    batch = make_batch(LV_Y0, scatter(LV_ARGS, 2), LV_TIMES)
    for traced in (True, False):
        system = make_system(lotka_volterra, batch, traced)
        reference = tuning.tune(system, batch, "auto")
        first = reference.solve(system, batch, 1e-11)
        other = replace(tuning.independent(system, batch, reference), max_step=0.1)
        second = other.solve(system, batch, 1e-11)
        assert not first.methods.keys() & second.methods.keys()
        assert_allclose(first.y, second.y, rtol=1e-7)
