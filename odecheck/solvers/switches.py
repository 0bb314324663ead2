"""Find the times at which a traced right-hand side jumps or kinks."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.solvers.stairs import Stairs, staircase, users_of
from odecheck.solvers.trace.affine import Lines
from odecheck.solvers.trace.graph import COUNTS, STATE, TIME, Graph, Program, operands

GRID = 4096
_SWITCHING = ("lt", "le", "min", "max", "abs", "mod", *COUNTS)
# A smooth pulse or step is one of these, of a straight line in time that is zero at its centre.
_SHAPING = ("mul", "div", "pow", "exp", "tanh", "cosh", "erf", "erfc", "atan")


@dataclass(frozen=True)
class _Group:
    """Switches of one kind: where a quantity crosses zero, or else the levels of one staircase."""

    program: Program  # slopes then intercepts if `straight`, else the quantities
    stairs: Stairs | None
    straight: bool
    centres: bool  # nothing jumps there, but a solver that stops there cannot miss a pulse


class Switches:
    """The switches of one right-hand side. Inputs are numbered t, the states, the arguments."""

    def __init__(self, graph: Graph, outputs: Sequence[int], n_states: int) -> None:
        self._n_states = n_states
        self.on_state = self.instants = False  # the latter if it tests the time for equality
        self.thresholds: list[str] = []  # the lines at which it compares a state
        lines, nodes = Lines(graph), graph.ancestors(outputs)
        users = users_of(graph, nodes, outputs)
        depth: dict[int, int] = {}
        found: dict[tuple[int, bool, bool, int], set[int]] = defaultdict(set)
        stairs: dict[int, Stairs] = {}
        for index in nodes:
            op, args = graph.nodes[index][0], operands(graph.nodes[index])
            depth[index] = max((depth[arg] for arg in args), default=0)
            if op in _SHAPING and (op != "mul" or all(graph.depends[arg] & TIME for arg in args)):
                for arg in args[op == "div" :]:
                    if (line := lines[arg]) and line[0] != graph.zero and lines[index] is None:
                        found[depth[arg], True, True, 0].add(arg)
            if op == "eq" and graph.depends[index] & (TIME | STATE) == TIME and args[0] != args[1]:
                line = lines[graph.apply("sub", *args)]
                self.instants |= line is not None and line[0] != graph.zero and graph.zero not in args
            if op not in _SWITCHING:
                continue
            if graph.depends[index] & STATE:
                self.on_state = True
                self.thresholds += [graph.lines.get(index, "")] if op in ("lt", "le") else []
            elif graph.depends[index] & TIME:
                quantity = args[-1]
                if len(args) > 1 and op != "search":
                    quantity = graph.apply("div" if op in ("mod", "quotient") else "sub", *args)
                line = lines[quantity]
                if line is None or line[0] != graph.zero:
                    # A switch inside another's quantity is located first.
                    level, counts = (depth[index], line is not None, False), op == "mod" or op in COUNTS
                    found[*level, index if counts else 0].add(quantity)
                    if counts:
                        stairs[index], others = staircase(graph, index, quantity, users)
                        found[*level, 0].update(others)
                    depth[index] += 1
        self._groups = []
        for (_, straight, centres, count), quantities in sorted(found.items()):
            nodes = sorted(quantities)
            if straight:
                nodes = [line[part] for part in (0, 1) for q in nodes if (line := lines[q])]
            if nodes:
                self._groups.append(_Group(graph.freeze(nodes), stairs.get(count), straight, centres))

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
        if group.stairs is None:
            roots = -intercept / slope
            return np.where((roots > low) & (roots < high), roots, np.inf).reshape(-1, edges.shape[1])
        # Each stretch of each draw crosses a run of the levels.
        least, most = np.sort(
            np.nan_to_num([slope[0] * low + intercept[0], slope[0] * high + intercept[0]]), axis=0
        )
        levels = group.stairs.levels(float(least.min()), float(most.max()))
        first, last = np.searchsorted(levels, least, "right"), np.searchsorted(levels, most)
        _check_count(int(np.maximum(last - first, 0).sum(axis=0).max()))
        places = first + np.arange((last - first).max(initial=0))[:, None, None]
        roots = (levels[np.minimum(places, len(levels) - 1)] - intercept) / slope
        return np.where(places < last, roots, np.inf).reshape(-1, edges.shape[1])

    def _search(self, group: _Group, edges: Array, args: Array) -> Array:
        def side(t: Array, arguments: Array) -> Array:
            values = self._evaluate(group, t, arguments)
            return values > 0 if group.stairs is None else group.stairs.count(np.nan_to_num(values))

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
