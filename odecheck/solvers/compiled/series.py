"""The Taylor coefficients in time of each node of a right-hand side, one order after another."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache, partial, reduce
from itertools import accumulate

from odecheck.solvers.compiled.emit import Emitter
from odecheck.solvers.trace.chain import DIRECT, Layout
from odecheck.solvers.trace.graph import Code

Term = str | None  # None is a coefficient that is known to be zero


class Series:
    def __init__(self, e: Emitter, code: Code, layout: Layout, values: Sequence[str]) -> None:
        """`code` is a chain's, with its fixed part hoisted, and `values` are those of its nodes."""
        self._e, self._code, self._states, self._values = e, code, layout.states, values
        self._op = cache(e.op)
        self.nodes: list[list[Term]] = [[value] for value in values]
        self._links: dict[int, list[tuple[int, int]]] = defaultdict(list)
        for function, operand, factor in layout.links(code):
            self._links[function].append((operand, factor))

    @property
    def operations(self) -> int:
        return self._op.cache_info().currsize

    def extend(self, states: Sequence[Term]) -> None:
        """Add an order, given the states' coefficients of that order."""
        k = len(self.nodes[0])
        for index, node in enumerate(self._code.nodes):
            if node[0] != "input":
                term = self._term(index, k)
            elif node[1] == 0:
                term = self._e.number(1) if k == 1 else None
            else:
                term = states[node[1] - 1] if node[1] <= self._states else None
            self.nodes[index].append(term)

    def times(self, factor: float, term: Term) -> Term:
        return term if factor == 1 else self._product(self._e.number(factor), term)

    def _product(self, a: Term, b: Term) -> Term:
        return self._op("mul", a, b) if a and b else None

    def _plus(self, a: Term, b: Term) -> Term:
        return self._op("add", a, b) if a and b else a or b

    def _less(self, a: Term, b: Term) -> Term:
        return (self._op("sub", a, b) if a else self._op("neg", b)) if b else a

    def _convolve(self, a: Sequence[Term], b: Sequence[Term], k: int, orders: Iterable[int]) -> Term:
        """The sum of a[j] b[k - j]. The newest coefficients come last, so that it need not wait for them."""
        products = (self._product(a[j], b[k - j]) for j in sorted(orders, key=lambda j: max(j, k - j)))
        return reduce(self._plus, products, None)

    def _term(self, index: int, k: int) -> Term:
        op, *args = self._code.nodes[index]
        if index in self._links:
            parts = map(partial(self._chained, k), self._links[index])
            return self.times(1 / k, reduce(self._plus, parts))
        if op == "pow_from_log":
            return self._power(index, args[0], self._values[args[1]], k)
        if op not in DIRECT:
            return None
        a, b = self.nodes[args[op == "select"]], self.nodes[args[-1]]
        if op == "add":
            return self._plus(a[k], b[k])
        if op in ("sub", "neg"):
            return self._less(a[k] if op == "sub" else None, b[k])
        if op == "mul" and a is b:
            twice = self.times(2, self._convolve(a, a, k, range((k + 1) // 2)))
            return twice if k % 2 else self._plus(twice, self._product(a[k // 2], a[k // 2]))
        if op == "mul":
            return self._convolve(a, b, k, range(k + 1))
        if op == "div":
            rest = self._less(a[k], self._convolve(b, self.nodes[index], k, range(1, k + 1)))
            return self._product(rest, self._op("inverse", self._values[args[1]]))
        if not (a[k] or b[k]):
            return None
        zero, first = self._e.number(0), self._values[args[0]]
        first = first if op == "select" else self._op("eq", first, self._values[index])
        return self._op("select", first, a[k] or zero, b[k] or zero)

    def _chained(self, k: int, link: tuple[int, int]) -> Term:
        rates = [self.times(j, term) if j else None for j, term in enumerate(self.nodes[link[0]])]
        return self._convolve(rates, self.nodes[link[1]], k, range(1, k + 1))

    def _power(self, index: int, base: int, exponent: str, k: int) -> Term:
        """From u w' = r w u'. Summing the running sums weighs the products by order, with no second pass."""
        op, u, w, start = self._op, self.nodes[base], self.nodes[index], self._values[base]
        *earlier, plain = accumulate((self._product(u[j], w[k - j]) for j in range(1, k + 1)), self._plus)
        # At a base of zero there is no series. The solver then feels its way off it.
        inverse = op("select", start, op("inverse", start), self._e.number(0))
        ratio = op("mul", exponent, inverse)
        weighted = self._product(
            self.times(1 / k, op("add", ratio, inverse)), reduce(self._plus, earlier, None)
        )
        return self._less(self._product(ratio, plain), weighted)
