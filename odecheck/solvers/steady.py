"""The periodic steady state of a dose, by Newton's method on one cycle."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.batch import Batch, Event, Solution
from odecheck.solvers.system import System

Solve = Callable[[Batch], Solution]
ITERATIONS = 40
ACCEPTED = 1e-3  # a residual, relative to one dose, that a loose solver can still reach
REACH = 4  # intervals within which a dose must be given in full, lag included


def _cycle(batch: Batch, state: int, time: Array, numbers: Array) -> Batch:
    """One interval, with the parts of earlier infusions that fall in it."""
    amount, duration, interval, lag = numbers
    rate, phase = amount / np.where(duration > 0, duration, np.inf), lag % interval
    overlapping, rest = np.divmod(duration, interval)
    own = np.minimum(rest, interval - phase)
    doses = [
        (time, overlapping * rate * interval, interval),
        (time, rate * (rest - own), rest - own),
        (time + phase, np.where(duration > 0, rate * own, amount), own),
    ]
    events, times = (Event("dose", state),) * 3, (time + interval)[None]
    return replace(
        batch,
        t0=time,
        times=times,
        events=events,
        event_numbers=np.array(doses),
        after_events=False,
        steady=(),
    )


def _read(system: System, batch: Batch) -> Array:
    """The states that a slope depends on. One that only accumulates, such as an AUC, has no steady state."""
    (t, *_), y, args = batch.probes()
    slope, y = system.bind(args[:, 0]), y[:, 0]
    return np.flatnonzero(
        [not np.array_equal(slope(t, y), slope(t, y * (1 + 0.5 * unit))) for unit in np.eye(len(y))]
    )


def _fixed_point(solve: Solve, cycle: Batch, states: Array, dose: Array) -> Array:
    y, n, k = cycle.y0.copy(), len(cycle), len(states)
    y[states] = solve(cycle).y[0, states]
    scale = np.maximum(np.abs(y[states]), np.abs(dose)) + 1e-300
    wide, best, least = cycle.take(np.tile(np.arange(n), k + 1)), y.copy(), np.full(n, np.inf)
    for _ in range(ITERATIONS):
        h = 1e-3 * np.maximum(np.abs(y[states]), 1e-6 * scale)
        starts = np.repeat(y[:, None], k + 1, axis=1)
        starts[states, np.arange(1, k + 1)] += h
        ends = solve(replace(wide, y0=starts.reshape(len(y), -1))).y[0, states].reshape(k, k + 1, n)
        residual = ends[:, 0] - y[states]
        size = np.nan_to_num(np.abs(residual / scale).max(axis=0, initial=0), nan=np.inf)
        gaining, better = (size < least / 2) | (np.isfinite(size) & (least > ACCEPTED)), size < least
        best[:, better], least = y[:, better], np.minimum(size, least)
        if not (gaining & (least > 1e-14)).any():
            break
        jacobian = np.nan_to_num(np.moveaxis((ends[:, 1:] - ends[:, :1]) / h, -1, 0), posinf=0, neginf=0)
        step = np.einsum("dij,jd->id", np.linalg.pinv(np.eye(k) - jacobian, 1e-9), np.nan_to_num(residual))
        # An amount that a cycle leaves positive stays so.
        y[states] = np.where((ends[:, 0] >= 0) & (y[states] + step < 0), y[states] / 10, y[states] + step)
    return np.where(least <= ACCEPTED, best, np.nan)


def through_steady_states(solve: Solve, system: System, batch: Batch) -> Solution:
    """A draw with no steady state, as when elimination saturates below the dose rate, fails at its time."""
    if not batch.steady or batch.event_numbers is None or batch.steady_numbers is None:
        return solve(batch)
    numbers, states, lost = batch.event_numbers.copy(), _read(system, batch), np.full(len(batch), np.nan)
    for (first, state), cycle in zip(batch.steady, batch.steady_numbers, strict=True):
        own = numbers[first : first + len(batch.y0)]
        with np.errstate(all="ignore"):
            y = _fixed_point(solve, _cycle(batch, state, own[0, 0], cycle), states, cycle[0])
        failed = np.isnan(y).any(axis=0) | (cycle[1] + cycle[3] > REACH * cycle[2])
        own[:, 1] = np.nan_to_num(y - batch.y0 * (batch.events[first].kind == "dose"))
        lost = np.fmin(lost, np.where(failed, own[0, 0], np.nan))
    solution = solve(replace(batch, event_numbers=numbers))
    solution.y[..., ~np.isnan(lost)], solution.stopped = np.nan, np.fmin(solution.stopped, lost)
    return solution
