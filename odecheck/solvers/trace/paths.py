"""Explore every branch of a function by running it once for each path."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.solvers.trace.affine import Lines
from odecheck.solvers.trace.graph import SMOOTH, STATE, TIME, Graph, Untraceable

EXHAUSTIVE_PATHS = 64


class TooManyPaths(Untraceable):
    pass


@dataclass(eq=False)
class _Fork:
    """A point on a path. `low` and `high` bound its times: [0] for any draw, the rest for the probes."""

    low: Array
    high: Array
    choices: tuple[bool, ...] = ()
    condition: int | None = None
    sides: dict[bool, "_Fork"] = field(default_factory=dict)
    outputs: Sequence[int] | None = None
    impossible: bool = False


class Explorer:
    """Answers the questions that a traced function asks of its symbols.

    With `probes` (inputs by draws), paths that none of those draws can take are not followed. They
    give NaN, as do paths that raise, so a draw that does take one falls back to Python.
    """

    def __init__(self, probes: Array | None = None) -> None:
        self.graph = Graph()
        self._lines = Lines(self.graph)
        self._probes = probes
        width = 1 if probes is None else 1 + probes.shape[1]
        self._forks = [_Fork(np.full(width, -np.inf), np.full(width, np.inf))]
        self._pending = [self._forks[0]]
        self._target = self._at = self._forks[0]
        self._decided: dict[int, bool] = {}
        self._integers: dict[int, float] = {}
        self._next_index: _Fork | None = None
        self._crossings: dict[int, tuple[Array, Array] | None] = {}
        self._merged: dict[tuple[int, int, int], int] = {}
        self._refusal: Untraceable | None = None

    def refuse(self, reason: str) -> Untraceable:
        """An error to raise. It ends the trace even if the function catches it and carries on."""
        self._refusal = Untraceable(reason)
        return self._refusal

    def explore(self, run: Callable[[], Sequence[int]], max_paths: int) -> list[int]:
        """The output nodes of `run`, with its branches turned into selections."""
        error: Exception | None = None
        paths = 0
        while self._pending:
            paths += 1
            if paths > max_paths:
                raise TooManyPaths(f"it has more than {max_paths} paths through its branches")
            self._target, self._at = self._pending.pop(), self._forks[0]
            self._decided, self._integers, self._next_index = {}, {}, None
            try:
                outputs = run()
                if self._refusal:
                    raise self._refusal
                self._at.outputs = outputs
            except (TypeError, AttributeError, RecursionError):
                raise  # a symbol was not understood, which says nothing of the path
            except Exception as raised:
                if isinstance(raised.__cause__, Untraceable):
                    raise
                error = raised
                if isinstance(raised, LookupError) and self._next_index and self._next_index in self._pending:
                    self._pending.remove(self._next_index)  # past the end of a table
        if not any(fork.outputs is not None for fork in self._forks):
            raise error or Untraceable("no path returns")
        return self._fold()

    def decide(self, condition: int) -> bool:
        op, *args = self.graph.nodes[condition]
        if op == "const":
            return bool(args[0])
        if op == "not":
            return not self.decide(args[0])
        if op in ("and", "or"):
            return (all if op == "and" else any)(self.decide(arg) for arg in args)
        if op not in ("lt", "le", "eq"):
            return not self.decide(self.graph.apply("eq", condition, self.graph.zero))
        if condition not in self._decided:
            at, depth = self._at, len(self._at.choices)
            if depth < len(self._target.choices):
                if at.condition != condition:
                    raise Untraceable("it does not do the same thing each time it is called")
                choice = self._target.choices[depth]
            else:
                choice = self._open(at, condition)
            self._decided[condition], self._at = choice, at.sides[choice]
        return self._decided[condition]

    def integer(self, index: int) -> int:
        """The value of a node that indexes a table: each of -1, 0, 1, ... on a path of its own."""
        graph = self.graph
        op, *args = graph.nodes[index]
        if op == "const":
            return int(args[0])
        if op in ("add", "sub") and (step := graph.value(args[1])) is not None and step.is_integer():
            return self.integer(args[0]) + int(step if op == "add" else -step)
        if index not in self._integers:
            if self.decide(graph.apply("lt", index, graph.const(-1))):
                raise ValueError("index below -1")
            value = -1
            while not self.decide(graph.apply("le", index, graph.const(value))):
                value += 1
                before = self._at
            self._next_index = before.sides.get(False) if value >= 0 else None
            self._integers[index] = value
        return int(self._integers[index])

    def _open(self, at: _Fork, condition: int) -> bool:
        if len(at.choices) > limits.TRACE_PATHS or len(self._forks) > limits.TRACE_NODES:
            raise TooManyPaths("it has too many branches, or a loop whose length depends on its inputs")
        at.condition = condition
        crossing = self._crossing(condition)
        open_sides = []
        for choice in (True, False):
            low, high = at.low, at.high
            if crossing is not None:
                root, true_before = crossing
                before = true_before == choice
                low = np.where(before, low, np.fmax(low, root))
                high = np.where(before, np.fmin(high, root), high)
            side = at.sides[choice] = _Fork(low, high, (*at.choices, choice))
            self._forks.append(side)
            alive = (low <= high) & (low < np.inf) & (high > -np.inf)
            side.impossible = not alive[0]
            if alive[0] and (self._probes is None or alive[1:].any()):
                open_sides.append(choice)
        self._pending.extend(at.sides[choice] for choice in open_sides[1:])
        return open_sides[0]

    def _crossing(self, condition: int) -> tuple[Array, Array] | None:
        """When a condition turns over (NaN where unknown), and whether it is true before that."""
        if condition not in self._crossings:
            self._crossings[condition] = self._find_crossing(condition)
        return self._crossings[condition]

    def _find_crossing(self, condition: int) -> tuple[Array, Array] | None:
        graph = self.graph
        op, a, b = graph.nodes[condition]
        if op == "eq" or graph.depends[condition] & STATE:
            return None
        line = self._lines[graph.apply("sub", a, b)]
        if line is None or any(graph.depends[node] & TIME for node in line):
            return None
        values = np.full((2, len(self._at.low)), np.nan)
        if not any(graph.depends[node] for node in line):
            values[:] = [[graph.value(node)] for node in line]
        elif self._probes is not None:
            values[:, 1:] = graph.freeze(line)(self._probes, self._probes.shape[1:])
        with np.errstate(all="ignore"):
            root = -values[1] / (values[0] + 0.0)
        return root, values[0] >= 0

    def _fold(self) -> list[int]:
        graph = self.graph
        # Per fork: its outputs, and a node that is true where the path was not followed.
        results: dict[_Fork, tuple[Sequence[int] | None, int]] = {}
        for fork in reversed(self._forks):
            if fork.condition is None:
                results[fork] = fork.outputs, graph.one if fork.outputs is None else graph.zero
                continue
            sides = [results[side] for side in fork.sides.values() if not side.impossible]
            (yes, lost_yes), (no, lost_no) = sides[0], sides[-1]
            merged = no if yes is None else yes
            if yes is not None and no is not None and yes is not no:
                if len(yes) != len(no):
                    raise Untraceable("its branches return different numbers of values")
                merged = [self._merge(fork.condition, a, b) for a, b in zip(yes, no, strict=True)]
            results[fork] = merged, graph.apply("select", fork.condition, lost_yes, lost_no)
        outputs, lost = results[self._forks[0]]
        return [graph.apply("select", lost, graph.const(np.nan), output) for output in outputs or ()]

    def _merge(self, condition: int, a: int, b: int, depth: int = 0) -> int:
        """Select as deep in the two expressions as possible, so what they share is computed once."""
        if a == b:
            return a
        key = condition, a, b
        if key not in self._merged:
            graph = self.graph
            (op, *first), (other, *second) = graph.nodes[a], graph.nodes[b]
            if op == other and op in SMOOTH and depth < 100:
                pairs = zip(first, second, strict=True)
                self._merged[key] = graph.apply(op, *(self._merge(condition, *p, depth + 1) for p in pairs))
            else:
                self._merged[key] = graph.apply("select", condition, a, b)
        return self._merged[key]
