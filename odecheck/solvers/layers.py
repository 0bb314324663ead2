"""Solve along a switch that holds a state at its threshold, such as zero-order elimination at zero.

No solver gets far there, as the slope flips at every step. So in a thin layer just above each threshold,
the slope is blended from those of the two sides. The state settles at the blend that holds it still,
which is Filippov's solution. The layer thins with the tolerance, and is stiff.
"""

from dataclasses import replace
from functools import lru_cache

from odecheck.solvers.system import System
from odecheck.solvers.trace.graph import STATE, Graph, Untraceable, operands, thaw

THICKNESS = 30  # tolerances


def _with(graph: Graph, outputs: list[int], replaced: dict[int, int]) -> list[int]:
    new = dict(replaced)
    for index in graph.ancestors(outputs):
        args = operands(graph.nodes[index])
        if index not in new and any(arg in new for arg in args):
            new[index] = graph.apply(graph.nodes[index][0], *(new.get(arg, arg) for arg in args))
    return [new.get(output, output) for output in outputs]


def _blended(
    graph: Graph, outputs: list[int], jump: int, tolerance: float, sizes: tuple[float, ...]
) -> list[int]:
    apply, const = graph.apply, graph.const
    low, high = graph.nodes[jump][1:]
    holds_above = bool(graph.depends[high] & STATE)
    level, threshold = (high, low) if holds_above else (low, high)
    states = [
        i for i in graph.ancestors([level]) if graph.nodes[i][0] == "input" and graph.depends[i] & STATE
    ]
    # What the level would be with each state at its full size tells its unit.
    (full,) = _with(graph, [level], {i: const(sizes[graph.nodes[i][1] - 1]) for i in states})
    (half,) = _with(
        graph, [level], {i: const(sizes[graph.nodes[i][1] - 1] / (2 + k)) for k, i in enumerate(states)}
    )
    unit = apply("add", apply("abs", threshold), apply("abs", apply("sub", full, half)))
    depth = apply("div", apply("sub", level, threshold), apply("mul", unit, const(THICKNESS * tolerance)))
    sides = (graph.one, graph.zero) if holds_above else (graph.zero, graph.one)
    above, below = (_with(graph, outputs, {jump: side}) for side in sides)
    result = []
    for a, b in zip(above, below, strict=True):
        inside = apply("add", b, apply("mul", depth, apply("sub", a, b)))
        inside = apply("select", apply("eq", b, b), inside, a)  # the code may refuse that side
        blend = apply(
            "select",
            apply("le", depth, graph.zero),
            b,
            apply("select", apply("le", graph.one, depth), a, inside),
        )
        result.append(a if a == b else blend)
    return result


@lru_cache(maxsize=256)
def layered(system: System, tolerance: float, sizes: tuple[float, ...]) -> System:
    """The system with a layer at each jump on a state. `sizes` are those of the states."""
    if system.program is None or system.switches is None or not system.switches.thresholds:
        return system
    graph = Graph()
    try:
        outputs = thaw(system.program, system.n_states, graph)
        # The last first, so that each is still in the graph when its turn comes.
        for index in reversed(graph.ancestors(outputs)):
            if graph.nodes[index][0] in ("lt", "le") and graph.depends[index] & STATE:
                outputs = _blended(graph, outputs, index, tolerance, sizes)
    except Untraceable:  # there are too many
        return system
    return replace(system, program=graph.freeze(outputs), coarse=True)
