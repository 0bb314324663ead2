"""Confirm a ladder of grids on a far finer grid, which has other points.

Each rung keeps the points of the one before, so all can miss one pulse, and agree. They agree as well
while a largest step is still longer than the gaps between outputs.
"""

import math
import time
from itertools import count
from typing import Any

import numpy as np

from odecheck.arrays import Array, Draws, spread, take
from odecheck.errors import InputError
from odecheck.findings import Check, Fault, Finding
from odecheck.models.refinement import finer, gain
from odecheck.models.target import Target
from odecheck.stats.convergence import change

DRAWS = 5
DEPTH = 2000  # times the fit's own setting
BEYOND = 3  # times the last rung, at least
STRIDE, BUDGET = 16, 1.0  # from one solve to the next: the most that the grid grows, and seconds of CPU
AGREEMENT = 0.01  # in the log ratios


def _off_grid(least: float) -> int:
    """A factor that keeps the fit's own points, as outputs may sit on them, and adds none of a rung's."""
    return next(n for n in count(math.ceil(least)) if math.gcd(n, 2 * 3 * 5 * 7) == 1)


class FarRung:
    """Solved when it is first needed, and again if the ladder catches up with it."""

    def __init__(self, target: Target, own: float, rows: Array, draws: Draws) -> None:
        """`draws` are those at `rows` of the fit."""
        self._target, self._own, self.among = target, own, spread(len(rows), DRAWS)
        self.rows, self._draws = rows[self.among], take(draws, self.among)
        self._tried = 0
        self._accuracy: float | None = None
        self._density = np.empty(0)

    def _solve(self, factor: int) -> None:
        while True:
            self._tried, start = factor, time.process_time()
            try:
                density = self._target.accurate(self._draws, finer(self._own, factor)).log_density
            except InputError:
                return
            if np.isnan(density).any():
                return
            self._accuracy, self._density = finer(self._own, factor), density
            growth = min(STRIDE, BUDGET / max(time.process_time() - start, 1e-9))
            if factor >= DEPTH or growth < 2:
                return
            factor = _off_grid(min(factor * growth, DEPTH))

    def gap(self, accuracy: Any, density: Array) -> float:
        """From a rung's density at `rows`; NaN if the model cannot be run beyond that rung."""
        factor = gain(self._own, accuracy)
        if self._tried < 1.5 * factor:
            self._solve(_off_grid(BEYOND * factor))
        if self._accuracy is None or gain(self._own, self._accuracy) < 1.5 * factor:
            return np.nan
        return change(density, self._density)

    def findings(self, accuracy: Any, density: Array, allowed: float, chosen: bool) -> list[Finding]:
        """On the last rung of a ladder, which the user may have `chosen`."""
        gap, ladder = self.gap(accuracy, density), self._target.ladder
        if np.isnan(gap):
            if ladder.listed:  # `evaluate` need take no other accuracy
                return []
            detail = f"the model fails at {ladder.name} = {finer(self._own, self._tried):g}"
            reason = f"Nothing confirms the last rung of the ladder, as {detail}."
            remedy = "Let the model run at any finer setting: look for a bound, or an array of a fixed size."
        else:
            far = f"{ladder.name} = {self._accuracy:g}"
            detail = f"{far}, off their grid, differs by up to {gap:.2g} on {len(self.rows)} draws"
            if gap <= allowed:
                return [Check("reference", "far_rung", True, detail)]
            reason = (
                f"The ladder's last rung is not accurate: at {far}, whose grid has other points, the log "
                f"ratios differ by {gap:.2g}. The rungs may all step over a pulse, or all be too coarse."
            )
            remedy = "Have the solver stop where the right-hand side switches, sample again, and audit that."
            remedy = f"Add rungs to the ladder, as far as {self._accuracy:g}." if chosen else remedy
        return [Check("reference", "far_rung", False, detail), Fault("reference", "far_rung", reason, remedy)]
