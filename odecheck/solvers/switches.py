"""Find the times at which a traced right-hand side jumps or kinks."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.solvers.trace.affine import Lines
from odecheck.solvers.trace.graph import STATE, TIME, Graph, Program, operands

GRID = 4096
_SWITCHING = ("lt", "le", "min", "max", "abs", "floor", "mod")
# A smooth pulse or step is one of these, of a straight line in time that is zero at its centre.
_SHAPING = ("mul", "div", "pow", "exp", "tanh", "cosh", "erf", "erfc", "atan")


@dataclass(frozen=True)
class _Group:
    """Switches of one kind: where a quantity crosses zero, or any whole number."""

    program: Program  # slopes then intercepts if `straight`, else the quantities
    whole_numbers: bool
    straight: bool
    centres: bool  # nothing jumps there, but a solver that stops there cannot miss a pulse


class Switches:
    """The switches of one right-hand side. Inputs are numbered t, the states, the arguments."""

    def __init__(self, graph: Graph, outputs: Sequence[int], n_states: int) -> None:
        self._n_states = n_states
        self.on_state = False
        lines = Lines(graph)
        depth: dict[int, int] = {}
        found: dict[tuple[int, bool, bool, bool], set[int]] = defaultdict(set)
        for index in graph.ancestors(outputs):
            op, args = graph.nodes[index][0], operands(graph.nodes[index])
            depth[index] = max((depth[arg] for arg in args), default=0)
            if op in _SHAPING and (op != "mul" or all(graph.depends[arg] & TIME for arg in args)):
                for arg in args[op == "div" :]:
                    if (line := lines[arg]) and line[0] != graph.zero and lines[index] is None:
                        found[depth[arg], False, True, True].add(arg)
            if op not in _SWITCHING:
                continue
            if graph.depends[index] & STATE:
                self.on_state = True
            elif graph.depends[index] & TIME:
                quantity = args[0] if len(args) == 1 else graph.apply("div" if op == "mod" else "sub", *args)
                line = lines[quantity]
                if line is None or line[0] != graph.zero:
                    # A switch inside another's quantity is located first.
                    found[depth[index], op in ("floor", "mod"), line is not None, False].add(quantity)
                    depth[index] += 1
        self._groups = []
        for (_, whole_numbers, straight, centres), quantities in sorted(found.items()):
            nodes = sorted(quantities)
            if straight:
                nodes = [line[part] for part in (0, 1) for q in nodes if (line := lines[q])]
            self._groups.append(_Group(graph.freeze(nodes), whole_numbers, straight, centres))

    @property
    def exact(self) -> bool:
        """Whether `locate` is sure to find every switch."""
        return not self.on_state and all(group.straight for group in self._groups)

    def locate(self, start: Array, end: Array, args: Array, centres: bool = False) -> Array:
        """Switch times (switch, draw) strictly between `start` and `end`, sorted, padded with inf."""
        groups = [group for group in self._groups if centres or not group.centres]
        if not groups:
            return np.empty((0, 1))
        used = {i - 1 - self._n_states for group in groups for i in group.program.code.inputs if i}
        rows = np.vstack([start, end, args[sorted(used)]])
        if (rows == rows[:, :1]).all():
            start, end, args = start[:1], end[:1], args[:, :1]
        # Few draws at a time where each needs a grid, or has many stretches.
        found, first, size = [], 0, 32
        while first < len(start):
            part = slice(first, first + size)
            found.append(self._locate(groups, start[part], end[part], args[:, part]))
            first += size
            if all(group.straight for group in groups):
                size = max(32, 8192 // (1 + len(found[-1])))
        most = max(map(len, found))
        return np.hstack([np.pad(f, ((0, most - len(f)), (0, 0)), constant_values=np.inf) for f in found])

    def _locate(self, groups: list[_Group], start: Array, end: Array, args: Array) -> Array:
        times = np.empty((0, len(start)))
        for group in groups:
            edges = np.vstack([start, np.minimum(times, end), end])
            with np.errstate(all="ignore"):
                new = (self._solve if group.straight else self._search)(group, edges, args)
            times = _tidy(np.vstack([times, new]), start, end)
        return times

    def _evaluate(self, group: _Group, t: Array, args: Array) -> Array:
        return group.program([t, *[0.0] * self._n_states, *args], t.shape)

    def _solve(self, group: _Group, edges: Array, args: Array) -> Array:
        low, high = edges[:-1], edges[1:]
        slope, intercept = np.split(self._evaluate(group, (low + high) / 2, args), 2)
        levels: Array = np.zeros(1)
        if group.whole_numbers:
            ends = slope * low + intercept, slope * high + intercept
            first = np.ceil(np.minimum(*ends))
            most = int(np.nan_to_num(np.maximum(*ends) - first, posinf=0).max()) + 1
            _check_count(most)
            levels = first + np.arange(most)[:, None, None, None]
        roots = (levels - intercept) / slope
        return np.where((roots > low) & (roots < high), roots, np.inf).reshape(-1, edges.shape[1])

    def _search(self, group: _Group, edges: Array, args: Array) -> Array:
        def side(t: Array, arguments: Array) -> Array:
            values = self._evaluate(group, t, arguments)
            return np.floor(np.nan_to_num(values)) if group.whole_numbers else values > 0

        grid = np.sort(np.vstack([np.linspace(edges[0], edges[-1], GRID), edges]), axis=0)
        sides = side(grid, args)
        switch, cell, draw = np.nonzero(sides[:, 1:] != sides[:, :-1])
        low, high, before = grid[cell, draw], grid[cell + 1, draw], sides[switch, cell, draw]
        each = np.arange(len(draw))
        for _ in range(48 if len(draw) else 0):
            middle = (low + high) / 2
            same = side(middle, args[:, draw])[switch, each] == before
            low, high = np.where(same, middle, low), np.where(same, high, middle)
        roots = np.full(sides.shape, np.inf)
        roots[switch, cell, draw] = high
        return roots.reshape(-1, edges.shape[1])


def _tidy(times: Array, start: Array, end: Array) -> Array:
    """Sort, and drop times outside the span or within rounding of each other."""
    gap = 2.0**-48 * np.maximum(np.abs(start), np.abs(end))
    times = times[np.isfinite(times).any(axis=1)]
    times = np.sort(np.where((times > start + gap) & (times < end - gap), times, np.inf), axis=0)
    with np.errstate(invalid="ignore"):
        times[1:][np.diff(times, axis=0) <= gap] = np.inf
    times = np.sort(times, axis=0)
    times = times[np.isfinite(times).any(axis=1)]
    _check_count(len(times))
    return times


def _check_count(switches: int) -> None:
    if switches > limits.SWITCHES:
        raise InputError(
            f"`rhs` switches more than {limits.SWITCHES} times in one solve, which is the limit. "
            "Check the unit of its period, or replace so fast an input by its average."
        )
