"""Fixed steps that land on every output time, as people write them in a model."""

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.batch import Batch
from odecheck.solvers.runge_kutta import slope_of, step
from odecheck.solvers.setting import Solver
from odecheck.solvers.system import System
from odecheck.solvers.tableaus import tableau
from odecheck.solvers.timeline import Stepper, inside


class FixedStep(Stepper):
    def __init__(self, batch: Batch, system: System, solver: Solver, compiled: bool, reference: bool) -> None:
        super().__init__(batch)
        self._system, self._solver, self._compiled, self._reference = system, solver, compiled, reference

    def advance(self, t: Array, y: Array, stops: Array, rate: Array | None) -> Array:
        solver, out = self._solver, np.empty((len(stops), *y.shape))
        method, size, window = tableau(solver.name), solver.step_size, inside(t, stops[-1])
        plain = slope_of(self._system, self.batch.args, rate, self._compiled)
        slope = (lambda t, y: plain(np.clip(t, *window), y)) if self._reference else plain
        shortened = size if solver.grid != "equal" else None
        with np.errstate(all="ignore"):
            for k, end in enumerate(stops):
                span = end - t
                # A span that is a whole number of steps but for rounding gets no extra step.
                steps = np.ceil(span / size - 1e-9) if size else (span > 0) * (solver.steps or 1)
                equal = span / np.maximum(steps, 1)
                for j in range(int(steps.max())):
                    h = np.where(j == steps - 1, end - t, shortened) if shortened else equal
                    y = np.where(j < steps, step(method, slope, t, y, h).y, y)
                    t = t + h
                self.work += steps * len(method.b)
                t, out[k] = end, y
        return out
