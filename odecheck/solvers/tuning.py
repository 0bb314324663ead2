"""Fit the reference to one system from a few draws: scales, stiffness and a step limit."""

from dataclasses import replace

import numpy as np

from odecheck.arrays import Array
from odecheck.solver import FIXED_STEP
from odecheck.solvers.batch import Batch, Solution
from odecheck.solvers.solve import LSODA, Reference
from odecheck.solvers.system import System

TOLERANCE = 1e-8
# Step limits, as the least number of steps over the whole span.
DIVISIONS = (0, 250, 2000)
FINEST = 10_000  # only for checking the others


def tune(system: System, batch: Batch, method: str) -> Reference:
    if method in FIXED_STEP:
        return Reference(method)
    if system.program is None or method not in ("auto", "dop853"):
        batch = batch.take(slice(None, None, max(1, len(batch) // 3)))
    span = float((batch.end - batch.t0).max()) or 1.0
    limits = [span / d if d else np.inf for d in DIVISIONS[system.program is None :]]
    reference = _scale(system, batch, Reference(method, max_step=limits[0]))
    if not system.uses_time and system.located:
        return reference
    # Whatever the tolerance, a long step can pass over a narrow pulse that no switch marks.
    few = batch if reference.methods(system)[0] == "dop853" else batch.take(slice(3))
    truth = replace(reference, max_step=span / FINEST).solve(system, few, TOLERANCE)
    for limit in limits:
        trial = replace(reference, max_step=limit)
        if _close(trial.solve(system, few, TOLERANCE), truth):
            break
    return trial if trial.max_step == reference.max_step else _scale(system, batch, trial)


def _close(a: Solution, b: Solution) -> bool:
    size = np.nan_to_num(np.abs(b.y)).max(axis=0, initial=0.0)
    return not (np.abs(a.y - b.y) > 1e-4 * size).any()


def _sizes(batch: Batch, y: Array) -> tuple[Array, Array]:
    """The least and greatest size of each state that is not zero; NaN if it always is."""
    seen = np.abs(np.concatenate([batch.y0[None], y])).transpose(1, 0, 2).reshape(len(batch.y0), -1)
    seen = np.where((seen > 0) & np.isfinite(seen), seen, np.nan)
    smallest, largest = np.fmin.reduce(seen, axis=1), np.fmax.reduce(seen, axis=1)
    if batch.event_numbers is not None:
        for event, numbers in zip(batch.events, batch.event_numbers, strict=True):
            if size := np.abs(numbers[1]).max():
                largest[event.state] = np.fmax(largest[event.state], size)
    return np.fmin(smallest, largest), largest


def _scale(system: System, batch: Batch, reference: Reference) -> Reference:
    """Solve, take the scales from the result, and repeat until they hold."""
    if reference.largest is None:
        known = _sizes(batch, batch.y0[None])[1]
        guess = np.nan_to_num(known, nan=np.nan_to_num(np.fmin.reduce(known), nan=1.0))
        reference = replace(reference, smallest=guess, largest=guess)
    previous, failures = reference, len(batch)
    for _ in range(4):
        solution = reference.solve(system, batch, TOLERANCE)
        if solution.failed.sum() > failures:
            return previous  # a state that is only rounding noise cannot be resolved on its own scale
        failures = int(solution.failed.sum())
        explicit = solution.methods.get("dop853", 0)
        smallest, largest = _sizes(batch, solution.y)
        assert reference.smallest is not None and reference.largest is not None
        previous, reference = reference, replace(
            reference,
            smallest=np.where(np.isnan(smallest), reference.smallest, smallest),
            largest=np.where(np.isnan(largest), reference.largest, largest),
            stiff=reference.stiff or 2 * explicit < len(batch) - failures,
        )
        if (reference.atol(TOLERANCE, 0) >= 0.1 * previous.atol(TOLERANCE, 0)).all():
            break
    return reference


def independent(system: System, batch: Batch, reference: Reference) -> Reference:
    """Another library's solver, on the untraced Python, and with short steps where a pulse could hide."""
    method = "scipy:vode" if reference.methods(system)[0] in (LSODA, "scipy:odeint") else LSODA
    span = float((batch.end - batch.t0).max()) or 1.0
    return replace(reference, method=method, max_step=reference.max_step if system.located else span / FINEST)
