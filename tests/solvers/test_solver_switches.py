"""Jumps and pulses that a solver would step over, whatever its tolerance."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special
from solver_cases import accurate, infused, make_batch, make_system, scatter

from odecheck.errors import InputError
from odecheck.solvers import tuning
from odecheck.solvers.reference import breakpoints

DAYS = np.arange(30.0)


def located(forcing, end=50.0, args=((2.0, 3.5),)):
    batch = make_batch([1.0], args, [end])
    system = make_system(lambda t, y, a: [forcing(t, a) - y[0]], batch)
    return system, [list(times[np.isfinite(times)]) for times in breakpoints(system, batch).T]


@pytest.mark.parametrize(
    ("forcing", "expected"),
    [
        (lambda t, a: 1.0 if 3 <= t < 3.25 else 0.0, lambda a: [3, 3.25]),
        (lambda t, a: (t > a) * (2 * t - 1 < 4 * a), lambda a: [a, 2 * a + 0.5]),
        (lambda t, a: max(0, a - t), lambda a: [a]),
        (lambda t, a: abs(t - 10) < a / 100, lambda a: [10 - a / 100, 10, 10 + a / 100]),
        (lambda t, a: np.clip(t / a, 1, 2), lambda a: [a, 2 * a]),
        (lambda t, a: np.heaviside(t - a, 0.5), lambda a: [a]),
        (lambda t, a: t % 24 < a, lambda a: [a, 24, 24 + a, 48, 48 + a]),
        (lambda t, a: (20 - t) % 24 < 1, lambda a: [19, 20, 43, 44]),
        (lambda t, a: t // 20, lambda a: [20, 40]),
        (lambda t, a: [1, 5, 2][int(t / 20)], lambda a: [20, 40]),
        (lambda t, a: np.interp(t, [-1, 4, 9, 70], [0, a, 0, 1]), lambda a: [4, 9]),
        (lambda t, a: max(np.interp(t, [0, 10, 20], [-1, 1, -3]), 0), lambda a: [5, 10, 12.5, 20]),
        (lambda t, a: t > 80 or t < 0 or a > 3, lambda a: []),
        (lambda t, a: np.exp(-((t - a) ** 2)), lambda a: []),
    ],
)
def test_switches_are_located_exactly(forcing, expected):
    system, found = located(forcing)
    assert system.located
    for times, a in zip(found, (2.0, 3.5), strict=True):
        assert times == pytest.approx([time for time in expected(a) if time < 50], rel=1e-14)


def test_a_curved_condition_is_searched_for_and_not_trusted():
    system, found = located(lambda t, a: np.sin(t / a) > 0, end=15.0)
    assert not system.located
    assert found == [pytest.approx([2 * np.pi, 4 * np.pi]), pytest.approx([3.5 * np.pi])]


def test_endless_switching_is_refused():
    with pytest.raises(InputError, match="switches more than"):
        located(lambda t, a: t % 1e-6)


@pytest.mark.parametrize(
    "method", ["auto", "cvode:bdf", "scipy:LSODA", "scipy:DOP853", "stan:rk45", "odes:bdf", "rk4"]
)
def test_a_short_infusion_in_a_branch(method):
    def rhs(t, y, k, start):
        return [(400.0 if start <= t < start + 0.002 else 0.0) - k * y[0]]

    batch = make_batch([0.0], [[0.1, 0.2, 0.3], [3.0, 12.0, 0.0]], [1.0, 12.0, 24.0])
    k, start = batch.args
    solution = accurate(make_system(rhs, batch), batch, method, 200 if method == "rk4" else 1e-10)
    assert_allclose(solution.y[:, 0], infused(batch.times, k, start, start + 0.002, 400), rtol=1e-6)


def fixed_loop(t, y, k, lag):
    rate = 0.0
    for day in DAYS:
        if day + 0.3 <= t < day + 0.31:
            rate += 100
    return [rate - k * y[0]]


def lagged_loop(t, y, k, lag):
    rate = 0.0
    for day in DAYS:
        if t >= day + lag and t < day + lag + 0.01:
            rate += 100
    return [rate - k * y[0]]


def lagged_array(t, y, k, lag):
    return 100 * np.sum((t - lag >= DAYS) & (t - lag < DAYS + 0.01)) - k * y


def lagged_clock(t, y, k, lag):
    return [100 * (t > lag and (t - lag) % 1 < 0.01) - k * y[0]]


@pytest.mark.parametrize("rhs", [fixed_loop, lagged_loop, lagged_array, lagged_clock])
def test_thirty_doses(rhs):
    batch = make_batch([0.0], scatter([0.5, 0.3], 20), [0.305, 10.0, 29.9])
    k, lag = batch.args[0], 0.3 if rhs is fixed_loop else batch.args[1]
    solution = accurate(make_system(rhs, batch), batch)
    exact = sum(infused(batch.times, k, day + lag, day + lag + 0.01, 100) for day in DAYS)
    assert_allclose(solution.y[:, 0], exact, rtol=1e-8)
    assert solution.methods == {"taylor": 20}


def test_a_draw_that_takes_a_path_the_trace_left_out():
    def rhs(t, y, k, length):
        rate = 0.0
        for day in DAYS[:10]:
            if day <= t < day + length:
                rate += 1
            if 20 + day <= t < 20.001 + day and length > 1:
                rate += 1000
        return [rate - k * y[0]]

    batch = make_batch([0.0], [[0.1, 0.1], [0.2, 2.5]], [5.0, 40.0])
    system = make_system(rhs, batch.take(slice(1)))
    solution = tuning.tune(system, batch.take(slice(1)), "auto").solve(system, batch, 1e-10)
    k, length = batch.args
    exact = sum(infused(batch.times, k, day, day + length, 1) for day in DAYS[:10])
    exact += (length > 1) * sum(infused(batch.times, k, 20 + d, 20.001 + d, 1000) for d in DAYS[:10])
    assert_allclose(solution.y[:, 0], exact, rtol=1e-7)


PULSES = {  # each has unit area
    "gaussian": lambda x, w: np.exp(-0.5 * (x / w) ** 2) / (w * math.sqrt(2 * math.pi)),
    "tanh": lambda x, w: (np.tanh(x / w + 3) - np.tanh(x / w - 3)) / (12 * w),
    "logistic": lambda x, w: special.expit(x / w) * special.expit(-x / w) / w,
    "parabola": lambda x, w: max(0.0, 1 - (x / w) ** 2) * 0.75 / w,
    "daily": lambda x, w: np.exp(-0.5 * (((x + 10) % 20 - 10) / w) ** 2) / (5 * w * math.sqrt(2 * math.pi)),
}


@pytest.mark.parametrize("method", ["auto", "cvode:bdf"])
@pytest.mark.parametrize("width", [0.1, 1e-4])
@pytest.mark.parametrize("shape", PULSES)
def test_a_narrow_smooth_pulse(shape, width, method):
    batch = make_batch([1.0], [np.linspace(42, 58, 12)], [100.0])
    system = make_system(lambda t, y, centre: [PULSES[shape](t - centre, width)], batch)
    assert_allclose(accurate(system, batch, method).y, 2.0, rtol=1e-6)


@pytest.mark.parametrize("traced", [True, False])
def test_a_pulse_with_no_centre_to_find_gets_a_step_limit(traced):
    batch = make_batch([1.0], [[1.0, 1.7, 2.9]], [2 * np.pi])
    system = make_system(lambda t, y, phase: [np.exp(2e4 * (np.cos(t - phase) - 1))], batch, traced)
    assert_allclose(accurate(system, batch).y, 1 + 2 * np.pi * special.i0e(2e4), rtol=1e-7)


def test_a_step_limit_holds_for_draws_that_it_was_not_tuned_on():
    batch = make_batch([1.0], [np.linspace(1, 5, 200)], [2 * np.pi])
    system = make_system(lambda t, y, phase: [np.exp(2e3 * (np.cos(t - phase) - 1))], batch)
    for first in range(0, 200, 10):
        reference = tuning.tune(system, batch.take(slice(first, first + 2)), "auto")
        assert_allclose(reference.solve(system, batch, 1e-9).y, 1 + 2 * np.pi * special.i0e(2e3), rtol=1e-6)


def test_declared_breakpoints_serve_an_untraced_function():
    def rhs(t, y, k):
        return [1e5 * (7 < t < 7.00001) - k * y[0]]

    batch = make_batch([0.0], [[0.1]], [24.0], breakpoints=np.array([[7.00001], [-3], [7.0], [99]]))
    solution = accurate(make_system(rhs, batch, traced=False), batch)
    assert_allclose(solution.y.item(), infused(24, 0.1, 7, 7.00001, 1e5), rtol=1e-7)


@pytest.mark.parametrize("method", ["auto", "cvode:bdf"])
def test_a_switch_on_the_state(method):
    batch = make_batch([10.0], scatter([1.0], 12), [2.0, 9.0])
    system = make_system(lambda t, y, k: [-k if y[0] > 4 else -k * y[0]], batch)
    t, k = batch.times, batch.args
    assert not system.located
    exact = np.where(t < 6 / k, 10 - k * t, 4 * np.exp(6 - k * t))
    assert_allclose(accurate(system, batch, method).y[:, 0], exact, rtol=1e-6)


def test_a_narrow_window_on_a_clock_state():
    batch = make_batch([0.0, 1.0], scatter([40.0], 12), [100.0])
    system = make_system(lambda t, y, start: [1.0, 5.0 * (start < y[0] < start + 0.2)], batch)
    assert_allclose(accurate(system, batch).y[0, 1], 2.0, rtol=1e-6)


def test_a_narrow_smooth_pulse_on_a_clock_state():
    batch = make_batch([0.0, 1.0], scatter([40.0], 12), [100.0])
    system = make_system(lambda t, y, centre: [1.0, PULSES["gaussian"](y[0] - centre, 0.05)], batch)
    assert_allclose(accurate(system, batch).y[0, 1], 2.0, rtol=1e-6)
