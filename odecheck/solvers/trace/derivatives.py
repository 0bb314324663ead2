"""The derivatives of a right-hand side in its states and in time, as another program."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from odecheck.solvers.trace.graph import COUNTS, LOGIC, Program, operands, thaw
from odecheck.solvers.trace.paths import Explorer
from odecheck.solvers.trace.symbols import Symbol, apply, node_of, select

Pattern = tuple[tuple[int, int], ...]

# From the result and the operands, the derivative in each operand.
PARTIALS: dict[str, Callable[..., tuple[Any, ...]]] = {
    "add": lambda f, a, b: (1, 1),
    "sub": lambda f, a, b: (1, -1),
    "mul": lambda f, a, b: (b, a),
    "div": lambda f, a, b: (1 / b, -f * (1 / b)),
    "neg": lambda f, a: (-1,),
    "abs": lambda f, a: (select(a < 0, -1, 1),),
    "mod": lambda f, a, b: (1, -(a // b)),
    "sqrt": lambda f, a: (0.5 / f,),
    "cbrt": lambda f, a: (1 / (3 * f * f),),
    "pow": lambda f, a, b: (b * select(a == 0, b == 1, f / a), select(a == 0, 0, f * np.log(a))),
    "exp": lambda f, a: (f,),
    "expm1": lambda f, a: (f + 1,),
    "log": lambda f, a: (1 / a,),
    "log1p": lambda f, a: (1 / (1 + a),),
    "sin": lambda f, a: (np.cos(a),),
    "cos": lambda f, a: (-np.sin(a),),
    "tan": lambda f, a: (1 + f * f,),
    "sinh": lambda f, a: (np.cosh(a),),
    "cosh": lambda f, a: (np.sinh(a),),
    "tanh": lambda f, a: (1 - f * f,),
    "asin": lambda f, a: (1 / np.sqrt(1 - a * a),),
    "acos": lambda f, a: (-1 / np.sqrt(1 - a * a),),
    "atan": lambda f, a: (1 / (1 + a * a),),
    "asinh": lambda f, a: (1 / np.sqrt(1 + a * a),),
    "atan2": lambda f, a, b: (b / (a * a + b * b), -a / (a * a + b * b)),
    "erf": lambda f, a: (2 / math.sqrt(math.pi) * apply("exp", -a * a),),
    "erfc": lambda f, a: (-2 / math.sqrt(math.pi) * apply("exp", -a * a),),
}


class Jacobian(NamedTuple):
    program: Program  # the entries of `pattern`; then, if any slope varies smoothly in time, each one's rate
    pattern: Pattern  # (slope, state)


def jacobian(program: Program, n_states: int) -> Jacobian | None:
    """None if the system takes a gamma function of a state or of time."""
    explorer = Explorer()
    graph = explorer.graph
    outputs = thaw(program, n_states, graph)
    found: dict[int, dict[int, Any]] = {}  # by node, then by input
    for index in graph.ancestors(outputs):
        node = graph.nodes[index]
        op, args = node[0], [Symbol(explorer, arg) for arg in operands(node)]
        inner = [found[arg.node] for arg in args]
        inputs, own = sorted({i for each in inner for i in each}), {}
        if op == "input":
            own = {node[1]: 1.0} if node[1] <= n_states else {}
        elif op in ("select", "min", "max"):
            first = args[0] if op == "select" else args[0] < args[1] if op == "min" else args[1] < args[0]
            own = {i: select(first, inner[-2].get(i, 0.0), inner[-1].get(i, 0.0)) for i in inputs}
        elif inputs and not (op in LOGIC or op in COUNTS or op == "take"):
            if op not in PARTIALS:
                return None
            pairs = list(zip(PARTIALS[op](Symbol(explorer, index), *args), inner, strict=True))
            own = {i: sum(partial * each[i] for partial, each in pairs if i in each) for i in inputs}
        found[index] = {i: value for i, value in own.items() if node_of(explorer, value) != graph.zero}
    pattern = tuple((row, i - 1) for row, output in enumerate(outputs) for i in found[output] if i)
    entries = [found[outputs[row]][state + 1] for row, state in pattern]
    if any(0 in found[output] for output in outputs):
        entries += [found[output].get(0, 0.0) for output in outputs]
    return Jacobian(graph.freeze([node_of(explorer, entry) for entry in entries]), pattern)
