"""An ODE with its forward sensitivities as further states, which is what `pm.ode` solves."""

from collections.abc import Callable

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.compiled.scalar import scalar_rhs
from odecheck.solvers.system import System

NUDGE = 1e-5  # relative; central differences then err far less than any tolerance in use


def augmented(system: System, args: Array, y0: Array) -> tuple[Callable[[float, Array], Array], Array]:
    """The slope and the start of (y, dy/d(y0, args)), for a traced system."""
    program, n = system.program, len(y0)
    assert program is not None
    rhs, size = scalar_rhs(program.code, n, len(args)), n + len(args)
    directions = np.hstack([np.zeros((size, 1)), np.eye(size), -np.eye(size)])

    def slope(t: float, z: Array) -> Array:
        point = np.r_[np.maximum(np.abs(z[:n]), 1e-3 * np.abs(z[:n]).max()), np.abs(args)]
        nudges = NUDGE * np.where(point > 0, point, 1e-6)
        points = np.r_[z[:n], args][:, None] + nudges[:, None] * directions
        slopes = rhs.slopes(np.full(points.shape[1], t), points[:n], points[n:], program.consts)
        jacobian = np.nan_to_num((slopes[:, 1 : size + 1] - slopes[:, size + 1 :]) / (2 * nudges))
        change = jacobian[:, :n] @ z[n:].reshape(n, size)
        change[:, n:] += jacobian[:, n:]
        return np.r_[slopes[:, 0], change.ravel()]

    return slope, np.r_[y0, np.eye(n, size).ravel()]
