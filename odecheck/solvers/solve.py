"""The two ways to solve: as the sampler did, and accurately."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.solvers import catalogue, cvode
from odecheck.solvers.batch import Batch, Solution
from odecheck.solvers.compiled.dop853 import Dop853
from odecheck.solvers.fixed_step import FixedStep
from odecheck.solvers.one_by_one import Control
from odecheck.solvers.python_solvers import PythonSolver, odes_cvode
from odecheck.solvers.setting import Solver
from odecheck.solvers.stan_replay import StanReplay
from odecheck.solvers.system import System
from odecheck.solvers.timeline import Stepper, integrate

LSODA = "scipy:LSODA"


def _engine(method: str) -> str | None:
    """The reference has methods of its own, which no fit names."""
    return next((row.engine for row in catalogue.ROWS if row.name == method), None)


def is_fixed_step(method: str) -> bool:
    return _engine(method) == "tableau"


def obstacle(system: System, name: str) -> str | None:
    """Why the solver `name` cannot run this system here."""
    engine = _engine(name)
    if engine is None and name not in ("auto", "dop853"):
        return f"{name} cannot be replayed"
    if engine == "stan" and system.program is None:
        return f"Stan can only run a right-hand side that was traced ({system.untraced})"
    if engine == "cvode" and cvode.unavailable():
        return f"CVODE is unavailable ({cvode.unavailable()})"
    if name == "odes:bdf":
        try:
            odes_cvode()
        except InputError as error:
            return str(error).rstrip(".")
    return None


def _adaptive(system: System, name: str, control: Control, sensitivities: bool) -> Callable[[Batch], Stepper]:
    if _engine(name) == "stan":
        return lambda batch: StanReplay(batch, system, name, control, sensitivities)
    kind = cvode.Cvode if _engine(name) == "cvode" else PythonSolver
    return lambda batch: kind(batch, system, name, control)


def _fixed_step(system: System, batch: Batch, solver: Solver, breaks: Array | None) -> Solution:
    """`breaks` is None in a replay."""

    def run(part: Batch, at: Array | None, compiled: bool) -> Solution:
        return integrate(
            part, lambda b: FixedStep(b, system, solver, compiled, at is not None), solver.name, at
        )

    solution = run(batch, breaks, compiled=True)
    # NaN may only mean a branch that the trace did not follow. A real blow-up is not worth repeating.
    rows = np.flatnonzero(solution.failed)
    if len(rows) and system.program is not None and np.isnan(system.program.consts).any():
        solution.fill(
            rows, run(batch.take(rows), None if breaks is None else breaks[:, rows], compiled=False)
        )
    return solution


def replay(system: System, batch: Batch, solver: Solver, *, sensitivities: bool = True) -> Solution:
    """Solve as `solver` does in a sampler: it restarts at events, and knows of no breakpoint."""
    if is_fixed_step(solver.name):
        return _fixed_step(system, batch, solver, None)
    assert solver.rtol is not None and solver.atol is not None
    # The limit that the sampler ran under only ever rejected draws, and these were accepted.
    control = Control(solver.rtol, solver.atol, max_steps=max(solver.max_steps or 0, limits.STEPS // 10))
    return integrate(batch, _adaptive(system, solver.name, control, sensitivities), solver.name, None)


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
            return _fixed_step(system, batch, Solver(self.method, steps=int(accuracy)), breaks)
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
        return integrate(batch, _adaptive(system, method, control, False), method, breaks)
