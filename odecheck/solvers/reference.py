"""Solve accurately, restarting at every known switch."""

from dataclasses import dataclass, replace

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.solvers import cvode
from odecheck.solvers.batch import Batch, Solution
from odecheck.solvers.compiled.dop853 import Dop853
from odecheck.solvers.one_by_one import Control
from odecheck.solvers.replay import adaptive, fixed_step, is_fixed_step
from odecheck.solvers.setting import Solver
from odecheck.solvers.system import System
from odecheck.solvers.timeline import integrate

LSODA = "scipy:LSODA"


def breakpoints(system: System, batch: Batch, *, centres: bool = False) -> Array:
    """Declared and located switch times, (switch, draw), padded with inf; and the `centres` of pulses."""
    parts = [np.empty((0, 1)) if batch.breakpoints is None else batch.breakpoints]
    if system.switches is not None:
        parts.append(system.switches.locate(batch.t0, batch.end, batch.args, centres))
    return np.vstack([np.broadcast_to(part, (len(part), len(batch))) for part in parts])


@dataclass(frozen=True, eq=False)
class Reference:
    """How one system is solved accurately. `tuning` fills it in from a few draws."""

    method: str = "auto"
    smallest: Array | None = None  # per state: the least size that it is seen at
    largest: Array | None = None
    max_step: float = np.inf
    stiff: bool = False

    def methods(self, system: System) -> list[str]:
        """What is tried on each draw, in order, until one finishes."""
        if self.method == "dop853":
            return ["dop853" if system.program is not None else "scipy:DOP853"]
        if self.method.startswith("cvode:") and cvode.unavailable():
            return [LSODA]
        if self.method != "auto":
            return [self.method]
        if system.program is None:
            return [LSODA]
        return ["cvode:bdf", LSODA] if self.stiff else ["dop853", "cvode:bdf", LSODA]

    def atol(self, tolerance: float, n_states: int) -> Array:
        """In each state's own unit. One that decays away is followed further at each rung, not for ever."""
        if self.smallest is None or self.largest is None:
            return np.full(n_states, tolerance)
        return tolerance * np.maximum(self.smallest, np.sqrt(tolerance) * self.largest)

    def solve(self, system: System, batch: Batch, accuracy: float) -> Solution:
        """`accuracy` is a tolerance, or for a fixed-step method the steps between outputs."""
        breaks = breakpoints(system, batch, centres=True)
        if is_fixed_step(self.method):
            return fixed_step(system, batch, Solver(self.method, steps=int(accuracy)), breaks)
        first, *others = self.methods(system)
        solution = self._run(first, system, batch, accuracy, breaks)
        for method in others:
            rows = np.flatnonzero(solution.failed)
            if len(rows) and not (method.startswith("cvode:") and cvode.unavailable()):
                solution.fill(rows, self._run(method, system, batch.take(rows), accuracy, breaks[:, rows]))
        return solution

    def _run(self, method: str, system: System, batch: Batch, tolerance: float, breaks: Array) -> Solution:
        atol = self.atol(tolerance, system.n_states)
        forced = float((batch.end - batch.t0).max()) / self.max_step
        if method == "dop853" and system.program is not None:
            stops = len(batch.times) + len(batch.events) + len(breaks)
            budget = limits.EXPLICIT_STEPS if self.method == "auto" else limits.STEPS
            settings = system.program, tolerance, atol, self.max_step, budget + 50 * stops + 2 * forced
            return integrate(batch, lambda b: Dop853(b, *settings), method, breaks)
        if method.startswith("cvode:") and cvode.unavailable():
            method = LSODA
        control = Control(max(tolerance, 3e-14), atol, self.max_step, reference=True)
        if not method.startswith("cvode:"):  # each step costs a call into Python
            control = replace(control, max_steps=limits.STEPS // 20 + int(2 * forced))
        return integrate(batch, adaptive(system, method, control, False), method, breaks)
