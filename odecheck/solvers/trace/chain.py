"""What a right-hand side needs beside itself to be expanded in time."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

from odecheck.solvers.trace.derivatives import PARTIALS
from odecheck.solvers.trace.graph import COUNTS, LOGIC, STATE, TIME, Code, Graph, Program, operands, thaw
from odecheck.solvers.trace.paths import Explorer
from odecheck.solvers.trace.symbols import Symbol, apply, node_of, select

# These have a recurrence of their own, as has a power with a fixed exponent. The rest take the chain rule.
DIRECT = frozenset({"add", "sub", "mul", "div", "neg", "select", "min", "max"})
_STEPWISE = frozenset({"input", "take", *LOGIC, *COUNTS})
_FLATTENING = frozenset({"exp", "expm1", "pow", "tanh", "erf", "erfc"})  # far out in their last operand


class Layout(NamedTuple):
    """The outputs of a chain's code: the slopes, the links, and then the guards."""

    states: int
    n_links: int

    def links(self, code: Code) -> list[tuple[int, ...]]:
        """Each is a function's node, an operand of it that moves, and the derivative in that."""
        return [code.outputs[self.states + 3 * i :][:3] for i in range(self.n_links)]

    def guards(self, code: Code) -> list[tuple[int, int]]:
        """Each is a node, and one over the most that it may change by in a step.

        A series shows no sign of a pulse or a steep rise that is some way off, as the function is flat to
        within rounding. Its operand does, so steps are kept short enough to close in on it.
        """
        rest = code.outputs[self.states + 3 * self.n_links :]
        return list(zip(rest[::2], rest[1::2], strict=True))


class Chain(NamedTuple):
    program: Program
    layout: Layout


def _moves(graph: Graph, index: int) -> bool:
    return bool(graph.depends[index] & (TIME | STATE))


def _is_exponential(graph: Graph, index: int) -> bool:
    node = graph.nodes[index]
    moving = [arg for arg in operands(node) if _moves(graph, arg)]
    affine = node[0] in ("add", "mul") and len(moving) == 1
    return node[0] == "exp" or (affine and _is_exponential(graph, *moving))


def _guards(op: str, args: list[Any]) -> Iterator[tuple[Any, Any]]:
    if not args:
        return
    graph, first, last = args[0].explorer.graph, args[0], args[-1]
    if op in _FLATTENING and _moves(graph, last.node):
        yield last, 2 / apply("max", abs(last), 8)
    # A logistic curve needs only the guard on its exponent, which allows longer steps.
    if op == "div" and _moves(graph, last.node) and not _is_exponential(graph, last.node):
        yield last, abs(1 / last)
    if op == "pow" and _moves(graph, first.node):
        # A high power is flat until its base is close to one. A positive one may cross zero.
        size = abs(first)
        room = apply("max", size * abs(4 / last), abs(size - 1) * 0.5)
        room = apply("min", room, size * select(last > 0, 2, 1))
        yield first, select(first == 0, 0, 1 / room)


def chain(program: Program) -> Chain | None:
    """None if the system takes a gamma function of a state or of time."""
    explorer = Explorer()
    graph, n_states = explorer.graph, len(program.code.outputs)
    slopes = new = thaw(program, n_states, graph)
    links: list[int] = []
    guards: dict[tuple[int, int], None] = {}
    seen: set[int] = set()

    moves = partial(_moves, graph)

    # Derivatives bring in further functions, as a sine does a cosine.
    while new := graph.ancestors(new, lambda index: index in seen or not moves(index)):
        seen.update(new)
        for index in new:
            op, args = graph.nodes[index][0], [Symbol(explorer, arg) for arg in operands(graph.nodes[index])]
            for x, rate in _guards(op, args):
                guards[x.node, rate.node] = None
            if op in DIRECT or op in _STEPWISE or (op == "pow" and not moves(args[1].node)):
                continue
            if op not in PARTIALS:
                return None
            for x, factor in zip(args, PARTIALS[op](Symbol(explorer, index), *args), strict=True):
                links += [index, x.node, node_of(explorer, factor)] if moves(x.node) else []
        new = links
    outputs = [*slopes, *links, *(node for guard in guards for node in guard)]
    return Chain(graph.freeze(outputs), Layout(n_states, len(links) // 3))
