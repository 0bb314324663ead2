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


def _orders(time: Array) -> Iterator[tuple[Array | slice, Array]]:
    """Groups of draws that meet their stops in the same order."""
    if (time == time[:, :1]).all():
        yield slice(None), np.argsort(time[:, 0], kind="stable")
        return
    orders, group = np.unique(np.argsort(time, axis=0, kind="stable"), axis=1, return_inverse=True)
    for i, order in enumerate(orders.T):
        yield np.flatnonzero(group.ravel() == i), order


def integrate(batch: Batch, stepper: Callable[[Batch], Stepper], name: str, breaks: Array | None) -> Solution:
    """Solve `batch`, restarting at its events and at `breaks` (break, draw)."""
    n = len(batch)
    stops = _stops(batch, breaks)
    solution = Solution(np.empty((len(batch.times), len(batch.y0), n)), np.empty(n), np.empty(n))
    for rows, order in _orders(stops.time):
        what = [stops.what[i] for i in order]
        needed = max((i + 1 for i, (kind, _) in enumerate(what) if kind == OUTPUT), default=0)
        part = batch.take(rows)
        running = stepper(part)
        y = _run(part, running, stops.time[order[:needed]][:, rows], what[:needed])
        if isinstance(rows, slice):
            solution.y = y
        else:
            solution.y[..., rows] = y
        solution.stopped[rows], solution.work[rows] = running.stopped, running.work
    if finished := int(n - solution.failed.sum()):
        solution.methods[name] = finished
    return solution


def _run(batch: Batch, stepper: Stepper, time: Array, what: list[tuple[int, int]]) -> Array:
    t, y = batch.t0, batch.y0
    infusing: dict[int, Array] = {}
    result = np.empty((len(batch.times), *y.shape))
    first = 0
    for last, (kind, number) in enumerate(what):
        if kind == OUTPUT and last < len(what) - 1:
            continue
        stops = time[first : last + 1]
        if (stops[-1] > t).any():
            states = stepper.advance(t, y, stops, _rate(batch, infusing))
        else:
            states = np.broadcast_to(y, (len(stops), *y.shape))
        if not np.isfinite(states[-1]).all():
            # Solvers that cannot tell where they stopped: the last stop that they reached.
            good: Any = np.isfinite(states).all(axis=1)
            new = ~good[-1] & np.isnan(stepper.stopped)
            stepper.stopped[new] = np.where(good, stops, t).max(axis=0)[new]
        outputs = [slot for step, slot in what[first : last + 1] if step == OUTPUT]
        if len(outputs) == len(what) and outputs == sorted(outputs) and states.flags.writeable:
            return states
        result[outputs] = states[: len(outputs)]
        t, y, first = stops[-1], states[-1].copy(), last + 1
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
