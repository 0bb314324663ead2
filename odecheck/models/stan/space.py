"""A Stan program's own unconstrained space."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from odecheck.arrays import Array, Draws
from odecheck.models.stan import structure
from odecheck.models.stan.parameters import Parameters
from odecheck.models.stan.program import Form, Program
from odecheck.solvers.stan_runtime import StanError

MOST_VALUES = 2**25  # that are computed again
# These columns, (column, draw), of a form of the program at an accuracy.
Solve = Callable[[Draws, Any, Form, Sequence[str]], Array]


class StanSpace:
    def __init__(self, program: Program, parameters: Parameters, solve: Solve) -> None:
        self._program, self._parameters, self._solve = program, parameters, solve
        self._model = program.with_ending(structure.only(program.tokens, "parameters"))
        self._places = program.places(self._model.columns)

    def points(self, draws: Draws) -> Array:
        return np.array(self._parameters.points(draws))

    def draws(self, points: Array) -> dict[str, Array]:
        rows = self._model.rows(points)
        return {name: rows[:, at] for name, at in self._places.items()}

    def log_prior(self, points: Array) -> Array:
        """The program's density is whole, but a draw forgets the length of a unit vector."""
        if "unit_vector" not in self._parameters.kinds.values():
            return np.zeros(len(points))
        own = np.array([self._model.gradient(point)[0] for point in points])
        return np.asarray(own - self._parameters.log_jacobian(self.draws(points)))

    def derived(self, points: Array, accuracy: Any) -> dict[str, Array]:
        """Transformed parameters, and generated quantities if stanli can run them."""
        program, draws = self._program, self.draws(points)
        forms: tuple[Form, ...] = ("whole", "density")
        for form in forms:
            try:
                columns = program.model(None, (), form).columns
                if len(columns) * len(points) > MOST_VALUES:
                    continue
                values = self._solve(draws, accuracy, form, columns)
            except (StanError, KeyError):  # the latter for a solver's own grid, whose size has changed
                continue
            places = program.places(columns)
            return {name: np.moveaxis(values[at], -1, 0) for name, at in places.items() if name not in draws}
        return {}
