"""A Stan program with a solver of its own, whose accuracy is in the data."""

from collections.abc import Iterator

import numpy as np

from odecheck.arrays import Array, Draws
from odecheck.errors import InputError, listing, suggestion
from odecheck.findings import Finding
from odecheck.models.refinement import Refinement
from odecheck.models.stan.describe import describe
from odecheck.models.stan.own_solver import BESIDE_REFINED
from odecheck.models.stan.program import Change
from odecheck.models.stan.target import StanTarget, building
from odecheck.models.target import Evaluation, Ladder
from odecheck.solvers.setting import Solver

_REFINABLE = ("int", "real")


class RefinedTarget(StanTarget):
    def _choose_ladder(self) -> Ladder:
        program, names = self._program, self._choices.refine
        scalars = [n for n, v in program.data.items() if program.declared[n] in _REFINABLE and v.size == 1]
        for name in names:
            if name not in scalars or not 0 < program.data[name].item() < np.inf:
                raise InputError(
                    f"--refine {name} must name one positive int or real in the data of {program.label}."
                    f"{suggestion(name, set(scalars) - {name})} Its scalars are {listing(scalars)}."
                )
        self._refinement = Refinement({name: program.data[name].item() for name in names})
        with building(change := self._at(self._refinement.ladder.rungs[0])[1]):
            if program.model(None, change).parameters != program.model().parameters:
                raise InputError(
                    f"--refine {','.join(names)} changes the number of parameters of {program.label}. Name "
                    "the variable that sets only the solver's accuracy."
                )
        return self._refinement.ladder

    def _own_numerics(self, few: Draws) -> list[Finding]:
        return []

    def _describe(self) -> None:
        self._described = [describe(self._program, call) for call in self._calls]
        self.description = f"the program's own solver ({self._refinement.description})"
        self.solver = self._refinement.solver

    def _at(self, accuracy: float) -> tuple[float, Change]:
        return BESIDE_REFINED, tuple(self._refinement.at(accuracy).items())

    def _variations(self, few: Draws) -> tuple[str, Iterator[Array]]:
        densities = (self._density(few, change=self._at(rung)[1]) for rung in self._refinement.trials)
        return f"Refining `{', '.join(self._choices.refine)}`", densities

    def under(self, draws: Draws, solver: Solver) -> Evaluation:
        change = () if solver == self.solver else self._at(self._refinement.accuracy_of(solver))[1]
        return self._without_values(self._density(draws, change=change))

    def words_for(self, solver: Solver) -> tuple[str, str | None]:
        return self._refinement.words_for(solver)
