"""Run a solver of the catalogue, as the sampler did."""

from collections.abc import Callable

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.solvers import catalogue, cvode
from odecheck.solvers.batch import Batch, Solution
from odecheck.solvers.fixed_step import FixedStep
from odecheck.solvers.one_by_one import Control
from odecheck.solvers.python_solvers import PythonSolver, odes_cvode
from odecheck.solvers.setting import Solver
from odecheck.solvers.stan_replay import StanReplay
from odecheck.solvers.system import System
from odecheck.solvers.timeline import Stepper, integrate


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


def adaptive(system: System, name: str, control: Control, sensitivities: bool) -> Callable[[Batch], Stepper]:
    if _engine(name) == "stan":
        return lambda batch: StanReplay(batch, system, name, control, sensitivities)
    kind = cvode.Cvode if _engine(name) == "cvode" else PythonSolver
    return lambda batch: kind(batch, system, name, control)


def fixed_step(system: System, batch: Batch, solver: Solver, breaks: Array | None) -> Solution:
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
        return fixed_step(system, batch, solver, None)
    assert solver.rtol is not None and solver.atol is not None
    # The limit that the sampler ran under only ever rejected draws, and these were accepted.
    control = Control(solver.rtol, solver.atol, max_steps=max(solver.max_steps or 0, limits.STEPS // 10))
    return integrate(batch, adaptive(system, solver.name, control, sensitivities), solver.name, None)
