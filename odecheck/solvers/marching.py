"""Steps that pass the output times by, and are interpolated: as in diffrax and JAX's `odeint`."""

from dataclasses import dataclass

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.batch import Batch
from odecheck.solvers.runge_kutta import Slope, Step, combine, slope_of, step
from odecheck.solvers.setting import Solver
from odecheck.solvers.system import System
from odecheck.solvers.tableaus import tableau
from odecheck.solvers.timeline import Stepper, moved_on

SAFETY, SHRINK, GROW = 0.9, 0.2, 10.0


@dataclass
class _Front:
    """Where the draws that are still on their way have got to. Draws run along the last axis."""

    rows: Array
    start: Array
    end: Array  # no step goes past it
    t: Array
    y: Array
    slope: Array
    to: Array  # the end of the next step
    due: Array  # the next output
    tried: Array  # steps that count towards the limit
    errors: Array  # the last two that were accepted

    def take(self, kept: Array) -> "_Front":
        return _Front(**{name: values[..., kept] for name, values in vars(self).items()})


class Marching(Stepper):
    def __init__(self, batch: Batch, system: System, solver: Solver, compiled: bool, limit: int) -> None:
        super().__init__(batch)
        self._system, self._solver, self._compiled, self._limit = system, solver, compiled, limit
        self._method, self._jax = tableau(solver.name), solver.name == "jax:odeint"
        self._rtol, self._atol = solver.rtol or 1e-10, np.reshape(solver.atol or 1e-300, (-1, 1))

    def advance(self, t: Array, y: Array, stops: Array, rate: Array | None) -> Array:
        def slope_at(rows: Array) -> Slope:
            own = None if rate is None else rate[:, rows]
            return slope_of(self._system, self.batch.args[:, rows], own, self._compiled)

        moved = moved_on(t, stops)
        out, n = np.where(moved[:, None], np.nan, y), len(t)
        end = np.full(n, np.inf) if self._jax else self._solver.end_of(stops[-1], self.batch.end)
        ahead = np.vstack([stops, np.full(n, np.inf)])
        with np.errstate(all="ignore"):
            slope = slope_at(rows := np.arange(n))
            first = slope(t, y)
            to = np.minimum(t + self._first_step(slope, t, y, first), end)
            at = _Front(rows, t, end, t, y, first, to, (~moved).sum(axis=0), np.zeros(n), np.ones((2, n)))
            while True:
                unfinished = at.due < len(stops)
                going = unfinished & (at.tried < self._limit) & (at.to > at.t) & np.isfinite(at.y).all(axis=0)
                if not going.all():
                    self.stopped[at.rows[unfinished & ~going]] = at.t[unfinished & ~going]
                    if not going.any():
                        return out
                    at = at.take(going)
                    slope = slope_at(at.rows)
                self._try_step(slope, at, ahead, out)

    def _try_step(self, slope: Slope, at: _Front, stops: Array, out: Array) -> None:
        method, h = self._method, at.to - at.t
        known = at.slope if method.reuses_last else None
        found = step(
            method, slope, at.t, at.y, h, known, None if self._solver.fixed else (self._rtol, self._atol)
        )
        self.work[at.rows] += len(method.b) - method.reuses_last
        at.tried = at.tried + 1
        kept, to = self._on_grid(at) if self._solver.step_size else self._adapted(at, found)
        while len(i := np.flatnonzero(kept & (stops[at.due, at.rows] <= at.to))):
            fraction = (stops[at.due[i], at.rows[i]] - at.t[i]) / h[i]
            weights = method.dense.T @ fraction ** np.arange(1, len(method.dense) + 1)[:, None]
            change = np.einsum("kd,ksd->sd", weights, np.array(found.slopes)[..., i])
            out[at.due[i], :, at.rows[i]] = (at.y[:, i] + h[i] * change).T
            at.due[i] += 1
            if self._jax:  # its limit is for each output
                at.tried[i] = 0
        at.t, at.y = np.where(kept, at.to, at.t), np.where(kept, found.y, at.y)
        at.slope = np.where(kept, found.slopes[-1], at.slope)
        past = to > at.end - 100 * np.spacing(np.abs(at.end))
        at.to = np.where(past, np.where(kept, at.end, (at.t + at.end) / 2), to)

    def _first_step(self, slope: Slope, t: Array, y: Array, first: Array) -> Array:
        """Hairer, Nørsett and Wanner's rule (Solving ODEs I, section II.4), unless it is given."""
        solver = self._solver
        if given := solver.step_size or solver.first_step:
            return np.full(len(t), min(given, solver.max_step or np.inf))

        def size(values: Array) -> Array:
            norm = np.linalg.norm(values / (self._atol + self._rtol * np.abs(y)), axis=0)
            return np.asarray(norm if self._jax else norm / np.sqrt(len(y)))

        of_state, of_slope = size(y), size(first)
        trial = np.where((of_state < 1e-5) | (of_slope < 1e-5), 1e-6, 0.01 * of_state / of_slope)
        most = np.maximum(of_slope, size(slope(t + trial, y + trial * first) - first) / trial)
        h = np.where(most <= 1e-15, np.maximum(1e-6, trial / 1000), (0.01 / most) ** (1 / self._method.order))
        return np.minimum(np.minimum(100 * trial, h), solver.max_step or np.inf)

    def _on_grid(self, at: _Front) -> tuple[Array, Array]:
        size, kept = self._solver.step_size or 0.0, np.ones(len(at.t), dtype=bool)
        if self._solver.grid == "regular":
            return kept, at.to + size
        # diffrax takes one step of dt0, and then keeps to an even grid that ends at t1.
        steps = np.ceil((at.end - at.start) / np.nextafter(size, np.inf))
        return kept, at.start + (at.end - at.start) * ((at.tried + 1) / steps)

    def _adapted(self, at: _Front, found: Step) -> tuple[Array, Array]:
        """Whether to keep the step, and the end of the next."""
        method, h = self._method, at.to - at.t
        scale = self._atol + self._rtol * np.fmax(np.abs(at.y), np.abs(found.y))
        error = np.sqrt(np.mean((h * combine(method.error, found.slopes) / scale) ** 2, axis=0))
        if not self._jax:  # which gives up at a NaN
            error[np.isnan(error) | ~found.solved] = np.inf
        kept = error < 1
        p, i, d = np.divide(self._solver.pid or (0, 1, 0), method.order)
        factor = SAFETY * error ** -(p + i + d) * at.errors[0] ** (p + 2 * d) * at.errors[1] ** -d
        most = GROW if self._jax else np.where(kept, GROW, SAFETY)
        h = np.minimum(
            h * np.clip(factor, np.where(kept, 1.0, SHRINK), most), self._solver.max_step or np.inf
        )
        at.errors = np.where(kept, [np.where(error == 0, 1.0, error), at.errors[0]], at.errors)
        return kept, np.where(kept, at.to, at.t) + h
