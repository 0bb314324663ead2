"""One Runge-Kutta step, for many draws at once."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.compiled.scalar import scalar_rhs
from odecheck.solvers.system import System
from odecheck.solvers.tableaus import Tableau

Slope = Callable[[Array, Array], Array]  # (draw,) and (state, draw) to (state, draw)
Tolerances = tuple[float, Array | float]  # relative, and absolute as a column

CONVERGED = 0.01
ITERATIONS, HASTY = 20, 2  # under a step size controller, diffrax shortens a step that needs more


def slope_of(system: System, args: Array, rate: Array | None, compiled: bool) -> Slope:
    program = system.program if compiled else None
    if program is None:
        functions = [system.bind(own) for own in args.T]
    else:
        rhs, args = scalar_rhs(program.code, system.n_states, system.n_args), np.ascontiguousarray(args)

    def slope(t: Array, y: Array) -> Array:
        if program is None:
            found = np.transpose([f(t[i], y[:, i]) for i, f in enumerate(functions)])
        else:
            found = rhs.slopes(t, y, args, program.consts)
        return found if rate is None else found + rate

    return slope


def combine(weights: Array, slopes: list[Array]) -> Array:
    total = np.zeros(slopes[0].shape)
    for weight, slope in zip(weights.tolist(), slopes, strict=True):
        if weight:
            total += weight * slope
    return total


class Step(NamedTuple):
    y: Array
    slopes: list[Array]
    solved: Array  # (draw,): whether the implicit stages converged


def step(
    method: Tableau,
    slope: Slope,
    t: Array,
    y: Array,
    h: Array,
    first: Array | None = None,
    tolerances: Tolerances | None = None,
) -> Step:
    """`first` is the slope at the start, if it is known. `tolerances` are a controller's."""
    slopes, solved = [slope(t, y) if first is None else first], np.ones(len(t), dtype=bool)
    own = h * method.diagonal
    for i, weights in enumerate(method.a):
        time, start = t + round(weights.sum() + method.diagonal, 14) * h, y + h * combine(weights, slopes)
        if not method.diagonal:
            slopes.append(slope(time, start))
            continue
        guess = combine(method.predictor[i], slopes)
        if i == 0:
            inverse = _inverse(slope, time, start + own * guess, own)
        found, converged = _chord(slope, time, start, own, guess, inverse, tolerances)
        slopes.append(found)
        solved &= converged
    return Step(y + h * combine(method.b, slopes), slopes, solved)


def _inverse(slope: Slope, t: Array, y: Array, own: Array) -> Array:
    """Of I - own J, (draw, state, state), with the Jacobian by central differences."""
    deltas = 1e-6 * np.maximum(np.abs(y), 1e-3 * np.abs(y).max(axis=0) + 1e-100)
    moves = np.eye(len(y))[..., None] * deltas
    columns = [(slope(t, y + move) - slope(t, y - move)) / (2 * move.sum(axis=0)) for move in moves]
    matrix = np.eye(len(y)) - np.transpose(own * np.array(columns))
    matrix[~np.isfinite(matrix).all(axis=(1, 2))] = np.eye(len(y))
    matrix[np.linalg.det(matrix) == 0] = np.eye(len(y))
    return np.linalg.inv(matrix)


def _chord(
    slope: Slope,
    t: Array,
    start: Array,
    own: Array,
    guess: Array,
    inverse: Array,
    tolerances: Tolerances | None,
) -> tuple[Array, Array]:
    """Solve k = slope(t, start + own k). Where the iteration stops is part of the solver's error."""
    rtol, atol = tolerances or (1e-10, 1e-12)
    going, converged = np.ones(len(t), dtype=bool), np.zeros(len(t), dtype=bool)
    size = np.full(len(t), np.inf)
    for iteration in range(HASTY if tolerances else ITERATIONS):
        change = np.einsum("dij,jd->id", inverse, slope(t, start + own * guess) - guess)
        guess = np.where(going, guess + change, guess)
        before, size = size, np.abs(change / (atol + rtol * np.abs(guess))).max(axis=0)
        if iteration:
            rate = size / before
            left = size * rate / (1 - rate)
            converged |= going & ((size < 1e-13) | ((left > 0) & (left < CONVERGED)))
            going &= ~converged & (rate <= 2)
            if not going.any():
                break
    return guess, converged
