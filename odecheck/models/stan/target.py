"""A Stan program, bound to a fit."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from odecheck.arrays import Array, Draws, count, take
from odecheck.errors import InputError, listing, suggestion
from odecheck.fits.data import Data
from odecheck.fits.fit import LOG_LIKELIHOOD_NAME
from odecheck.models import settings
from odecheck.models.draw import Pilot
from odecheck.models.stan import structure
from odecheck.models.stan.calls import Call, Setting, find_calls, time_dependence
from odecheck.models.stan.constraints import unconstrain
from odecheck.models.stan.program import Program, layout
from odecheck.models.stan.tokens import Tokens
from odecheck.models.target import TOLERANCES, Evaluation, Stored, Target, array_series
from odecheck.solver import Solver
from odecheck.solvers.stan_runtime import StanError, StanModel

REFINE_HINT = (
    "If the program has a solver of its own, name the data variable that sets its accuracy with --refine "
    "(an integer grows, a real shrinks), or write the model as a model.py."
)
GRIDS, FINEST_GRID = (0, 250, 2000), 10_000
_TRIAL = 1e-8


class StanTarget(Target):
    kind = "stan"
    whole_density = True
    two_solves = True

    def __init__(self, tokens: Tokens, label: str, data: Data, refine: str | None, pilot: Pilot) -> None:
        self._program = program = Program(tokens, label, data)
        self.notes, self._refine = [], refine
        self._last: tuple[Draws | None, list[Array]] = None, []
        self._setting, self._columns = Setting(scale=1.0), np.empty(0, dtype=int)
        self._calls = find_calls(program.tokens)
        untouched = self._model(None)
        self._check_refine(refine)
        self._bind_parameters(untouched, pilot)
        few = {name: pilot[name][:: max(1, len(pilot.rows) // 6)] for name in self.variables}
        self._uses_time, self._switches = time_dependence(program.tokens, self._calls)
        self._finest = False  # whether the ODEs can be solved in very short steps
        if self._calls:
            self._tune(few)
        self._describe()
        self._bind_values(untouched, few, pilot)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_last": (None, [])}

    def _model(self, setting: Setting | None, refined: float | None = None, whole: bool = False) -> StanModel:
        changed = None if refined is None or self._refine is None else (self._refine, refined)
        try:
            return self._program.model(setting if self._calls or whole else None, changed, whole)
        except StanError as error:
            raise InputError(
                f"With {changed[0]} = {changed[1]:g}: {error}" if changed else str(error)
            ) from None

    def _check_refine(self, name: str | None) -> None:
        program = self._program
        if name is None:
            if not self._calls:
                raise InputError(
                    f"The density of {program.label} calls none of Stan's numerical solvers, so there is nothing "
                    f"to tighten. {REFINE_HINT}"
                )
            return
        scalars = [
            n for n, v in program.data.items() if np.size(v) == 1 and program.declared[n] in ("int", "real")
        ]
        if name not in scalars or not program.data[name].item() > 0:
            raise InputError(
                f"--refine {name} must name one positive int or real in the data block of {program.label}."
                f"{suggestion(name, set(scalars) - {name})} Its scalars are {listing(scalars)}."
            )
        self.extrapolates, self.accuracy_name = True, name

    def _bind_parameters(self, model: StanModel, pilot: Pilot) -> None:
        program, fit = self._program, pilot.fit
        self._kinds = structure.declarations(program.tokens, "parameters")
        if odd := [
            name for name, kind in self._kinds.items() if kind == "tuple" or kind.startswith("complex")
        ]:
            raise InputError(
                f"Tuple and complex parameters ({listing(odd)}) are not supported. Write a model.py."
            )
        self._shapes = {name: place.shape for name, place in layout(model.parameters).items()}
        self.variables = [program.originals.get(name, name) for name in self._shapes]
        if not self.variables:
            raise InputError(f"{program.label} has no parameters. Give the program that was sampled.")
        for name, shape in zip(self.variables, self._shapes.values(), strict=True):
            if pilot[name][0].squeeze().shape != tuple(n for n in shape if n != 1):
                raise InputError(
                    f"`{name}` has shape {fit.entry_shape(name)} in {fit.label}, but {shape} in {program.label} with "
                    "this data. Give the program and the data that the fit was sampled with."
                )
        if "unit_vector" in self._kinds.values():
            self.no_prior = "lp__ depends on the length of a unit vector, which is not saved"

    def _points(self, draws: Draws) -> list[Array]:
        last, points = self._last
        if last is not draws:
            model, n = self._model(None), count(draws)
            columns = {
                name: draws[original].reshape(n, *shape).astype(float)
                for original, (name, shape) in zip(self.variables, self._shapes.items(), strict=True)
            }
            empty = {name: np.empty(0) for name in self._kinds if name not in columns}
            try:
                points = [
                    unconstrain(model, {name: x[i] for name, x in columns.items()} | empty, self._kinds)
                    for i in range(n)
                ]
            except StanError as error:
                raise InputError(
                    f"A draw of the fit is not allowed by {self._program.label}: {str(error).rstrip('.')}. Give the "
                    "program and the data that the fit was sampled with."
                ) from None
            self._last = draws, points
        return points

    def _run(self, draws: Draws, *models: StanModel, density: bool = True, values: bool = True) -> Evaluation:
        """Each draw under the first of `models` that accepts it."""
        points = self._points(draws)
        log_density, rows = np.full(len(points), np.nan), np.full((len(self._columns), len(points)), np.nan)
        for i, point in enumerate(points):
            for model in models:
                log_density[i] = model.gradient(point)[0] if density else 0.0
                if not np.isnan(log_density[i]):
                    if values and len(rows):
                        rows[:, i] = model.row(point)[self._columns]
                    break
        return Evaluation(log_density, rows, np.isnan(log_density))

    def _tune(self, few: Draws) -> None:
        """Choose the method, the scale of absolute tolerances and a step limit from a few draws."""

        def density(**changes: Any) -> Array:
            try:
                model = self._program.model(replace(self._setting, tolerance=_TRIAL, **changes))
            except StanError:  # stanli cannot run every program that Stan can
                return np.full(count(few), np.nan)
            return self._run(few, model).log_density

        if any(call.form.kind in ("ode", "old_ode") for call in self._calls):
            self._setting = replace(self._setting, explicit=not np.isnan(density(explicit=True)).any())
        # Small states need a small absolute tolerance. Shrinking it until nothing changes could stop
        # too soon, while they are still below it, so the comparison is with the smallest that works.
        scales = [1.0, 1e-3, 1e-6, 1e-9, 1e-12]
        results = [density(scale=scale) for scale in scales]
        best = next((r for r in results[::-1] if not np.isnan(r).any()), results[0])
        close = [scale for scale, r in zip(scales, results, strict=True) if np.allclose(r, best, 0, 1e-4)]
        self._setting = replace(self._setting, scale=close[0] if close else 1.0)
        self._finest = (
            self._uses_time and not np.isnan(fine := density(explicit=True, grid=FINEST_GRID)).any()
        )
        if self._switches and not self._finest:
            self.notes.append(
                "The right-hand side may switch in time, and it could not be solved in short steps to check that "
                "no switch is stepped over. As a model.py, its switches would be located."
            )
        if self._finest and (self._switches or not np.allclose(density(), fine, 0, 1e-3)):
            fits = (g for g in GRIDS[1:] if np.allclose(density(explicit=True, grid=g), fine, 0, 1e-3))
            self._setting = replace(self._setting, explicit=True, grid=next(fits, GRIDS[-1]))

    def _found(self, call: Call) -> dict[str, Any]:
        names = {"root": ("rtol", "ftol"), "adjoint": ("rtol",)}.get(call.form.kind, ("rtol", "atol"))
        values = {name: self._program.value(text) for name, text in zip(names, call.controls, strict=False)}
        shown = [
            f"{n}={t if values[n] is None else f'{values[n]:g}'}"
            for n, t in zip(names, call.controls, strict=False)
        ]
        return {
            "function": call.name.text,
            "place": call.name.place,
            **values,
            "text": f"{call.name.text}({', '.join(shown)})",
        }

    def _describe(self) -> None:
        found = [self._found(call) for call in self._calls]
        self.details = {"calls": found}
        self.description = listing(dict.fromkeys(call["text"] for call in found), 3)
        explicit = self._setting.explicit and [c for c in self._calls if "ode" in c.name.text]
        others = [call.form.controlled for call in self._calls if not explicit or call not in explicit]
        self.reference = ", ".join(dict.fromkeys(["ode_ckrk_tol"] * bool(explicit) + others))
        if self._refine is not None:
            own = self._program.data[self._refine].item()
            self.description, self.reference = (
                f"the program's own solver ({self._refine}={own:g})",
                "the same, refined",
            )
            self.solver = Solver("other", **{"steps" if isinstance(own, int) else "step_size": own})  # type: ignore[arg-type]
            return
        call, first = next(
            ((c, f) for c, f in zip(self._calls, found, strict=True) if "ode" in c.form.kind),
            (self._calls[0], found[0]),
        )
        name = f"stan:{call.form.method}" if "ode" in call.form.kind else "other"
        rtol = first.get("ftol", first["rtol"]) or 1e-6
        self.solver = Solver(name, rtol=rtol, atol=first.get("atol") or rtol)

    def _bind_values(self, untouched: StanModel, few: Draws, pilot: Pilot) -> None:
        """The values are the transformed parameters that the numerics change."""
        fit, originals = pilot.fit, self._program.originals
        self._columns = np.arange(len(untouched.columns))
        before = self._run(few, untouched, density=False).values
        rungs = self.accuracies()
        after = [self._run(few, *self._models(rung), density=False).values for rung in (rungs[0], rungs[2])]
        changed = np.any([(values != before) & ~np.isnan(values + before) for values in after], axis=(0, 2))
        places = {originals.get(name, name): place for name, place in layout(untouched.columns).items()}
        self.outputs = [name for name, place in places.items() if changed[place].any()]
        self.parameters = [name for name in places if name not in self.outputs and name in fit.names()]
        self._columns = np.concatenate(
            [np.empty(0, dtype=int), *(places[name].ravel() for name in self.outputs)]
        )
        self.size, first = len(self._columns), 0
        series, stored = [], []
        for name in self.outputs:
            index = first + np.arange(places[name].size)
            series += array_series(name, index.reshape(places[name].shape), base=1)
            if name in fit.names() and fit.entries(name) == len(index):
                stored.append(Stored(name, index - first, index))
            first += len(index)
        self.series, self.stored = series, stored if len(stored) == len(self.outputs) else []
        if not self.outputs:
            self.notes.append("No transformed parameter depends on the numerics, so there is no MAE.")

    def accuracies(self) -> Sequence[float]:
        if self._refine is None:
            return TOLERANCES
        own = self._program.data[self._refine].item()
        return (
            [own * 2**k for k in range(1, 11)] if isinstance(own, int) else [own / 2**k for k in range(1, 25)]
        )

    def _at(self, accuracy: float) -> tuple[Setting, float | None]:
        if self._refine is None:
            return replace(self._setting, tolerance=accuracy), None
        is_int = self._program.declared[self._refine] == "int"
        return replace(self._setting, tolerance=1e-10), int(accuracy) if is_int else accuracy

    def _models(self, accuracy: float, whole: bool = False) -> list[StanModel]:
        setting, refined = self._at(accuracy)
        # A stiff draw falls back on the program's own method, unless that could step over a pulse.
        fallback = [replace(setting, explicit=False)] * (
            setting.explicit and not setting.grid and refined is None
        )
        return [self._model(each, refined, whole) for each in (setting, *fallback)]

    def accurate(self, draws: Draws, accuracy: float) -> Evaluation:
        return self._run(draws, *self._models(accuracy))

    def as_sampled(self, draws: Draws, solver: Solver | None = None) -> Evaluation:
        if solver is None or solver == self.solver:
            return self._run(draws, self._model(None), values=False)
        if self._refine is not None:
            return self._run(draws, self._model(None, solver.steps or solver.step_size), values=False)
        assert solver.rtol is not None and solver.atol is not None
        return self._run(draws, self._model(Setting(solver.rtol, solver.atol / solver.rtol)), values=False)

    def as_saved(self, draws: Draws) -> Evaluation:
        return self._run(draws, self._model(None), density=False)

    def pointwise(self, draws: Draws, accuracy: float) -> Array | None:
        try:
            models = self._models(accuracy, whole=True)
        except InputError:  # stanli cannot run these generated quantities
            return None
        place = layout(models[0].columns).get(LOG_LIKELIHOOD_NAME)
        if place is None:
            return None
        terms = np.transpose([models[0].row(point)[place.ravel()] for point in self._points(draws)])
        for i in np.flatnonzero(np.isnan(terms).all(axis=0)):
            terms[:, i] = models[-1].row(self._points(draws)[i])[place.ravel()]
        return terms

    def cross_check(self, draws: Draws, accuracy: float) -> tuple[str, Evaluation] | None:
        setting, refined = self._at(accuracy)
        if self._finest:
            return "ckrk with short steps", self._run(
                draws, self._model(replace(setting, explicit=True, grid=FINEST_GRID), refined)
            )
        if setting.explicit and refined is None:
            return "the program's own method", self._run(
                draws, self._model(replace(setting, tolerance=min(accuracy, 1e-11), explicit=False))
            )
        return None

    @property
    def hidden_switches(self) -> bool:
        return self._switches

    def untouched(self, draws: Draws) -> str:
        few = take(draws, slice(8))
        own = self.as_sampled(few).log_density
        trials = [self.accurate(few, rung) for rung in self.accuracies()[:3]]
        if (
            self._refine is None
        ):  # a root can be exact already; a call that is not reached stays the same when loose
            trials.append(self._run(few, self._model(Setting(0.1)), values=False))
        if any(not np.array_equal(own, trial.log_density, equal_nan=True) for trial in trials):
            return ""
        what = f"Refining `{self._refine}`" if self._refine else f"Tightening {self.description}"
        return f"{what} changed nothing at all, so the density does not depend on it with this data."

    def candidates(self) -> list[list[Solver]]:
        assert self.solver is not None
        return [settings.family(self.solver)]

    def call_with(self, solver: Solver) -> str:
        call = next((call for call in self._calls if "ode" in call.form.kind), self._calls[0])
        controls = list(call.controls)
        controls[0] = f"{solver.rtol:g}"
        if call.form.kind == "adjoint":
            controls[1] = f"rep_vector({solver.atol:g}, size({call.before[1]}))"
        elif len(controls) > 1:
            controls[1] = f"{solver.atol:g}"
        return f"{call.form.controlled}({', '.join([*call.before, *controls, *call.after])})"
