"""Solve a program's draws accurately, in the way that suits it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from odecheck.arrays import Array, Draws, count
from odecheck.models.stan.calls import Call
from odecheck.models.stan.parameters import Parameters
from odecheck.models.stan.program import Change, Form, Program
from odecheck.models.stan.rewrite import Setting
from odecheck.models.stan.switches import find_switches
from odecheck.solvers.stan_runtime import StanError

SCALES = (1.0, 1e-3, 1e-6, 1e-9, 1e-12, 1e-18)  # of the absolute tolerance to the relative one
STEP_COUNTS, MOST_STEPS = (0, 80, 250, 750, 2500, 7500), 20_000
_TRIAL = 1e-8


class Reference:
    def __init__(self, program: Program, parameters: Parameters, calls: list[Call], few: Draws) -> None:
        self._program, self._parameters = program, parameters
        self._setting = Setting(scale=1.0)
        self._offset: float | None = None  # of the density from the generated one, where that works
        self._has_slack = any(call.form.kind in ("root", "integral") for call in calls)
        odes = [call for call in calls if call.is_ode]
        self.switches = find_switches(program.tokens, odes)
        if odes:
            stiff = all(np.isnan(self._alone(few, explicit=True, scale=s)).any() for s in (1.0, 1e-12))
            self._setting = replace(self._setting, explicit=not stiff)
        self._try_generated(few)
        if calls:
            self._choose_scale(few)
        if self.switches.possible:
            self._choose_steps(few)

    @property
    def setting(self) -> Setting:
        return self._setting

    def attempts(self, tolerance: float, **changes: Any) -> list[Setting]:
        """The setting, then others for a draw that it fails on.

        That draw may be stiff, be rejected for a state just below zero, or have a root or an integral
        that rounding keeps from its tolerance.
        """
        first = replace(self._setting, tolerance=tolerance, **changes)
        methods = [first, replace(first, explicit=False)]
        slack = [replace(first, slack=1e3)] if self._has_slack else []
        return list(dict.fromkeys([*methods, *(replace(s, scale=SCALES[-1]) for s in methods), *slack]))

    def run(
        self,
        draws: Draws,
        settings: Sequence[Setting],
        change: Change = (),
        form: Form | None = None,
        columns: Sequence[str] = (),
    ) -> tuple[Array, Array]:
        """Densities and `columns`, (column, draw), each draw under the first setting that accepts it.

        The whole program has only columns to give. Raises `StanError` if the first cannot be built.
        """
        form = form or ("density" if self._offset is None else "generated")
        points = self._parameters.points(draws)
        # By name, as a refined variable can change the size of others.
        places = {name: i for i, name in enumerate(self._program.model(settings[0], change, form).columns)}
        wanted = np.array([places[name] for name in columns], dtype=int)
        density, values = np.full(len(points), np.nan), np.full((len(wanted), len(points)), np.nan)
        for setting in settings:
            if not len(left := np.flatnonzero(np.isnan(density))):
                break
            try:
                model = self._program.model(setting, change, form)
            except StanError:
                continue
            for i in left:
                if form == "density":
                    density[i] = model.gradient(points[i])[0]
                    if np.isnan(density[i]) or not len(wanted):
                        continue
                row = model.row(points[i])
                values[:, i] = row[wanted]
                if form != "density":
                    density[i] = row[-1] if form == "generated" else 0 * row[0]
        if form == "generated":
            density += self._parameters.log_jacobian(draws) + (self._offset or 0.0)
        return density, values

    def density(
        self, draws: Draws, settings: Sequence[Setting], change: Change = (), form: Form | None = None
    ) -> Array:
        """NaN also where stanli cannot run the program as it was rewritten."""
        try:
            return self.run(draws, settings, change, form)[0]
        except StanError:
            return np.full(count(draws), np.nan)

    def _alone(self, few: Draws, **changes: Any) -> Array:
        return self.density(few, self.attempts(_TRIAL, **changes)[:1])

    def _try_generated(self, few: Draws) -> None:
        """It is used only if it gives the density itself, a constant aside."""
        for scale in (1.0, 1e-9):
            steps = STEP_COUNTS[4] if self.switches.likely else 0
            settings = self.attempts(1e-10, scale=scale, steps=steps)[:2]
            with np.errstate(invalid="ignore"):
                gap = self.density(few, settings) - self.density(few, settings, form="generated")
            if np.isfinite(gap).all() and np.ptp(gap) < 1e-4:
                self._offset = float(np.median(gap))
                return

    def _choose_scale(self, few: Draws) -> None:
        # Small states need a small absolute tolerance. Shrinking it until nothing changes could stop
        # too soon, while they are still below it, so the comparison is with the smallest that works.
        def density(scale: float) -> Array:
            settings = [s for s in self.attempts(_TRIAL, scale=scale) if (s.scale, s.slack) == (scale, 1)]
            return self.density(few, settings)

        best = next((found for found in map(density, SCALES[::-1]) if not np.isnan(found).any()), None)
        if best is not None:
            scale = next(scale for scale in SCALES if np.allclose(density(scale), best, 0, 1e-4))
            self._setting = replace(self._setting, scale=scale)

    def _choose_steps(self, few: Draws) -> None:
        """The fewest that find what very many do, with a margin: the count before must find it too."""
        fine = self.density(few, self.attempts(_TRIAL, steps=MOST_STEPS))
        if np.isnan(fine).all():
            return
        chosen, before = STEP_COUNTS[-1], False
        for i, steps in enumerate(STEP_COUNTS):
            found = self.density(few, self.attempts(_TRIAL, steps=steps))
            agrees = np.allclose(found, fine, 1e-6, 1e-3, equal_nan=True)
            if agrees and before:
                chosen = max(steps, STEP_COUNTS[2]) if i > 1 or self.switches.likely else 0
                break
            before = agrees
        if chosen:
            self._setting = replace(self._setting, steps=chosen)
            self._choose_scale(few)  # a pulse that was missed may be all that moves a state
