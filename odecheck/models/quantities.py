"""The values that a model's numerics approximate, and where a fit saved them."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from odecheck.arrays import Array
from odecheck.fits.fit import Fit


@dataclass(frozen=True, eq=False)
class Series:
    """A run of values that is drawn as one curve."""

    group: str  # the ODE or variable
    name: str  # the state or column
    x: Array  # times, or indices
    index: Array  # into `Evaluation.values`


@dataclass(frozen=True, eq=False)
class Stored:
    """Where the fit saved some of the values."""

    variable: str
    entries: Array  # of the variable, in C order
    index: Array  # into `Evaluation.values`


@dataclass(frozen=True, eq=False)
class Quantities:
    size: int = 0  # of `Evaluation.values`
    series: Sequence[Series] = ()
    stored: Sequence[Stored] = ()
    variables: Sequence[str] = ()  # of the posterior, that are the solver's output
    x_name: str = "index"
    solves: Sequence[str] = ("",)  # their names

    def saved(self, fit: Fit, rows: Array | slice) -> Array:
        """The fit's own values, (value, draw), with NaN for those that it did not save."""
        read = {name: fit.values(name, rows) for name in {part.variable for part in self.stored}}
        n = len(next(iter(read.values())))
        values = np.full((self.size, n), np.nan)
        for part in self.stored:
            values[part.index] = read[part.variable].reshape(n, -1)[:, part.entries].T
        return values


def array_series(name: str, index: Array, base: int = 0) -> list[Series]:
    """Curves along the longest axis of an array whose entries sit at `index`."""
    index = np.atleast_1d(index)
    if not index.size:
        return []
    axis = int(np.argmax(index.shape))
    curves = np.moveaxis(index, axis, -1)
    series = []
    for cell in np.ndindex(curves.shape[:-1]):
        labels = [str(i + base) for i in cell]
        labels.insert(axis, ":")
        column = f"{name}[{', '.join(labels)}]" if index.size > 1 else name
        series.append(Series(name, column, np.arange(curves.shape[-1]) + base, curves[cell]))
    return series
