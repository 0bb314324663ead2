"""Carry any solver through outputs, doses, resets and breakpoints."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.batch import Batch, Solution

# What happens at a stop. At one time, stops keep the order in which `_stops` lists them.
OUTPUT, DOSE, RESET, INFUSION_END, BREAK = range(5)


class Stepper(ABC):
    """The contract of a solver: advance the draws of one batch over a stretch that has no event."""

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.stopped = np.full(len(batch), np.nan)
        self.work = np.zeros(len(batch))

    @abstractmethod
    def advance(self, t: Array, y: Array, stops: Array, rate: Array | None) -> Array:
        """States (stop, state, draw) at sorted `stops` (stop, draw), from `y` at `t`.

        `rate` (state, draw) is added to the slope. A draw that fails gives NaN from there on.
        """


def inside(start: Array, end: Array) -> tuple[Array, Array]:
    """A stretch less a hair at each end, so that `rhs` is never asked on the far side of a switch."""
    hair = np.minimum(2.0**-44 * np.maximum(np.abs(start), np.abs(end)), (end - start) / 4)
    return start + hair, end - hair


def moved_on(start: Array, stops: Array) -> Array:
    """Which stops need a solver. None can step across a gap of a few units in the last place."""
    return stops - start > 2.0**-48 * np.abs(stops)


def alike(labels: Array) -> list[Array | slice]:
    """Groups of draws whose columns of `labels` are equal."""
    if (labels == labels[:, :1]).all():
        return [slice(None)]
    found: dict[bytes, list[int]] = {}
    for draw, label in enumerate(labels.T):
        found.setdefault(label.tobytes(), []).append(draw)
    return [np.array(rows) for rows in found.values()]


class _Stops(NamedTuple):
    time: Array  # (stop, draw)
    what: list[tuple[int, int]]  # (kind, number of the output or event)


def _duration(time: Array, duration: Array) -> Array:
    """As the clock can tell it, so that no amount is lost; zero, a bolus, if it cannot."""
    return np.where(duration > 2.0**-40 * np.abs(time), (time + duration) - time, 0.0)


def _stops(batch: Batch, breaks: Array | None) -> _Stops:
    outputs = _Stops(batch.times, [(OUTPUT, i) for i in range(len(batch.times))])
    parts = []
    if batch.events and batch.event_numbers is not None:
        time, _, duration = batch.event_numbers.transpose(1, 0, 2)
        duration = _duration(time, duration)
        infusions = np.flatnonzero((duration > 0).any(axis=1)).tolist()
        ends = np.where(duration > 0, time + duration, np.inf)[infusions]
        kinds = [(DOSE if event.kind == "dose" else RESET, i) for i, event in enumerate(batch.events)]
        parts = [_Stops(time, kinds), _Stops(ends, [(INFUSION_END, i) for i in infusions])]
    parts.insert(len(parts) if batch.after_events else 0, outputs)
    if breaks is not None and len(breaks):
        parts.append(_Stops(np.where(breaks > batch.t0, breaks, np.inf), [(BREAK, 0)] * len(breaks)))
    time = np.vstack([part.time for part in parts]) if len(parts) > 1 else batch.times
    return _Stops(time, [what for part in parts for what in part.what])


class _Plan(NamedTuple):
    """The way through the stops for draws that meet their events and breaks in one order.

    Outputs may fall anywhere among those, or a change point that is a parameter would split the
    draws into as many groups as there are outputs. A last axis of one holds for all draws.
    """

    rows: Array | slice
    outputs: Array  # (output, draw): their numbers, in order of time
    what: list[tuple[int, int]]  # the other stops
    time: Array  # (stop, draw)
    before: Array  # (stop, draw): how many outputs come before it


def _plans(stops: _Stops) -> Iterator[_Plan]:
    time = stops.time[:, :1] if (stops.time == stops.time[:, :1]).all() else stops.time
    kinds, numbers = np.array(stops.what, dtype=int).reshape(-1, 2).T
    order = np.argsort(time.T, axis=1, kind="stable")
    is_output = kinds[order] == OUTPUT
    outputs, others, before = (
        chosen.reshape(len(order), -1).T
        for chosen in (numbers[order[is_output]], order[~is_output], is_output.cumsum(axis=1)[~is_output])
    )
    time = np.take_along_axis(time, others, axis=0)
    for rows in alike(np.where(kinds[others] == BREAK, -1, others)):
        what = [stops.what[i] for i in others[:, rows][:, 0]]
        yield _Plan(rows, outputs[:, rows], what, time[:, rows], before[:, rows])


def integrate(batch: Batch, stepper: Callable[[Batch], Stepper], name: str, breaks: Array | None) -> Solution:
    """Solve `batch`, restarting at its events and at `breaks` (break, draw)."""
    n, plans = len(batch), list(_plans(_stops(batch, breaks))) if len(batch.times) else []
    if len(plans) == 1:
        solution = _follow(batch, stepper, plans[0])
    else:
        solution = Solution(np.empty((len(batch.times), len(batch.y0), n)), np.full(n, np.nan), np.zeros(n))
        for plan in plans:
            solution.fill(plan.rows, _follow(batch.take(plan.rows), stepper, plan))
    if finished := int(n - solution.failed.sum()):
        solution.methods[name] = finished
    return solution


def _follow(batch: Batch, stepper: Callable[[Batch], Stepper], plan: _Plan) -> Solution:
    running = stepper(batch)
    if (np.diff(plan.outputs, axis=0) > 0).all():
        y = _run(batch, running, plan, batch.times)
    else:
        y = _run(batch, running, plan, np.take_along_axis(batch.times, plan.outputs, axis=0))
        y = np.take_along_axis(y, np.argsort(plan.outputs, axis=0)[:, None], axis=0)
    return Solution(y, running.stopped, running.work)


def _advance(stepper: Stepper, t: Array, y: Array, stops: Array, rate: Array | None) -> Array:
    if (stops[-1] > t).any():
        states = stepper.advance(t, y, stops, rate)
    else:
        states = np.repeat(y[None], len(stops), axis=0)
    if not np.isfinite(states[-1]).all():
        # Solvers that cannot tell where they stopped: the last stop that they reached.
        good: Any = np.isfinite(states).all(axis=1)
        new = ~good[-1] & np.isnan(stepper.stopped)
        stepper.stopped[new] = np.where(good, stops, t).max(axis=0)[new]
    return states


def _run(batch: Batch, stepper: Stepper, plan: _Plan, times: Array) -> Array:
    """The states at the sorted `times`."""
    t, y = batch.t0, batch.y0
    if not plan.what or plan.before[0].min() == len(times):
        return _advance(stepper, t, y, times, None)
    infusing: dict[int, Array] = {}
    result = np.empty((len(times), *y.shape))
    done = np.zeros(1, dtype=int)
    finish = (BREAK, 0), times[-1], done + len(times)
    for (kind, number), time, due in [*zip(plan.what, plan.time, plan.before, strict=True), finish]:
        first, last, end = done.min(), due.max(), np.minimum(time, times[-1])
        if first == len(times):
            break
        # An output that a draw does not have in this stretch becomes a stop of no length.
        stops = np.minimum(np.maximum(times[first:last], t), end)
        if first == last or (stops[-1] < end).any():
            stops = np.vstack([stops, end])
        states = _advance(stepper, t, y, stops, _rate(batch, infusing))
        np.copyto(
            result[first:last], states[: last - first], where=np.arange(first, last)[:, None, None] >= done
        )
        t, y, done = end, states[-1].copy(), due
        if kind in (DOSE, RESET) and batch.event_numbers is not None:
            start, size, duration = batch.event_numbers[number]
            state, duration = batch.events[number].state, _duration(start, duration)
            y[state] = size if kind == RESET else y[state] + np.where(duration > 0, 0.0, size)
            if (duration > 0).any():
                infusing[number] = np.divide(size, duration, out=np.zeros(len(t)), where=duration > 0)
        elif kind == INFUSION_END:
            infusing.pop(number, None)
    return result


def _rate(batch: Batch, infusing: dict[int, Array]) -> Array | None:
    """Summed afresh, as subtracting a finished infusion would leave a trickle of rounding."""
    if not infusing:
        return None
    rate = np.zeros(batch.y0.shape)
    for number, flow in infusing.items():
        rate[batch.events[number].state] += flow
    return rate
