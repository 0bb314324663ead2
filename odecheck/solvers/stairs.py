"""Which steps of a `floor`, or of a table's search, change a right-hand side.

`rates[int(t * 60)]` has a step each minute, and only those at which the rate changes are switches.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.solvers.trace.graph import OPERATIONS, STATE, TIME, Graph, Program, operands

MOST = 50_000_000  # steps that are looked at
_CHUNK = 2**18
_OUTPUT = -1
Users = dict[int, list[int]]


@dataclass(eq=False)
class Stairs:
    op: str
    table: Array | None  # of a search
    effects: Program | None  # all that is computed from the count alone and then used; None if it is itself
    _known: dict[int, Array] = field(default_factory=dict)

    def count(self, x: Array) -> Array:
        return np.asarray(OPERATIONS[self.op](*([] if self.table is None else [self.table]), x))

    def _changes(self, first: int, last: int) -> Array:
        """The counts from `first` to `last` that have another effect than the one below."""
        counts = np.arange(first - 1.0, last + 1)
        if self.effects is None:
            return counts[1:]
        values = self.effects([counts], counts.shape)
        same = (values[:, 1:] == values[:, :-1]) | (np.isnan(values[:, 1:]) & np.isnan(values[:, :-1]))
        return np.asarray(counts[1:][~same.all(axis=0)])

    def levels(self, least: float, most: float) -> Array:
        """Rising values of the quantity at which something changes: at least those in this range."""
        first, last = (int(np.clip(self.count(np.array(x)), -1e18, 1e18)) for x in (least, most))
        if last - first > MOST:
            raise InputError(
                f"`rhs` switches more than {MOST} times in one solve, the limit. Check its unit of time."
            )
        if last - first < _CHUNK:
            counts = self._changes(first + 1, last)
        else:
            chunks = range(first // _CHUNK, last // _CHUNK + 1)
            for chunk in set(chunks) - self._known.keys():
                self._known[chunk] = self._changes(chunk * _CHUNK, (chunk + 1) * _CHUNK - 1)
            counts = np.concatenate([self._known[chunk] for chunk in chunks])
        if self.table is not None:
            return np.asarray(self.table[counts[(counts > 0) & (counts <= len(self.table))].astype(int) - 1])
        return np.asarray(counts - {"rint": 0.5, "trunc": counts <= 0}.get(self.op, 0.0))


def users_of(graph: Graph, nodes: Sequence[int], outputs: Sequence[int]) -> Users:
    users: Users = defaultdict(list, {output: [_OUTPUT] for output in outputs})
    for index in nodes:
        for arg in operands(graph.nodes[index]):
            users[arg].append(index)
    return users


def staircase(graph: Graph, count: int, quantity: int, users: Users) -> tuple[Stairs, list[int]]:
    """And quantities that are zero where the count passes a number that differs between draws."""
    op, first, *_ = graph.nodes[count]
    if op == "mod":  # it jumps in every period
        return Stairs("floor", None, None), []
    table = graph.entries(first) if op == "search" else None
    op = "floor" if op == "quotient" else op
    own = Graph()
    copies, used, others = {count: own.input(0, TIME)}, set[int](), []
    pending = set(users[count])

    def copy(index: int) -> int:
        node = graph.nodes[index]
        if index in copies:
            return copies[index]
        return own.table(graph.entries(index)) if node[0] == "table" else own.const(node[1])

    while pending := pending - {_OUTPUT}:
        pending.remove(index := min(pending))
        name, *args = graph.nodes[index]
        if all(arg in copies or not graph.depends[arg] for arg in args):
            copies[index] = own.apply(name, *map(copy, args))
            pending.update(users[index])
        elif (
            name in ("lt", "le", "eq")
            and count in args
            and table is None
            and not graph.depends[other := sum(args) - count] & (TIME | STATE)
        ):
            gap = graph.apply("sub", quantity, graph.apply("floor", other))
            offsets = {"floor": (0, 1), "rint": (-0.5, 0.5), "trunc": (-1, 0, 1)}[op]
            others += [graph.apply("sub", gap, graph.const(offset)) for offset in offsets]
        else:
            used.update(arg for arg in args if arg in copies)
    used.update(index for index in copies if _OUTPUT in users[index])
    return Stairs(op, table, None if count in used else own.freeze([copies[i] for i in sorted(used)])), others
