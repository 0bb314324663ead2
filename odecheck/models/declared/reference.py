"""How a declared model's ODEs are solved accurately, and what may keep that from being exact."""

from collections import Counter
from collections.abc import Callable, Container, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from odecheck.errors import InputError
from odecheck.findings import Finding, Note
from odecheck.models.declared.bound_ode import Group
from odecheck.models.target import TOLERANCES, Ladder
from odecheck.models.user_code import calling
from odecheck.solvers import cvode, tuning
from odecheck.solvers.batch import Batch, Solution
from odecheck.solvers.reference import LSODA, breakpoints
from odecheck.solvers.replay import is_fixed_step, obstacle
from odecheck.solvers.setting import Solver
from odecheck.solvers.system import System

Solve = Callable[[int, System, Batch], Solution]  # of the ODE with that number


class DeclaredReference:
    def __init__(self, labels: Sequence[str], typical: Sequence[Group], method: str) -> None:
        self._method = method
        if not method.startswith("cvode:") and (blocked := obstacle(typical[0].system, method)):
            raise InputError(f"--reference {method} cannot be used: {blocked}.")
        with calling("`rhs`", only_users=True):
            self._tuned = [tuning.tune(group.system, group.batch, method) for group in typical]
        firsts = [tuned.methods(group.system)[0] for tuned, group in zip(self._tuned, typical, strict=True)]
        firsts = [LSODA if m.startswith("cvode:") and cvode.unavailable() else m for m in firsts]
        name = ", ".join(name for name, _ in Counter(firsts).most_common())
        self.ladder = Ladder(TOLERANCES, "tolerance", name)
        if is_fixed_step(method):
            self.ladder = Ladder([2**k for k in range(2, 15)], "steps", name, extrapolates=True)
        self.fast = set(firsts) == {"dop853"}
        self.hidden_switches = not all(group.system.located for group in typical)
        self.breakpoints = [found for found in map(_breakpoints, labels, typical) if found]
        self._untraced = [group.system.untraced for group in typical if group.system.program is None]

    def at(self, accuracy: float) -> Solve:
        def run(i: int, system: System, batch: Batch) -> Solution:
            return tuning.at_rung(system, batch, self._tuned[i], accuracy).solve(system, batch, accuracy)

        return run

    def independent(self, accuracy: float) -> Solve:
        def run(i: int, system: System, batch: Batch) -> Solution:
            reference = tuning.at_rung(system, batch, self._tuned[i], accuracy)
            other = tuning.independent(system, batch, reference)
            explicit = reference.methods(system)[0] == "dop853"
            if len(self._tuned) > 5 and explicit and not system.located:
                other = replace(other, method="cvode:bdf")  # so many short steps are too slow in Python
            tolerance = 1e-11 if self.ladder.extrapolates else max(min(accuracy, 1e-11), 1e-12)
            return other.solve(system, batch, tolerance)

        return run

    def notes_on(self, methods: Container[str]) -> list[str]:
        traced = len(self._untraced) < len(self._tuned)
        meant = self._method.startswith("cvode:") or (self._method == "auto" and traced)
        if meant and LSODA in methods and (why := cvode.unavailable()):
            return [f"CVODE is unavailable ({why}), so SciPy's LSODA took its place, slowly."]
        return []

    def doubts(self, solver: Solver) -> list[Finding]:
        """`solver` is the fit's."""
        return [
            Note(f"`rhs` runs as plain Python, which is slow, as it could not be traced ({reason}).")
            for reason in list(dict.fromkeys(self._untraced))[:2]
        ]


def _breakpoints(label: str, group: Group) -> dict[str, Any] | None:
    _, system, batch = group
    times = breakpoints(system, batch)
    first = np.unique(times[(times[:, 0] > batch.t0[0]) & (times[:, 0] < batch.end[0]), 0])
    varies = bool((times != times[:, :1]).any())
    return {"ode": label, "count": len(first), "times": first[:100], "varies": varies} if len(first) else None
