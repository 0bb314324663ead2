"""Build systems and batches by hand, and solve them by means that share no code with odecheck."""

import os

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from odecheck.solvers import tuning
from odecheck.solvers.batch import Batch, Event
from odecheck.solvers.replay import obstacle
from odecheck.solvers.system import System

LV_ARGS, LV_Y0, LV_TIMES = np.array([0.55, 0.028, 0.8, 0.024]), np.array([33.0, 6.0]), np.arange(1.0, 21)


def lotka_volterra(t, y, a, b, c, d):
    return [(a - b * y[1]) * y[0], (d * y[0] - c) * y[1]]


def robertson(t, y, a, b, c):
    return [-a * y[0] + c * y[1] * y[2], a * y[0] - c * y[1] * y[2] - b * y[1] ** 2, b * y[1] ** 2]


def decay(t, y, k):
    return -k * y


def scatter(centre, n, sd=0.1, seed=0):
    """`n` lognormal draws around `centre`, as (value, draw)."""
    centre = np.asarray(centre, dtype=float)[:, None]
    return centre * np.exp(sd * np.random.default_rng(seed).normal(size=(len(centre), n)))


def make_batch(y0, args, times, t0=0.0, events=(), **options):
    """Each event is (kind, state, time, size, duration). Any number may be given per draw."""
    args = np.asarray(args, dtype=float)
    n = args.shape[1]

    def rows(values):
        return np.array([np.broadcast_to(value, n) for value in values], dtype=float)

    if events:
        options["events"] = tuple(Event(*event[:2]) for event in events)
        options["event_numbers"] = np.array([rows(event[2:]) for event in events])
    return Batch(np.full(n, t0), rows(y0), args, rows(times), **options)


def make_system(rhs, batch, traced=True):
    """The system of `rhs(t, y, *args)`, traced at points around the batch's start."""
    system = System(rhs, tuple, len(batch.y0), len(batch.args))
    if traced:
        rng, rows = np.random.default_rng(0), np.arange(64) % len(batch)
        y0 = batch.y0[:, rows]
        y = np.where(y0 == 0, np.abs(y0).max() or 1.0, y0) * rng.uniform(0.05, 1.2, y0.shape)
        t = batch.t0[rows] + rng.uniform(size=len(rows)) * (batch.end - batch.t0)[rows]
        system.trace(t, y, batch.args[:, rows])
    return system


def accurate(system, batch, method="auto", tolerance=1e-10):
    """As an audit does it: tune on a few draws, then solve them all."""
    require(system, method)
    return tuning.tune(system, batch.take(slice(8)), method).solve(system, batch, tolerance)


def require(system, method):
    if reason := obstacle(system, method):
        (pytest.fail if os.environ.get("ODECHECK_REQUIRE_ALL") else pytest.skip)(reason)


def by_scipy(rhs, batch, draw, cuts=(), method="DOP853", atol=1e-14):
    """(time, state) for one draw with sorted times and no events, restarting at `cuts`."""
    t, y, found = batch.t0[draw], batch.y0[:, draw], {}
    for end in sorted({*batch.times[:, draw], *(cut for cut in cuts if t < cut < batch.end[draw])}):

        def slope(s, y, low=t + 1e-12, high=end - 1e-12):
            return np.array(rhs(min(max(s, low), high), y, *batch.args[:, draw]))

        y = solve_ivp(slope, (t, end), y, method, rtol=1e-11, atol=atol).y[:, -1]
        t, found[end] = end, y
    return np.array([found[time] for time in batch.times[:, draw]])


def infused(t, k, start, end, rate):
    """y(t) for y' = rate * (start < t < end) - k y, from zero."""
    during = np.clip(t - start, 0, end - start)
    return rate / k * -np.expm1(-k * during) * np.exp(-k * np.maximum(t - end, 0))
