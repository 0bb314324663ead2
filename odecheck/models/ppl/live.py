"""What a PyMC or NumPyro model can do, whichever it is."""

import copy
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Set
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from odecheck.arrays import Array, Draws
from odecheck.models.ppl.solves import Mode, Output, Solves

Changes = tuple[tuple[str, Any], ...]  # other values for arguments, or for constants of the model's file


class Run(NamedTuple):
    """Draws run along the first axis."""

    density: Array  # all of it, in unbounded space
    terms: dict[str, Array]  # of each observed variable
    derived: dict[str, Array]
    outputs: list[Output]


class Loop(NamedTuple):
    """Equal for two values of an argument unless that argument reaches it."""

    line: str
    size: int
    constants: frozenset[Any]  # the numbers that it uses and that no draw changes


class Loops(NamedTuple):
    size: int  # of the model's graph, with every turn of its loops
    stepping: list[Loop]  # those that step a state as a solver does


@dataclass(frozen=True, eq=False)
class Source:
    """The user's function and its arguments; or a model that is already built."""

    model: Any
    arguments: dict[str, Any] = field(default_factory=dict)
    built: Any = None  # what the function returned, for PyMC

    @property
    def _file(self) -> dict[str, Any]:
        return getattr(self.model, "__globals__", {})

    def scalars(self, constants: bool) -> dict[str, float]:
        """What --refine may name."""
        given = (self._file if constants else {}) | self.arguments
        numbers = {name: np.asarray(x) for name, x in given.items() if isinstance(x, int | float | np.number)}
        return {name: x.item() for name, x in numbers.items() if x.dtype.kind in "iuf" and 0 < x < np.inf}

    @contextmanager
    def changed(self, changes: Changes) -> Iterator[dict[str, Any]]:
        """The arguments to call it with."""
        constants = {name: value for name, value in changes if name not in self.arguments}
        before = {name: self._file[name] for name in constants}
        try:
            self._file.update(constants)
            yield self.arguments | {name: value for name, value in changes if name not in constants}
        finally:
            self._file.update(before)


class Live(ABC):
    library: str
    latent: list[str]
    continuous: list[str]
    data: dict[str, Array]  # that a fit may have stored: observations and named constants
    factors: Set[str] = frozenset()  # terms that are no observations
    per_draw = False  # its solves are made one draw at a time
    shared = False  # its arrays are also used in the other precision
    double = True  # the precision of its JAX code

    def __init__(self, source: Source, solves: Solves) -> None:
        self.source, self.solves = source, solves
        self._made: dict[Any, Any] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_made": {}}

    def made(self, key: Any, make: Callable[[], Any]) -> Any:
        """Graphs and compiled code, which a worker makes for itself."""
        if key not in self._made:
            self._made[key] = make()
        return self._made[key]

    def in_other_precision(self) -> "Live | None":
        if "jax" not in sys.modules or not (
            self.library == "numpyro"
            or any(s.name.startswith(("diffrax", "jax")) for s in self.solves.solvers.values())
        ):
            return None
        other = copy.copy(self)  # which, like a worker's copy, has compiled nothing
        other.double, other.shared = not self.double, True
        return other

    @abstractmethod
    def run(self, draws: Draws, mode: Mode, changes: Changes = ()) -> Run: ...

    @abstractmethod
    def unbounded(self, draws: Draws) -> dict[str, Array]:
        """The `continuous` variables."""

    @abstractmethod
    def bounded(self, points: Draws) -> dict[str, Array]:
        """The inverse. `points` has the other latent variables too."""

    @abstractmethod
    def loops(self, changes: Changes) -> Loops: ...
