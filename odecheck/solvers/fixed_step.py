"""Euler, midpoint and RK4, as people write them in a model."""

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.solvers import catalogue
from odecheck.solvers.batch import Batch
from odecheck.solvers.compiled.scalar import scalar_rhs
from odecheck.solvers.setting import Solver
from odecheck.solvers.system import System
from odecheck.solvers.timeline import Stepper, inside


class FixedStep(Stepper):
    def __init__(self, batch: Batch, system: System, solver: Solver, compiled: bool, reference: bool) -> None:
        super().__init__(batch)
        self._reference = reference
        tableau = catalogue.row(solver.name).tableau
        assert tableau is not None
        self._solver, self._tableau = solver, tableau
        self._args = np.ascontiguousarray(batch.args)
        self._program = system.program if compiled else None
        if self._program is None:
            self._functions = [system.bind(args) for args in batch.args.T]
        else:
            self._compiled = scalar_rhs(self._program.code, system.n_states, system.n_args)
        span = float((batch.end - batch.t0).max())
        steps = span / solver.step_size if solver.step_size else (solver.steps or 1) * len(batch.times)
        if steps > limits.STEPS:
            raise InputError(
                f"{solver} takes {steps:.3g} steps in one solve; the limit is {limits.STEPS}. "
                "Check --steps or --step-size against the unit of time."
            )

    def _slope(self, t: Array, y: Array, rate: Array | None) -> Array:
        if self._reference:
            t = np.clip(t, *self._window)
        if self._program is None:
            slope = np.transpose([f(t[i], y[:, i]) for i, f in enumerate(self._functions)])
        else:
            slope = self._compiled.slopes(t, y, self._args, self._program.consts)
        return slope if rate is None else slope + rate

    def advance(self, t: Array, y: Array, stops: Array, rate: Array | None) -> Array:
        out = np.empty((len(stops), *y.shape))
        size, self._window = self._solver.step_size, inside(t, stops[-1])
        with np.errstate(all="ignore"):
            for k, end in enumerate(stops):
                span = end - t
                # A span that is a whole number of steps but for rounding gets no extra step.
                steps = np.ceil(span / size - 1e-9) if size else (span > 0) * (self._solver.steps or 1)
                full = np.full(len(t), size) if size else span / (self._solver.steps or 1)
                for j in range(int(steps.max())):
                    h = np.where(j == steps - 1, end - t, full) if size else full
                    y = np.where(j < steps, self._step(t, y, h, rate), y)
                    t = t + h
                self.work += steps * len(self._tableau.nodes)
                t, out[k] = end, y
        return out

    def _step(self, t: Array, y: Array, h: Array, rate: Array | None) -> Array:
        slope, total = y, np.zeros(y.shape)
        for node, weight in zip(*self._tableau, strict=True):
            slope = self._slope(t + node * h, y + node * h * slope if node else y, rate)
            if weight:
                total += weight * slope
        return y + h * total
