"""Pulses of a minute or a second in four weeks, however they are looked up."""

import bisect
import math
from collections import defaultdict

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate
from solver_cases import accurate, infused, make_batch, make_system

from odecheck.solvers import scans
from odecheck.solvers.reference import breakpoints
from odecheck.solvers.setting import Solver

MINUTE, END = 20_017, 672.0
EDGES = np.array([MINUTE, MINUTE + 1]) / 60
BY_MINUTE, SET = {MINUTE: 60.0}, {MINUTE, -5}
RATES = np.where(np.arange(40_321) == MINUTE, 60.0, 0.0)
LIST, SERIES, DEFAULTS = RATES.tolist(), pd.Series(RATES), defaultdict(float, BY_MINUTE)
HELD = interpolate.interp1d([0, *EDGES, END], [0, 60, 0, 0], "previous")
SECONDS = dict.fromkeys(range(60 * MINUTE, 60 * MINUTE + 60), 60.0)
WAYS = {
    "dict": lambda t: BY_MINUTE.get(int(t * 60), 0.0),
    "defaultdict": lambda t: DEFAULTS[math.floor(t * 60)],
    "in": lambda t: 60.0 if int(t * 60) in SET else 0.0,
    "array": lambda t: RATES[int(t * 60)],
    "clamped list": lambda t: LIST[min(int(60 * t), len(LIST) - 1)],
    "series": lambda t: SERIES.iloc[int(t // (1 / 60))],
    "floor": lambda t: 60.0 * (np.floor(t * 60) == MINUTE),
    "round": lambda t: 60.0 * (round(t * 60 - 0.5) == MINUTE),
    "seconds": lambda t: SECONDS.get(int(t * 3600), 0.0),
    "searchsorted": lambda t: np.array([0, 60, 0])[np.searchsorted(EDGES, t)],
    "bisect": lambda t: [0, 60, 0][bisect.bisect(EDGES.tolist(), t)],
    "interp1d": lambda t: HELD(t),
}
TIMES, K = np.array([100.0, 400.0, END]), np.array([0.004, 0.006])
BATCH = make_batch([0.0], [K], TIMES)
EXACT = infused(TIMES[:, None], K, *EDGES, 60)


@pytest.mark.parametrize("way", WAYS)
def test_only_the_two_switches_are_stopped_at(way):
    rate = WAYS[way]
    system = make_system(lambda t, y, k: [rate(t) - k * y[0]], BATCH)
    assert system.located, system.untraced
    assert_allclose(breakpoints(system, BATCH)[:, 0], EDGES, rtol=1e-12)
    assert_allclose(accurate(system, BATCH).y[:, 0], EXACT, rtol=1e-7)


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, y, k, lag: [BY_MINUTE.get(int((t - lag) * 60), 0.0) - k * y[0]],
        lambda t, y, k, lag: [60.0 * (np.floor(t * 60) == MINUTE + 60 * lag) - k * y[0]],
    ],
)
def test_a_pulse_whose_time_is_a_parameter(rhs):
    lag = np.array([1.0, 7.0])
    batch = make_batch([0.0], [K, lag], TIMES)
    system = make_system(rhs, batch)
    assert len(breakpoints(system, batch)) == 2
    assert_allclose(
        accurate(system, batch).y[:, 0], infused(TIMES[:, None], K, *(EDGES[:, None] + lag), 60), 1e-7
    )


def test_a_rate_that_changes_every_minute():
    rates = np.random.default_rng(0).uniform(size=40_321)
    system = make_system(lambda t, y, k: [rates[int(t * 60)] - k * y[0]], BATCH)
    starts = np.arange(40_320)[:, None] / 60
    exact = infused(END, K, starts, starts + 1 / 60, rates[:-1, None]).sum(axis=0)
    assert_allclose(accurate(system, BATCH).y[-1, 0], exact, rtol=1e-8)


KNOTS = np.linspace(0, END, 3000)
CURVES = {
    "interp": lambda t: np.interp(t, KNOTS, np.sin(KNOTS)),
    "cubic": interpolate.CubicSpline(KNOTS, np.sin(KNOTS)),
    "pchip": interpolate.PchipInterpolator(KNOTS, np.sin(KNOTS)),
    "b-spline": interpolate.make_interp_spline(KNOTS, np.sin(KNOTS)),
    "fitpack": interpolate.UnivariateSpline(KNOTS, np.sin(KNOTS), s=0),
    "interp1d": interpolate.interp1d(KNOTS, np.sin(KNOTS), "quadratic"),
}


@pytest.mark.parametrize("name", CURVES)
def test_a_long_curve_is_a_short_program(name):
    curve, t = CURVES[name], np.random.default_rng(0).uniform(0, END, 50)
    program = make_system(lambda t, y, k: [curve(t)], BATCH).program
    assert len(program.code.nodes) < 40
    assert_allclose(program([t, 0, 0], t.shape)[0], curve(t), atol=1e-10)


def test_a_scan_finds_a_pulse_in_code_that_cannot_be_traced():
    system = make_system(lambda t, y, k: [60.0 * (f"{t * 60 // 1:.0f}" == str(MINUTE)) - k * y[0]], BATCH)
    assert system.program is None
    found = scans.scan(system, BATCH, 2**16)
    assert_allclose(found.jumps, EDGES, rtol=1e-12)
    assert not found.moves and found.shortest < 1 / 60
    system.scanned = found.jumps
    assert_allclose(accurate(system, BATCH).y[:, 0], EXACT, rtol=1e-6)


@pytest.mark.parametrize(
    ("rate", "time"),
    [
        (lambda t: 40.0 if t == 5 else 0.0, 5),
        (lambda t: 40.0 * np.isclose(t, 2.5), 2.5),
        (lambda t: 40.0 * (abs(t % 4) < 1e-9), 0),
        (lambda t: 40.0 * (f"{t:.6f}" == "3.000000"), 3),
        (lambda t: 40.0 * (5 <= t < 5.25), None),
        (lambda t: 40.0 * (4.99 < t < 5.01), None),
        (lambda t: 0.0 if t == 0 else t**-0.5, None),
        (lambda t: 1.0 if t == 0 else np.sin(t) / t, None),
        (lambda t: 9 * np.exp(-((t - 5) ** 2) / 0.02), None),
    ],
)
def test_an_impulse_is_told_from_a_pulse_and_a_guard(rate, time):
    batch = make_batch([1.0], [[0.2]], [4.0, 8.0])
    system = make_system(lambda t, y, k: [rate(t) - k * y[0]], batch)
    assert scans.impulse(system, batch, Solver("euler", step_size=0.25)) == time
