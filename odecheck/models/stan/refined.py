"""A Stan program with a solver of its own, whose accuracy is in the data."""

from collections.abc import Iterator

import numpy as np

from odecheck.arrays import Array, Draws
from odecheck.errors import InputError, listing, suggestion
from odecheck.findings import Finding
from odecheck.models.stan.describe import describe
from odecheck.models.stan.own_solver import BESIDE_REFINED
from odecheck.models.stan.program import Change
from odecheck.models.stan.target import StanTarget, building
from odecheck.models.target import Evaluation, Ladder
from odecheck.solvers.setting import Solver, named

_REFINABLE = ("int", "real")


class RefinedTarget(StanTarget):
    def _choose_ladder(self) -> Ladder:
        program, name = self._program, self._choices.refine[0]
        self._refine = name
        scalars = [n for n, v in program.data.items() if program.declared[n] in _REFINABLE and v.size == 1]
        if name not in scalars or not 0 < program.data[name].item() < np.inf:
            raise InputError(
                f"--refine {name} must name one positive int or real in the data block of {program.label}."
                f"{suggestion(name, set(scalars) - {name})} Its scalars are {listing(scalars)}."
            )
        own = program.data[name].item()
        # Euler's error only halves at each rung.
        rungs = [own * 2**k if isinstance(own, int) else own / 2**k for k in range(1, 25)]
        rungs = rungs[:14] if isinstance(own, int) else rungs
        with building(change := self._at(rungs[0])[1]):
            if program.model(None, change).parameters != program.model().parameters:
                raise InputError(
                    f"--refine {name} changes the number of parameters of {program.label}. Name the variable "
                    "that sets only the solver's accuracy."
                )
        return Ladder(rungs, name, "the same, refined", extrapolates=True)

    def _own_numerics(self, few: Draws) -> list[Finding]:
        return []

    def _describe(self) -> None:
        self._described = [describe(self._program, call) for call in self._calls]
        own = self._program.data[self._refine].item()
        self.description = f"the program's own solver ({self._refine}={own:g})"
        self.solver = Solver("other", **{"steps" if isinstance(own, int) else "step_size": own})

    def _at(self, accuracy: float) -> tuple[float, Change]:
        is_int = self._program.declared[self._refine] == "int"
        return BESIDE_REFINED, ((self._refine, int(accuracy) if is_int else accuracy),)

    def _variations(self, few: Draws) -> tuple[str, Iterator[Array]]:
        densities = (self._density(few, change=self._at(rung)[1]) for rung in self.ladder.rungs[:3])
        return f"Refining `{self._refine}`", densities

    def under(self, draws: Draws, solver: Solver) -> Evaluation:
        change = () if solver == self.solver else self._at(solver.steps or solver.step_size or 0)[1]
        return self._without_values(self._density(draws, change=change))

    def words_for(self, solver: Solver) -> tuple[str, str | None]:
        return named(solver, self._refine), f'"{self._refine}": {solver.steps or solver.step_size}'
