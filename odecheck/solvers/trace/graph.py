"""An expression graph over scalars, and its evaluation with NumPy."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from odecheck import limits
from odecheck.arrays import Array

# What a node depends on, as bits.
TIME, STATE, ARGUMENT = 1, 2, 4

# Named as in C's math library.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in "exp expm1 log log1p sin cos tan sinh cosh tanh cbrt".split()},  # noqa: SIM905
    **{f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh", "tan2")},
    "pow": np.power,
    "erf": special.erf,
    "erfc": special.erfc,
    "lgamma": special.gammaln,
    "tgamma": special.gamma,
}
SMOOTH: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "sqrt": np.sqrt,
    **FUNCTIONS,
}
# Truth values are 0.0 and 1.0, so that they can take part in arithmetic.
LOGIC: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b: np.less(a, b) * 1.0,
    "le": lambda a, b: np.less_equal(a, b) * 1.0,
    "eq": lambda a, b: np.equal(a, b) * 1.0,
    "and": lambda a, b: np.logical_and(a, b) * 1.0,
    "or": lambda a, b: np.logical_or(a, b) * 1.0,
    "not": lambda a: np.logical_not(a) * 1.0,
}
# These give whole numbers. "search" counts the entries of a sorted table that are at most its operand.
COUNTS: dict[str, Callable[..., Any]] = {
    "floor": np.floor,
    "rint": np.rint,
    "trunc": np.trunc,
    "quotient": np.floor_divide,
    "search": lambda table, x: np.searchsorted(table, x, "right") * 1.0,
}
OPERATIONS: dict[str, Callable[..., Any]] = {
    **SMOOTH,
    **LOGIC,
    **COUNTS,
    "take": lambda table, i: table[np.fmin(np.fmax(i, 0), len(table) - 1).astype(np.intp)],
    "abs": np.abs,
    "mod": np.remainder,
    "min": np.minimum,
    "max": np.maximum,
    "select": np.where,
}

Node = tuple[Any, ...]  # (operation, *operands), ("input", position), ("const", value) or ("table", bytes)


class Untraceable(TypeError):
    """The function needs a number where only a symbol is known, or is too large to trace."""


def operands(node: Node) -> tuple[int, ...]:
    return () if node[0] in ("input", "const", "table") else node[1:]


class Graph:
    """Nodes in order of creation. Equal expressions share one node."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.depends: list[int] = []
        self.lines: dict[int, str] = {}  # where the user's code compares a state
        self._index: dict[Node, int] = {}
        self.zero, self.one = self.const(0.0), self.const(1.0)

    def _add(self, node: Node, depends: int) -> int:
        if node not in self._index:
            if len(self.nodes) >= limits.TRACE_NODES:
                raise Untraceable(f"it has more than {limits.TRACE_NODES} operations")
            self._index[node] = len(self.nodes)
            self.nodes.append(node)
            self.depends.append(depends)
        return self._index[node]

    def const(self, value: float) -> int:
        # One NaN object, as dictionaries find it by identity.
        return self._add(("const", float(value) if value == value else np.nan), 0)

    def table(self, values: Array) -> int:
        """Constants for "take" and "search", which have them as their first operand."""
        return self._add(("table", np.asarray(values, dtype=float).tobytes()), 0)

    def entries(self, index: int) -> Array:
        return np.frombuffer(self.nodes[index][1])

    def input(self, position: int, kind: int) -> int:
        return self._add(("input", position), kind)

    def value(self, index: int) -> float | None:
        node = self.nodes[index]
        return node[1] if node[0] == "const" else None

    def apply(self, op: str, *args: int) -> int:
        depends = 0
        for arg in args:
            depends |= self.depends[arg]
        if not depends:
            known = (self.entries(a) if self.nodes[a][0] == "table" else self.nodes[a][1] for a in args)
            with np.errstate(all="ignore"):
                return self.const(float(OPERATIONS[op](*known)))
        simpler = self._simplify(op, args)
        return self._add((op, *args), depends) if simpler is None else simpler

    def _simplify(self, op: str, args: tuple[int, ...]) -> int | None:
        """Only rules that hold for every value, NaN and infinity included."""
        a, b = args[0], args[-1]
        if (op in ("add", "sub") and b == self.zero) or (op in ("mul", "div", "pow") and b == self.one):
            return a
        if (op == "add" and a == self.zero) or (op == "mul" and a == self.one):
            return b
        if op == "select" and (args[1] == b or not self.depends[a]):
            return b if a == self.zero else args[1]
        if op == "pow":
            exponent = self.value(b)
            if exponent in (2, 3, 4):
                return self.apply("mul", self.apply("pow", a, self.const(exponent - 1)), a)
            if exponent == -1:
                return self.apply("div", self.one, a)
        return None

    def ancestors(self, outputs: Iterable[int], stop: Callable[[int], bool] | None = None) -> list[int]:
        """The nodes that `outputs` are computed from, operands first, not looking past `stop`."""
        seen: set[int] = set()
        stack = list(outputs)
        while stack:
            index = stack.pop()
            if index not in seen and not (stop and stop(index)):
                seen.add(index)
                stack.extend(operands(self.nodes[index]))
        return sorted(seen)

    def freeze(self, outputs: Sequence[int]) -> "Program":
        place: dict[int, int] = {}
        nodes: list[Node] = []
        consts: list[float] = []
        tables: dict[int, Array] = {}
        for index in self.ancestors(outputs):
            node = self.nodes[index]
            place[index] = len(nodes)
            if node[0] == "const":
                nodes.append(("const", len(consts)))
                consts.append(node[1])
            elif node[0] == "table":
                nodes.append(("table", len(consts)))
                tables[len(consts)] = self.entries(index)
                consts += [0, 0]
            else:
                nodes.append(node if node[0] == "input" else (node[0], *(place[a] for a in node[1:])))
        first = len(consts)
        for slot, entries in tables.items():
            consts[slot : slot + 2] = first, len(entries)
            first += len(entries)
        code = Code(tuple(nodes), tuple(place[o] for o in outputs))
        return Program(code, np.concatenate([consts, *tables.values()]))


@dataclass(frozen=True)
class Code:
    """Operations with their constants left out, so that subjects who differ in data compile once."""

    nodes: tuple[Node, ...]
    outputs: tuple[int, ...]

    @cached_property
    def inputs(self) -> frozenset[int]:
        return frozenset(node[1] for node in self.nodes if node[0] == "input")

    @cached_property
    def last_uses(self) -> list[list[int]]:
        last = {a: i for i, node in enumerate(self.nodes) for a in operands(node)}
        released: list[list[int]] = [[] for _ in self.nodes]
        for index in last.keys() - set(self.outputs):
            released[last[index]].append(index)
        return released


@dataclass(frozen=True, eq=False)
class Program:
    code: Code
    consts: Array  # a table's node numbers two of them: where among them it starts, and its length

    def constant(self, node: Node) -> Any:
        """The value of a "const" node, or the entries of a "table" node."""
        if node[0] == "const":
            return self.consts[node[1]]
        first, size = self.consts[node[1] : node[1] + 2].astype(int)
        return self.consts[first : first + size]

    def in_single_precision(self) -> "Program":
        """For inputs that are float32."""
        return Program(self.code, self.consts.astype(np.float32))

    def __call__(self, inputs: Sequence[Any] | Array, shape: tuple[int, ...]) -> Array:
        """The outputs, stacked, for inputs that broadcast to `shape`."""
        values: list[Any] = []
        with np.errstate(all="ignore"):
            for node, released in zip(self.code.nodes, self.code.last_uses, strict=True):
                op = node[0]
                if op == "input":
                    values.append(inputs[node[1]])
                elif op in ("const", "table"):
                    values.append(self.constant(node))
                else:
                    values.append(OPERATIONS[op](*[values[a] for a in node[1:]]))
                    for index in released:
                        values[index] = None
        result = np.empty((len(self.code.outputs), *shape))
        for row, index in enumerate(self.code.outputs):
            result[row] = values[index]
        return result


def thaw(program: Program, n_states: int, graph: Graph) -> list[int]:
    """Put a right-hand side into a graph again, and return its outputs."""
    nodes: list[int] = []
    for node in program.code.nodes:
        if node[0] == "input":
            nodes.append(
                graph.input(node[1], STATE if 0 < node[1] <= n_states else ARGUMENT if node[1] else TIME)
            )
        elif node[0] in ("const", "table"):
            nodes.append(getattr(graph, node[0])(program.constant(node)))
        else:
            nodes.append(graph.apply(node[0], *(nodes[arg] for arg in node[1:])))
    return [nodes[output] for output in program.code.outputs]
