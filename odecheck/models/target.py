"""What the workflow needs from any kind of model."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odecheck.arrays import Array, Draws
from odecheck.errors import InputError
from odecheck.fits.fit import Fit
from odecheck.solver import Solver

PILOT_DRAWS = 32
TOLERANCES = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-13)


@dataclass(eq=False)
class Evaluation:
    """Some draws under one solver. Draws run along the last axis."""

    log_density: Array  # what depends on the numerics, or all of it; NaN where a solve failed
    values: Array  # (value, draw): the approximated quantities
    failed: Array
    terms: Array | None = None  # (term, draw): the pointwise log-likelihood
    stopped: Array | None = None  # the time at which a solve failed
    failed_in: Array | None = None  # and in which ODE
    work: Array | None = None  # evaluations of the right-hand side
    methods: dict[str, int] = field(default_factory=dict)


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


class Target(ABC):
    """A model bound to a fit. It holds no draws and no open file, so that it can be sent to workers."""

    kind: str
    description: str  # of the solver that the fit used
    reference: str = ""
    solver: Solver | None = None
    accuracy_name = "tolerance"
    x_name = "index"
    variables: list[str]  # that evaluation may need
    parameters: list[str]  # that it is known to depend on
    outputs: Sequence[str] = ()  # posterior variables that are the solver's output
    stored: Sequence[Stored] = ()
    series: Sequence[Series] = ()
    notes: list[str]
    details: dict[str, Any]  # for the record
    whole_density = False  # whether `log_density` includes the prior
    no_prior = ""  # why the stored log density cannot be the baseline, or ''
    no_replay = ""  # why the fit's solver cannot be run again, or ''
    unrefined: tuple[str, str] | None = None  # numerics that the ladder would pass over, and the remedy
    two_solves = False  # whether what the fit saved is another solve than the sampler saw
    extrapolates = False  # whether rungs converge so slowly that the remaining error is estimated
    fast_reference = False
    fast_replay = False
    solves = 1  # per draw
    size = 0  # of `values`

    @abstractmethod
    def accuracies(self) -> Sequence[Any]:
        """The rungs to choose from, loosest first."""

    @abstractmethod
    def accurate(self, draws: Draws, accuracy: Any) -> Evaluation: ...

    @abstractmethod
    def as_sampled(self, draws: Draws, solver: Solver | None = None) -> Evaluation:
        """As a sampler sees the draws under the fit's solver, or under one of `candidates`."""

    def as_saved(self, draws: Draws) -> Evaluation:
        return self.as_sampled(draws)

    def saved_log_likelihood(self, draws: Draws) -> Array | None:
        """For a model that gives only its whole density: the log-likelihood as it would be saved."""
        return None

    def log_prior(self, draws: Draws) -> Array:
        """What the stored log density has beyond `log_density`."""
        return np.zeros(len(draws[self.variables[0]]))

    def pointwise(self, draws: Draws, accuracy: Any) -> Array | None:
        """The accurate log-likelihood, (term, draw), if the model has it."""
        return self.accurate(draws, accuracy).terms

    @property
    def has_like_method(self) -> bool:
        """Whether, with no replay, `as_sampled` runs a method that errs about as much."""
        return False

    def cross_check(self, draws: Draws, accuracy: Any) -> tuple[str, Evaluation] | None:
        """The name and result of a method that is independent of the reference."""
        return None

    @property
    def hidden_switches(self) -> bool:
        """Whether there may be discontinuities that the reference does not know of."""
        return False

    def notes_on(self, methods: dict[str, Any]) -> list[str]:
        """What is worth saying of the methods that the reference came to use."""
        return []

    def untouched(self, draws: Draws) -> str:
        """Why tightening does nothing to this model, or ''."""
        return ""

    def candidates(self) -> list[list[Solver]]:
        """Settings to advise on: families, the fit's own first, each from loose to tight."""
        return []

    def call_with(self, solver: Solver) -> str:
        """The model's own call, written with another setting, if it has one."""
        return ""

    def trajectories(
        self, draws: Draws, accuracy: Any, times: Array | None
    ) -> tuple[Sequence[Series], Array]:
        """Accurate values, (value, draw), and how they divide into curves."""
        if times is not None:
            raise InputError(
                "A new grid of times needs a model written with odecheck.ODE. Leave out `times`."
            )
        return self.series, self.accurate(draws, accuracy).values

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
