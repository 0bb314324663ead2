"""A declared `Model`, bound to a fit."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from odecheck.arrays import Array, Draws, count
from odecheck.errors import InputError
from odecheck.models import settings
from odecheck.models.across import Across
from odecheck.models.course import Course, Group, Prepare, Systems
from odecheck.models.declared import ODE, Model
from odecheck.models.draw import Draw, Pilot
from odecheck.models.stored import match_stored
from odecheck.models.target import TOLERANCES, Evaluation, Series, Target
from odecheck.models.user_code import calling
from odecheck.solver import FIXED_STEP, Solver, replayable
from odecheck.solvers import cvode, solve, tuning
from odecheck.solvers.batch import Batch, Solution
from odecheck.solvers.system import System
from odecheck.solvers.trace.symbols import is_symbolic, plain

Solve = Callable[[int, System, Batch], Solution]


def flat_terms(name: str, value: Any) -> tuple[tuple[int, ...], Any]:
    """The shape and entries of what a density function returned. A list of arrays is joined."""
    if type(value) in (list, tuple) and len({np.shape(part) for part in value}) > 1:
        value = np.concatenate([flat_terms(name, part)[1] for part in value if np.shape(part)[:1] != (0,)])
    if is_symbolic(value):
        return plain(value).shape, plain(value).ravel()
    if isinstance(value, np.ma.MaskedArray):
        value = value.filled(0.0)  # masked is how NumPy says "leave this out"
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        value = None
    if value is None or not array.size:
        raise InputError(f"`{name}` must return a number or an array of numbers. Check its `return`.")
    return array.shape, array.ravel()


class OdeTarget(Target):
    kind = "ode"
    x_name = "time"

    def __init__(self, model: Model, solver: Solver, reference: str, pilot: Pilot) -> None:
        self._model, self.solver, self.description = model, solver, str(solver)
        self._method, self.notes = reference, []
        self._last: tuple[Draws | None, list[list[Group]]] = None, []
        odes = [model.odes] if isinstance(model.odes, ODE) else model.odes
        labels = [str(ode.name or f"odes[{i}]" * (len(odes) > 1)) for i, ode in enumerate(odes)]
        systems: Systems = {}
        self.two_solves = solver.name.startswith("stan:")
        self._courses = [
            Course(ode, label, pilot, systems, self.two_solves)
            for ode, label in zip(odes, labels, strict=True)
        ]
        self.series, self._places = self._layout(None)
        self.size = sum(place.size for place in self._places)
        n = len(pilot.rows)
        groups = [course.groups(pilot, n) for course in self._courses]
        typical = [max(own, key=lambda group: len(group.rows)) for own in groups]
        self._choose_reference(typical)
        self._choose_replay(solver, typical)

        accuracy = self.accuracies()[2]
        values, first = self._solve(groups, n, self._reference_at(accuracy), self._places)
        self._likelihood = Across(self._terms, pilot, np.where(first.failed, 1.0, values))
        self._prior = None if model.log_prior is None else Across(self._prior_terms, pilot, np.empty((0, n)))
        self.no_prior = "" if self._prior else "the model has no `log_prior`"
        self.parameters, self.variables = pilot.used(), pilot.with_spares()
        wanted: dict[str, list[Array]] = {}
        for ode, place in zip(odes, self._places, strict=True):
            if ode.stored is not None:
                wanted.setdefault(ode.stored, []).append(place)
        self.stored, self.outputs = match_stored(pilot.fit, pilot.rows, values, wanted), list(wanted)
        self.details = {"breakpoints": self._breakpoints(typical), "term_shape": list(self._likelihood.form)}  # type: ignore[call-overload]

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": (None, [])}

    def _layout(self, times: Array | None) -> tuple[list[Series], list[Array]]:
        series, places, first = [], [], 0
        for course in self._courses:
            x = course.times if times is None else times
            place = first + np.arange(len(x) * course.n_states).reshape(len(x), course.n_states)
            series += [Series(course.label, state, x, place[:, i]) for i, state in enumerate(course.states)]
            places.append(place)
            first += place.size
        return series, places

    def _choose_reference(self, typical: list[Group]) -> None:
        method = self._method
        if not method.startswith("cvode:") and (blocked := solve.obstacle(typical[0].system, method)):
            raise InputError(f"--reference {method} cannot be used: {blocked}.")
        with calling("`rhs`", only_users=True):
            self._references = [tuning.tune(group.system, group.batch, method) for group in typical]
        pairs = list(zip(self._references, typical, strict=True))
        firsts = [reference.methods(group.system)[0] for reference, group in pairs]
        firsts = [solve.LSODA if m.startswith("cvode:") and cvode.unavailable() else m for m in firsts]
        self.reference = ", ".join(name for name, _ in Counter(firsts).most_common())
        self.fast_reference = set(firsts) == {"dop853"}
        self.extrapolates = method in FIXED_STEP
        self.accuracy_name = "steps" if self.extrapolates else "tolerance"
        self._traced = any(group.system.program for group in typical)
        self._hidden = not all(group.system.located for group in typical)
        for reason in list(dict.fromkeys(g.system.untraced for g in typical if g.system.program is None))[:2]:
            self.notes.append(
                f"`rhs` runs as plain Python, which is slow, as it could not be traced ({reason})."
            )
        self.solves = sum(1 + len(group.batch.events) for group in typical)

    def _choose_replay(self, solver: Solver, typical: list[Group]) -> None:
        obstacles = (solve.obstacle(group.system, solver.name) for group in typical)
        self.no_replay = next(filter(None, obstacles), "")
        if not replayable(solver.name):
            self.no_replay = f"{solver.name} cannot be replayed"
        self.fast_replay = solver.name in FIXED_STEP and all(group.system.program for group in typical)

    def _breakpoints(self, typical: list[Group]) -> list[dict[str, Any]]:
        found = []
        for course, (_, system, batch) in zip(self._courses, typical, strict=True):
            times = solve.breakpoints(system, batch)
            first = np.unique(times[(times[:, 0] > batch.t0[0]) & (times[:, 0] < batch.end[0]), 0])
            if len(first):
                varies = bool((times != times[:, :1]).any())
                found.append(
                    {"ode": course.label, "count": len(first), "times": first[:100], "varies": varies}
                )
        return found

    def _terms(self, prepare: Prepare, p: Draw, values: Any) -> tuple[tuple[int, ...], Any]:
        y = [
            values[place.flat[0] if place.size else 0 :][: place.size].reshape(place.shape)
            for place in self._places
        ]
        with calling("`log_likelihood`"):
            terms = prepare(self._model.log_likelihood)(y[0] if isinstance(self._model.odes, ODE) else y, p)
        return flat_terms("log_likelihood", terms)

    def _prior_terms(self, prepare: Prepare, p: Draw, _: Any) -> tuple[tuple[int, ...], Any]:
        with calling("`log_prior`"):
            terms = prepare(self._model.log_prior)(p)
        return flat_terms("log_prior", terms)

    def _groups(self, draws: Draws) -> list[list[Group]]:
        """A block is solved at several accuracies, and described once."""
        last, groups = self._last
        if last is not draws:
            groups = [course.groups(draws, count(draws)) for course in self._courses]
            self._last = draws, groups
        return groups

    def _reference_at(self, accuracy: float) -> Solve:
        def run(i: int, system: System, batch: Batch) -> Solution:
            return tuning.at_rung(system, batch, self._references[i], accuracy).solve(system, batch, accuracy)

        return run

    def _solve(
        self, groups: list[list[Group]], n: int, run: Solve, places: list[Array]
    ) -> tuple[Array, Evaluation]:
        values = np.empty((sum(place.size for place in places), n))
        stopped, failed_in, work = np.full(n, np.nan), np.zeros(n, dtype=int), np.zeros(n)
        methods: Counter[str] = Counter()
        first = 0
        with calling("`rhs`", only_users=True):
            for i, (own, place) in enumerate(zip(groups, places, strict=True)):
                for rows, system, batch in own:
                    solution = run(i, system, batch)
                    columns = slice(None) if len(rows) == n else rows
                    values[first : first + place.size, columns] = solution.y.reshape(place.size, len(rows))
                    work[columns] += solution.work
                    methods.update(solution.methods)
                    if (failed := solution.failed).any():
                        stopped[rows[failed]], failed_in[rows[failed]] = solution.stopped[failed], i
                first += place.size
        failed = ~np.isnan(stopped)
        return values, Evaluation(
            np.full(n, np.nan), values, failed, None, stopped, failed_in, work, dict(methods)
        )

    def _evaluate(self, draws: Draws, run: Solve) -> Evaluation:
        n = count(draws)
        values, result = self._solve(self._groups(draws), n, run, self._places)
        groups = self._likelihood(draws, values, np.flatnonzero(~result.failed))
        for _, rows, terms in groups:
            with np.errstate(invalid="ignore"):
                result.log_density[rows] = terms.sum(axis=0)
        if len(groups) == 1 and len(groups[0][1]) == n:
            result.terms = groups[0][2]
        elif len(sizes := {len(terms) for _, _, terms in groups}) == 1:
            result.terms = np.full((sizes.pop(), n), np.nan)
            for _, rows, terms in groups:
                result.terms[:, rows] = terms
        return result

    def accuracies(self) -> Sequence[float]:
        return [2**k for k in range(2, 15)] if self.extrapolates else TOLERANCES

    def accurate(self, draws: Draws, accuracy: float) -> Evaluation:
        return self._evaluate(draws, self._reference_at(accuracy))

    def as_sampled(self, draws: Draws, solver: Solver | None = None) -> Evaluation:
        setting = solver or self.solver
        assert setting is not None
        if not self._runs(setting.name, draws):
            setting = self._like(setting, draws)
        return self._evaluate(draws, lambda _, system, batch: solve.replay(system, batch, setting))

    def as_saved(self, draws: Draws) -> Evaluation:
        solver = self.solver
        assert solver is not None
        return self._evaluate(
            draws, lambda _, system, b: solve.replay(system, b, solver, sensitivities=False)
        )

    def _runs(self, name: str, draws: Draws) -> bool:
        systems = (group.system for own in self._groups(draws) for group in own)
        return replayable(name) and not any(solve.obstacle(system, name) for system in systems)

    def _like(self, solver: Solver, draws: Draws) -> Solver:
        similar = settings.like(solver)
        assert similar is not None
        return similar if self._runs(similar.name, draws) else replace(similar, name="scipy:BDF")

    def log_prior(self, draws: Draws) -> Array:
        n = count(draws)
        total = np.zeros(n)
        for _, rows, terms in self._prior(draws, np.empty((0, n)), np.arange(n)) if self._prior else ():
            with np.errstate(invalid="ignore"):
                total[rows] = terms.sum(axis=0)
        return total

    @property
    def has_like_method(self) -> bool:
        return self.solver is not None and settings.like(self.solver) is not None

    def cross_check(self, draws: Draws, accuracy: float) -> tuple[str, Evaluation]:
        def run(i: int, system: System, batch: Batch) -> Solution:
            reference = tuning.at_rung(system, batch, self._references[i], accuracy)
            other = tuning.independent(system, batch, reference)
            explicit = reference.methods(system)[0] == "dop853"
            if len(self._courses) > 5 and explicit and not system.located:
                other = replace(other, method="cvode:bdf")  # so many short steps are too slow in Python
            return other.solve(
                system, batch, 1e-11 if self.extrapolates else max(min(accuracy, 1e-11), 1e-12)
            )

        result = self._evaluate(draws, run)
        return ", ".join(result.methods) or solve.LSODA, result

    @property
    def hidden_switches(self) -> bool:
        return self._hidden

    def notes_on(self, methods: dict[str, Any]) -> list[str]:
        meant = self._method.startswith("cvode:") or (self._method == "auto" and self._traced)
        if meant and solve.LSODA in methods and (why := cvode.unavailable()):
            return [f"CVODE is unavailable ({why}), so SciPy's LSODA took its place, slowly."]
        return []

    def candidates(self) -> list[list[Solver]]:
        assert self.solver is not None
        fixed = [Solver(name, steps=1) for name in ("midpoint", "rk4") if name != self.solver.name]
        return [settings.family(solver) for solver in (self.solver, *fixed)]

    def trajectories(
        self, draws: Draws, accuracy: float, times: Array | None
    ) -> tuple[Sequence[Series], Array]:
        series, places = self._layout(times)
        reference = self._reference_at(accuracy)

        def run(i: int, system: System, batch: Batch) -> Solution:
            if times is None:
                return reference(i, system, batch)
            solution = reference(i, system, replace(batch, times=np.maximum(times[:, None], batch.t0)))
            # A subject has no trajectory before its own t0.
            solution.y = np.where((times[:, None] < batch.t0)[:, None], np.nan, solution.y)
            return solution

        values, result = self._solve(self._groups(draws), count(draws), run, places)
        if result.failed.any() and result.stopped is not None:
            raise InputError(
                f"The ODE cannot be solved past t = {np.nanmin(result.stopped):g}. Shorten `times`."
            )
        return series, values
