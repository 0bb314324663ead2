"""Run a solver of the catalogue, as the sampler did."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.solvers import catalogue, cvode
from odecheck.solvers.batch import Batch, Solution
from odecheck.solvers.compiled.rodas import suits
from odecheck.solvers.fixed_step import FixedStep
from odecheck.solvers.marching import Marching
from odecheck.solvers.one_by_one import Control
from odecheck.solvers.python_solvers import PythonSolver, odes_cvode
from odecheck.solvers.setting import Solver
from odecheck.solvers.stan_replay import Coupling, StanReplay
from odecheck.solvers.system import System
from odecheck.solvers.tableaus import tableau
from odecheck.solvers.timeline import Stepper, integrate

MOST_STEPS = limits.STEPS // 10  # of a replay
AS_WRITTEN = Coupling()


def _engine(method: str) -> str | None:
    """The reference has methods of its own, which no fit names."""
    return next((row.engine for row in catalogue.ROWS if row.name == method), None)


def is_fixed_step(method: str) -> bool:
    return _engine(method) == "tableau"


def obstacle(system: System, name: str) -> str | None:
    """Why the solver `name` cannot run this system here."""
    engine = _engine(name)
    if name == "rodas5p":
        suited = system.program is not None and suits(system.program, system.n_states)
        return None if suited else "it takes only a traced right-hand side that is small or sparse"
    if engine is None and name not in ("auto", "taylor", "dop853"):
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


def adaptive(
    system: System, name: str, control: Control, sensitivities: bool, coupling: Coupling = AS_WRITTEN
) -> Callable[[Batch], Stepper]:
    if _engine(name) == "stan":
        return lambda batch: StanReplay(batch, system, name, control, coupling if sensitivities else None)
    kind = cvode.Cvode if _engine(name) == "cvode" else PythonSolver
    return lambda batch: kind(batch, system, name, control)


def why_no_replay(system: System, solver: Solver) -> str | None:
    """Why a run of a setting here would not be the one that its library makes."""
    if _engine(solver.name) == "marching" and tableau(solver.name).diagonal and not solver.fixed:
        return f"the steps of {solver.name} turn on the last digits of its iterations"
    return why_no_run(system, solver)


def why_no_run(system: System, solver: Solver) -> str | None:
    if _engine(solver.name) == "marching" and not solver.fixed:
        if solver.rtol is None:
            return f"{solver.name} cannot be replayed without its tolerances or its step"
        if not len(tableau(solver.name).error):
            return f"{solver.name} has no error estimate, and cannot be replayed at a tolerance"
    return obstacle(system, solver.name)


def _by_tableau(
    system: System, batch: Batch, name: str, breaks: Array | None, stepper: Callable[[Batch, bool], Stepper]
) -> Solution:
    solution = integrate(batch, lambda b: stepper(b, True), name, breaks)
    # NaN may only mean a branch that the trace did not follow. A real blow-up is not worth repeating.
    rows = np.flatnonzero(solution.failed)
    if len(rows) and system.program is not None and np.isnan(system.program.consts).any():
        own = None if breaks is None else breaks[:, rows]
        solution.fill(rows, integrate(batch.take(rows), lambda b: stepper(b, False), name, own))
    return solution


def fixed_step(system: System, batch: Batch, solver: Solver, breaks: Array | None) -> Solution:
    """`breaks` is None in a replay."""
    span = float((batch.end - batch.t0).max())
    steps = span / solver.step_size if solver.step_size else (solver.steps or 1) * len(batch.times)
    if steps > limits.STEPS:
        raise InputError(
            f"{solver} takes {steps:.3g} steps in one solve; the limit is {limits.STEPS}. "
            "Check --steps or --step-size against the unit of time."
        )
    by_diffrax = _engine(solver.name) == "marching" and solver.step_size and solver.grid is None

    def stepper(part: Batch, compiled: bool) -> Stepper:
        if by_diffrax or solver.grid == "regular":
            return Marching(part, system, solver, compiled, 2 * limits.STEPS)
        return FixedStep(part, system, solver, compiled, breaks is not None)

    return _by_tableau(system, batch, solver.name, batch.times if solver.restarts else breaks, stepper)


def step_limit(solver: Solver) -> int | None:
    """The limit that `solver` ran under, if it is low enough to be met and its meaning is known."""
    row = catalogue.row(solver.name)
    limit = (solver.max_steps if "max_steps" in row.options else None) or row.step_limit
    return limit if limit and limit < MOST_STEPS and row.engine and not solver.fixed else None


def replay(
    system: System,
    batch: Batch,
    solver: Solver,
    *,
    sensitivities: bool = True,
    coupling: Coupling = AS_WRITTEN,
    limit: int | None = None,
) -> Solution:
    """Solve as `solver` does in a sampler: it restarts at events, and knows of no breakpoint.

    It fails at a step `limit`, as its library counts steps.
    """
    if solver.t_end:
        solver = replace(solver, t_end=system.direction * solver.t_end)
    if solver.fixed:
        return fixed_step(system, batch, solver, None)
    assert solver.rtol is not None
    name, breaks = solver.name, batch.times if solver.restarts else None
    most = limit or min(max(solver.max_steps or 0, MOST_STEPS), limits.STEPS)
    if _engine(name) == "marching":
        return _by_tableau(
            system, batch, name, breaks, lambda b, fast: Marching(b, system, solver, fast, most)
        )
    atol = np.array(solver.atol) if isinstance(solver.atol, tuple) else solver.atol
    control = Control(solver.rtol, atol, solver.max_step or np.inf, most, replayed=solver)
    return integrate(batch, adaptive(system, name, control, sensitivities, coupling), name, breaks)
