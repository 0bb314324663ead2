"""One initial value problem for many draws, and its solution."""

from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import numpy as np

from odecheck.arrays import Array


class Event(NamedTuple):
    kind: Literal["dose", "reset"]
    state: int


class Steady(NamedTuple):
    """A steady state, which is still to be found and written into one event for each state."""

    first: int  # of those events
    state: int  # that is dosed


@dataclass(frozen=True, eq=False)
class Batch:
    t0: Array  # (draw,)
    y0: Array  # (state, draw)
    args: Array  # (argument, draw)
    times: Array  # (output, draw), in any order
    events: tuple[Event, ...] = ()
    event_numbers: Array | None = None  # (event, [time, amount or value, duration], draw)
    breakpoints: Array | None = None  # (breakpoint, draw)
    after_events: bool = False
    # Stan's steps depend on which inputs are parameters, which a few draws cannot tell.
    y0_varies: bool = True
    doses_vary: bool = False
    steady: tuple[Steady, ...] = ()
    steady_numbers: Array | None = None  # (steady state, [amount, duration, interval, lag], draw)

    def __len__(self) -> int:
        return len(self.t0)

    @property
    def end(self) -> Array:
        return np.maximum(self.t0, self.times.max(axis=0, initial=-np.inf))

    def probes(self) -> tuple[Array, Array, Array]:
        """Times, states and arguments to try a trace on, with states that start at zero moved off it."""
        rng, rows = np.random.default_rng(0), np.arange(64) % len(self)
        y0 = self.y0[:, rows]
        y = np.where(y0 == 0, np.abs(y0).max() or 1.0, y0) * rng.uniform(0.05, 1.2, y0.shape)
        return self.t0[rows] + rng.uniform(size=len(rows)) * (self.end - self.t0)[rows], y, self.args[:, rows]

    def take(self, rows: Array | slice) -> "Batch":
        arrays = {name: x[..., rows] for name, x in vars(self).items() if isinstance(x, np.ndarray)}
        return replace(self, **arrays)  # type: ignore[arg-type]


@dataclass(eq=False)
class Solution:
    y: Array  # (output, state, draw); NaN from where a solve failed
    stopped: Array  # (draw,): the time at which the solve failed, or NaN
    work: Array  # (draw,): evaluations of the right-hand side, or NaN if the solver does not tell
    methods: dict[str, int] = field(default_factory=dict)  # solves that each method finished

    @property
    def failed(self) -> Array:
        return ~np.isnan(self.stopped)

    def fill(self, rows: Array | slice, other: "Solution") -> None:
        self.y[..., rows], self.stopped[rows], self.work[rows] = other.y, other.stopped, other.work
        for method, solves in other.methods.items():
            self.methods[method] = self.methods.get(method, 0) + solves
