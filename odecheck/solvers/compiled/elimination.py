"""A sparse LU decomposition of d I - J, planned once and written out in full.

Lanes cannot each swap rows, so there is no pivoting. A small pivot spoils a step, which is then
rejected, and a shorter step makes the diagonal larger.
"""

from dataclasses import dataclass
from functools import lru_cache

from odecheck.solvers.compiled.emit import Emitter
from odecheck.solvers.trace.derivatives import Pattern


@dataclass(frozen=True, eq=False)
class Elimination:
    places: dict[tuple[int, int], int]  # of each entry of the factors; those of the Jacobian come first
    given: int
    pivots: list[tuple[int, list[int], list[int]]]  # each with the later rows and columns that it touches

    @property
    def size(self) -> int:
        return len(self.places)

    @property
    def operations(self) -> int:
        return 2 * self.size + sum(len(rows) * len(columns) for _, rows, columns in self.pivots)

    def define(self, e: Emitter, inline: bool) -> None:
        """@factor(d, jacobian, factors), and @solve(factors, x), which works in place."""
        traits = "alwaysinline" if inline else "noinline"

        def cell(i: int, j: int) -> str:
            return e.at("%lu", self.places[i, j])

        def less(value: str, a: str, b: str) -> str:
            return e.op("sub", value, e.op("mul", a, b))

        e.line(f"define internal void @factor({e.real} %d, ptr noalias %j, ptr noalias %lu) {traits} {{")
        entries: dict[tuple[int, int], str] = {}

        def entry(i: int, j: int) -> str:
            if (i, j) not in entries:
                entries[i, j] = "%d" if i == j else e.number(0)
                if (place := self.places[i, j]) < self.given:
                    # An infinite slope, as of a root at zero, is left out: error control makes up for it.
                    value = e.load(e.at("%j", place))
                    finite = e.compare("olt", e.op("abs", value), e.number(1e300))
                    entries[i, j] = e.op("sub", entries[i, j], e.choose(finite, value, e.number(0)))
            return entries[i, j]

        for k, rows, columns in self.pivots:
            e.store(inverse := e.op("div", e.number(1), entry(k, k)), cell(k, k))
            for j in columns:
                e.store(entry(k, j), cell(k, j))
            for i in rows:
                e.store(factor := e.op("mul", entry(i, k), inverse), cell(i, k))
                for j in columns:
                    entries[i, j] = less(entry(i, j), factor, entry(k, j))
        e.line(f"ret void\n}}\ndefine internal void @solve(ptr noalias %lu, ptr noalias %x) {traits} {{")
        x = {k: e.load(e.at("%x", k)) for k, _, _ in self.pivots}
        for k, rows, _ in self.pivots:
            for i in rows:
                x[i] = less(x[i], e.load(cell(i, k)), x[k])
        for k, _, columns in reversed(self.pivots):
            for j in reversed(columns):
                x[k] = less(x[k], e.load(cell(k, j)), x[j])
            x[k] = e.op("mul", x[k], e.load(cell(k, k)))
            e.store(x[k], e.at("%x", k))
        e.line("ret void\n}")


@lru_cache(maxsize=256)
def eliminate(pattern: Pattern, n: int) -> Elimination:
    """Each pivot is the one that makes the least work (Markowitz's rule)."""
    places = {entry: place for place, entry in enumerate(pattern)}
    rows: dict[int, set[int]] = {k: set() for k in range(n)}
    columns: dict[int, set[int]] = {k: set() for k in range(n)}

    def add(i: int, j: int) -> None:
        places.setdefault((i, j), len(places))
        if i != j:
            rows[j].add(i)
            columns[i].add(j)

    for entry in (*pattern, *zip(range(n), range(n), strict=True)):
        add(*entry)
    pivots = []
    while rows:
        k = min(rows, key=lambda k: len(rows[k]) * len(columns[k]))
        below, beside = sorted(rows.pop(k)), sorted(columns.pop(k))
        for j in beside:
            rows[j].discard(k)
        for i in below:
            columns[i].discard(k)
            for j in beside:
                add(i, j)
        pivots.append((k, below, beside))
    return Elimination(places, len(pattern), pivots)
