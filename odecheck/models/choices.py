"""The options that shape a target."""

from dataclasses import dataclass, field
from typing import Any

from odecheck.errors import InputError
from odecheck.solvers.setting import Solver


@dataclass(frozen=True)
class Choices:
    solver: Solver | str | None = None
    settings: dict[str, Any] = field(default_factory=dict)  # tol, steps and so on, on top of the solver
    reference: str = "auto"
    refine: tuple[str, ...] = ()
    as_written: tuple[str, ...] = ()  # names and lines of loops that are part of the model

    def refuse_unused(self, model: str, refine: bool) -> None:
        """`model` names a kind that has its own solver, and says why; `refine` refuses that too."""
        solver_given = self.solver is not None or any(value is not None for value in self.settings.values())
        unused = {
            "--solver and its settings": solver_given,
            "--reference": self.reference != "auto",
            "--refine": refine and self.refine,
            "--as-written": refine and self.as_written,
        }
        for option, given in unused.items():
            if given:
                raise InputError(f"Leave out {option} for {model}.")
