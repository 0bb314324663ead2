"""A program's parameters, and a fit's draws of them as the points that Stan takes."""

from functools import cached_property
from typing import Any

import numpy as np

from odecheck.arrays import Array, Draws, count
from odecheck.errors import InputError
from odecheck.models.draw import Pilot
from odecheck.models.stan import brms, structure
from odecheck.models.stan.constraints import Bounds, unconstrain
from odecheck.models.stan.program import Program, layout
from odecheck.models.stan.tokens import split, written
from odecheck.models.stan.transforms import COLUMNS
from odecheck.solvers.stan_runtime import StanError

_SAME = "Give the program and the data that the fit was sampled with."
_ELEMENTWISE = {"real", "vector", "row_vector", "matrix"}
_FAR = 200.0  # unconstrained: at a bound, to the last digit


def _as_sampled(name: str, values: Array) -> Array:
    return values.swapaxes(-1, -2) if name.endswith(COLUMNS) else values


class Parameters:
    def __init__(self, program: Program, pilot: Pilot) -> None:
        self._program, fit = program, pilot.fit
        self._last: tuple[Draws | None, list[Array]] = None, []
        self._jacobian: tuple[list[Array], Array] = [], np.empty(0)
        self.kinds = structure.declarations(program.tokens, "parameters")
        self._shapes = {name: place.shape for name, place in layout(program.model().parameters).items()}
        self.names = [program.original(name) for name in self._shapes]  # as in the fit
        if not self.names:
            raise InputError(f"{program.label} has no parameters. Give the program that was sampled.")
        for name, place in program.places(program.model().parameters).items():
            shape = place.shape
            if name not in fit.names():
                brms.restore(fit, name, shape, self.kinds)
            if pilot[name][0].squeeze().shape != tuple(n for n in shape if n != 1):
                raise InputError(
                    f"`{name}` has shape {fit.entry_shape(name)} in {fit.label}, but {shape} in "
                    f"{program.label} with this data. {_SAME}"
                )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": (None, []), "_jacobian": ([], np.empty(0))}

    def points(self, draws: Draws) -> list[Array]:
        last, points = self._last
        if last is not draws:  # one block is solved at several accuracies in turn
            model, n = self._program.model(), count(draws)
            columns = {
                name: _as_sampled(name, draws[original]).reshape(n, *shape).astype(float)
                for original, (name, shape) in zip(self.names, self._shapes.items(), strict=True)
            }
            empty = {name: np.empty(0) for name in self.kinds if name not in columns}
            rows = ({name: x[i] for name, x in columns.items()} | empty for i in range(n))
            try:
                points = [unconstrain(model, row, self.kinds, lambda: self._bounds) for row in rows]
            except StanError as error:
                raise InputError(
                    f"A draw of the fit is not allowed by {self._program.label}: "
                    f"{str(error).rstrip('.')}. {_SAME}"
                ) from None
            self._last = draws, points
        return points

    def log_jacobian(self, draws: Draws) -> Array:
        """Raises `StanError` if stanli cannot run the parameters alone."""
        points = self.points(draws)
        if self._jacobian[0] is not points:
            model = self._program.with_ending(structure.only(self._program.tokens, "parameters"))
            self._jacobian = points, np.array([model.gradient(point)[0] for point in points])
        return self._jacobian[1]

    @cached_property
    def _bounds(self) -> Bounds:
        """Those that the data fixes, found by constraining values that are very far out."""
        bounds: Bounds = {}
        for statement in split(structure.body(self._program.tokens, "parameters"), ";"):
            words = {token.text for token in statement}
            if words & {"lower", "upper"} and words & _ELEMENTWISE:
                ending = written("parameters {", statement[0]) + statement + written("; }", statement[-1])
                try:
                    model = self._program.with_ending(ending)
                except StanError:  # a bound is another parameter
                    continue
                low, high = np.sort([model.row(np.full(model.size, far)) for far in (-_FAR, _FAR)], axis=0)
                bounds |= {name: (low[at], high[at]) for name, at in layout(model.columns).items()}
        return bounds
