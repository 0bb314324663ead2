"""A Taylor method, in lanes: for smooth systems, whose series is cheaper than DOP853's twelve stages.

The last term of the series sets the step. The step is accepted if the polynomial's slope at its end is
that of the right-hand side, so a series that says too little, as at a base of zero, misleads nothing.
"""

import math
from collections.abc import Iterable, Iterator
from functools import lru_cache, reduce
from weakref import WeakKeyDictionary

from odecheck.solvers.batch import Batch
from odecheck.solvers.compiled.emit import Emitter, register_lanes
from odecheck.solvers.compiled.hoisting import hoisted
from odecheck.solvers.compiled.lanes import COSTLY, Control, Kernel, Lanes, cost, is_infused
from odecheck.solvers.compiled.series import Series, Term
from odecheck.solvers.trace.chain import Chain, Layout, chain
from odecheck.solvers.trace.graph import Code, Program

ORDER = 12
MOST_OPERATIONS = 2500  # a longer step is slow to compile, and outgrows the processor's caches


def _expand(series: Series, slopes: Iterable[int], first: list[Term]) -> Iterator[list[Term]]:
    """The states' coefficients by order, from the `first` on."""
    yield (terms := first)
    for k in range(2, ORDER + 1):
        series.extend(terms)
        yield (terms := [series.times(1 / k, series.nodes[slope][-1]) for slope in slopes])


@lru_cache(maxsize=256)
def _operations(code: Code, layout: Layout) -> float:
    """Of a step, roughly; infinite if they are too many."""
    e, each = Emitter(), hoisted(code, layout.states).each
    values = [e.name() for _ in each.nodes]
    series, slopes = Series(e, each, layout, values), each.outputs[: layout.states]
    for _ in _expand(series, slopes, [values[i] for i in slopes]):
        if (count := series.operations + 4 * ORDER * layout.states) > MOST_OPERATIONS:
            return math.inf
    return count


class _Kernel(Kernel):
    evaluations = ORDER

    def __init__(self, code: Code, layout: Layout, n_args: int, infused: bool) -> None:
        self._code, self._layout = code, layout
        registers = 2 if _operations(code, layout) <= 1500 else 1  # a short step waits on its own results
        super().__init__(registers * register_lanes(), layout.states, n_args, infused)

    def define(self) -> None:
        self._each = self.hoist("rhs", self._code, "%consts")
        # The check of one step has computed the costly functions for the start of the next.
        costly = COSTLY - {"log2_rest"}  # which only leads to a power
        self._carried = [i for i, node in enumerate(self._each.nodes) if node[0] in costly]
        self.carried += len(self._carried)

    def _slopes(self, values: list[str]) -> list[str]:
        e, slopes = self.e, [values[i] for i in self._each.outputs[: self.states]]
        if self.infused:
            return [e.op("add", slope, e.load(e.at(self.rate, i))) for i, slope in enumerate(slopes)]
        return slopes

    def _largest(self, terms: Iterable[Term], weights: Iterable[str]) -> str:
        """Leaving out NaN, which a branch that is not taken may hold."""
        e = self.e
        sizes = (e.op("mul", e.op("abs", x), weight) for x, weight in zip(terms, weights, strict=True) if x)
        return reduce(lambda most, size: e.larger(size, most), sizes, e.number(0))

    def restart(self, t: str, lanes: str) -> None:
        e, values = self.e, self.evaluate("rhs", self.inside(t), self.y, {})
        for i, node in enumerate(self._carried, self.states):
            e.store(e.choose(lanes, values[node], e.load(cell := e.at(self.y, i))), cell)

    def reach(self, t: str) -> str:
        e, n = self.e, self.states
        y = [e.load(e.at(self.y, i)) for i in range(self.carried)]
        values = self.evaluate("rhs", self.inside(t), self.y, dict(zip(self._carried, y[n:], strict=True)))
        series, slopes = Series(e, self._each, self._layout, values), self._each.outputs[:n]
        self._terms: list[list[Term]] = [[*y[:n]], *_expand(series, slopes, [*self._slopes(values)])]
        self._weights = [e.op("inverse", self.allowed(e.op("abs", y[i]), str(i))) for i in range(n)]
        h = e.op("mul", e.inverse_root(self._largest(self._terms[-1], self._weights), ORDER), e.number(0.85))
        if guards := self._layout.guards(self._each):
            rate, bend = (
                self._largest((series.nodes[i][k] for i, _ in guards), (values[i] for _, i in guards))
                for k in (1, 2)
            )
            h = e.smaller(e.op("inverse", e.larger(rate, e.op("sqrt", bend))), h)
        return h

    def attempt(self, t: str, h: str) -> tuple[str, str]:
        e, n = self.e, self.states
        op, number = e.op, e.number
        slopes, total = [], number(0)
        for i, terms in enumerate(zip(*self._terms, strict=True)):
            # Horner's rule, with the derivative. A series that ends early has no gaps.
            slope, second, *rest = (term for term in reversed(terms) if term)
            value = op("add", op("mul", slope, h), second)
            for term in rest:
                slope, value = op("add", op("mul", slope, h), value), op("add", op("mul", value, h), term)
            e.store(value, e.at(self.trial, i))
            slopes.append(slope)
        values = self.evaluate("rhs", self.time(t, h, 1), self.trial, {})
        for i, node in enumerate(self._carried, n):
            e.store(values[node], e.at(self.trial, i))
        for true, slope, weight in zip(self._slopes(values), slopes, self._weights, strict=True):
            total = op("add", total, op("mul", op("abs", op("sub", true, slope)), weight))
        error = op("mul", total, op("mul", h, number(1 / (ORDER + 1))))
        shorter = op("mul", e.inverse_root(error, ORDER // 2), number(0.8))
        return error, e.choose(e.compare("ole", error, number(1)), number(10), shorter)


kernel = lru_cache(maxsize=256)(_Kernel)
# Each subject may have a program, and there may be thousands.
_chains: WeakKeyDictionary[Program, Chain | None] = WeakKeyDictionary()


@lru_cache(maxsize=256)
def _by_stages(code: Code) -> int:
    """The operations in a step of DOP853."""
    return 12 * cost(hoisted(code, len(code.outputs)).each) + 85 * len(code.outputs)


def _pays(found: Chain, plain: Code) -> bool:
    """Its steps are about 1.4 times as long as DOP853's. One with guards also sees more, at any cost."""
    operations = _operations(found.program.code, found.layout)
    guarded = bool(found.layout.guards(found.program.code))
    return operations <= (MOST_OPERATIONS if guarded else 1.4 * _by_stages(plain))


def suits(program: Program) -> bool:
    if program not in _chains:
        found = chain(program) if len(program.code.nodes) <= MOST_OPERATIONS else None
        _chains[program] = found if found and _pays(found, program.code) else None
    return _chains[program] is not None


def taylor(batch: Batch, program: Program, control: Control) -> Lanes:
    """For a program that it `suits`."""
    found = _chains[program]
    assert found is not None
    compiled = kernel(found.program.code, found.layout, len(batch.args), is_infused(batch))
    return Lanes(batch, compiled, (found.program.consts, found.program.consts), control)
