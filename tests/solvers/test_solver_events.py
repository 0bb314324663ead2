"""Doses and resets on y' = -k y, where the answer is a sum of exponentials."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_cases import accurate, decay, infused, make_batch, make_system

K = np.array([0.2, 0.5, 0.9])
TIMES = [0.0, 1.0, 2.0, 3.5, 6.0]
T = np.array(TIMES)[:, None]


@pytest.fixture(params=["auto", "cvode:bdf", "scipy:LSODA", "stan:rk45", "rk4"])
def check(request):
    def check(events, exact, y0=0.0, **options):
        batch = make_batch([y0, 1.0], [K], TIMES, events=events, **options)
        accuracy = 100 if request.param == "rk4" else 1e-10
        solution = accurate(make_system(decay, batch), batch, request.param, accuracy)
        assert_allclose(solution.y[:, 0], exact, rtol=1e-7, atol=1e-12)
        assert_allclose(solution.y[:, 1], np.exp(-K * T), rtol=1e-7)

    return check


def bolus(time, amount, after=False):
    return amount * np.exp(-K * (T - time)) * (time <= T if after else time < T)


@pytest.mark.parametrize("after", [False, True])
def test_boluses_at_the_start_at_outputs_and_past_the_end(check, after):
    doses = [(2.0, 3.0), (0.0, 5.0), (2.7, 1.0), (2.7, 2.0), (6.0, 4.0), (9.0, 7.0)]
    events = [("dose", 0, time, amount, 0.0) for time, amount in doses]
    check(events, sum(bolus(*dose, after) for dose in doses), after_events=after)


def test_infusions_that_overlap_abut_and_outlast_the_outputs(check):
    doses = [(0.0, 4.0, 2.0), (1.5, 3.0, 1.0), (2.5, 6.0, 0.001), (2.0, 1.0, 1.5), (5.0, 8.0, 4.0)]
    exact = sum(infused(T, K, start, start + length, amount / length) for start, amount, length in doses)
    check([("dose", 0, *dose) for dose in doses], exact)


def test_events_at_one_time_keep_their_order(check):
    dose, reset = ("dose", 0, 1.5, 2.0, 0.0), ("reset", 0, 1.5, 5.0, 0.0)
    before = np.exp(-K * T) * (T < 1.5)
    check([dose, reset], before + bolus(1.5, 5.0), y0=1.0)
    check([reset, dose], before + bolus(1.5, 7.0), y0=1.0)


def test_an_infusion_runs_on_through_a_reset(check):
    exact = np.where(T <= 2, infused(T, K, 0.5, 4.5, 2.0), infused(T, K, 2.0, 4.5, 2.0))
    check([("dose", 0, 0.5, 8.0, 4.0), ("reset", 0, 2.0, 0.0, 0.0)], exact)


def test_order_and_kind_differ_between_draws(check):
    time, amount, length = np.array([0.0, 2.0, 4.0]), np.array([1.0, 2.0, 3.0]), np.array([3.0, 0.0, 0.5])
    events = [("dose", 0, time, amount, length), ("dose", 0, time[::-1] + 0.5, 1.0, 0.0)]
    flow = infused(T, K, time, time + length, amount / np.where(length > 0, length, 1))
    check(events, np.where(length > 0, flow, bolus(time, amount)) + bolus(time[::-1] + 0.5, 1.0))


@pytest.mark.parametrize("length", [1e-7, 1e-12, 1e-15, 1e-20])
def test_a_very_short_infusion_delivers_its_whole_amount(check, length):
    check([("dose", 0, 2.7, 3.0, length)], bolus(2.7 + length / 2, 3.0))


@pytest.mark.parametrize("after", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_random_schedules_with_many_ties(seed, after):
    rng, n = np.random.default_rng(seed), 40
    times, starts, cuts = (rng.integers(0, 9, size=(size, n)) / 2 for size in (5, 3, 2))
    lengths, k = rng.integers(0, 3, size=(3, n)) / 2, rng.uniform(0.1, 1, n)
    events = [("dose", 0, start, 2.0, length) for start, length in zip(starts, lengths, strict=True)]
    batch = make_batch([0.0], [k], times, events=events, breakpoints=cuts, after_events=after)
    exact = 0.0
    for start, length in zip(starts, lengths, strict=True):
        at_once = 2 * np.exp(-k * (times - start)) * (start <= times if after else start < times)
        exact += np.where(length > 0, infused(times, k, start, start + length, 2 / length.clip(0.5)), at_once)
    assert_allclose(accurate(make_system(decay, batch), batch).y[:, 0], exact, rtol=1e-8, atol=1e-12)
