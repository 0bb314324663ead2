"""An `Approximation`, bound to a fit: the user's own numerics, draw by draw."""

from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np

from odecheck.arrays import Array, Draws, count
from odecheck.errors import InputError
from odecheck.models.declared import Approximation
from odecheck.models.draw import Draw, Pilot, draw_at
from odecheck.models.ode_target import flat_terms
from odecheck.models.target import Evaluation, Target, array_series
from odecheck.models.user_code import calling
from odecheck.solver import Solver


class ApproximationTarget(Target):
    kind = "approximation"
    accuracy_name = "accuracy"
    reference = "evaluate"

    def __init__(self, model: Approximation, pilot: Pilot) -> None:
        self._model, self.notes, self.details = model, [], {}
        self.description = f"evaluate(p, {model.used})"
        shapes = {
            self._one(draw_at(pilot, row), model.used)[0].shape for row in range(min(4, len(pilot.rows)))
        }
        shape = shapes.pop()
        self.size = int(np.prod(shape))
        self.series = array_series("quantities", np.arange(self.size).reshape(shape))
        self.parameters, self.variables = pilot.used(), pilot.with_spares()
        self._settings = {self._as_solver(a): a for a in (model.used, *model.ladder)}
        self.solver = self._as_solver(model.used)

    def _as_solver(self, accuracy: Any) -> Solver:
        if isinstance(accuracy, Solver):
            return accuracy
        if isinstance(accuracy, Real) and accuracy > 0:  # type: ignore[operator]
            return Solver("other", **{"steps" if isinstance(accuracy, Integral) else "tol": accuracy})  # type: ignore[arg-type]
        return Solver("other")

    def _one(self, p: Draw, accuracy: Any) -> tuple[Array, Array]:
        with calling("`evaluate`"):
            result = self._model.evaluate(p, accuracy)
        if not isinstance(result, tuple | list) or len(result) != 2:
            raise InputError("`evaluate(p, accuracy)` must return a pair: (quantities, log density).")
        quantities = list(result[0].values()) if isinstance(result[0], dict) else result[0]
        empty = quantities is None or (isinstance(quantities, list | tuple) and not quantities)
        shape, values = ((0,), np.empty(0)) if empty else flat_terms("evaluate", quantities)
        return values.reshape(shape), flat_terms("evaluate", result[1])[1]

    def accuracies(self) -> Sequence[Any]:
        return self._model.ladder

    def accurate(self, draws: Draws, accuracy: Any) -> Evaluation:
        values, terms = zip(
            *(self._one(draw_at(draws, row), accuracy) for row in range(count(draws))), strict=True
        )
        if any(value.size != self.size for value in values):
            raise InputError("`evaluate` must return as many quantities for every draw and accuracy.")
        flat = np.reshape(values, (len(values), self.size)).T
        failed = ~np.asarray(np.isfinite(flat).all(axis=0))
        pointwise = np.transpose(terms) if len({len(t) for t in terms}) == 1 else None
        with np.errstate(invalid="ignore"):
            return Evaluation(np.where(failed, np.nan, [t.sum() for t in terms]), flat, failed, pointwise)

    def as_sampled(self, draws: Draws, solver: Solver | None = None) -> Evaluation:
        return self.accurate(draws, self._model.used if solver is None else self._settings[solver])

    def candidates(self) -> list[list[Solver]]:
        return [list(self._settings)]
