"""Take out of a right-hand side what stays the same throughout a solve."""

from itertools import chain
from typing import NamedTuple

from odecheck.solvers.trace.graph import Code, Node, operands


class Hoisted(NamedTuple):
    once: Code  # of the arguments
    each: Code  # has the outputs of `once` as its arguments


def _cheaper(code: Code, n_states: int) -> tuple[list[Node], list[bool], list[int]]:
    """Nodes that leave less to do at each call, which of them are fixed, and the outputs."""
    nodes: dict[Node, int] = {}
    fixed: list[bool] = []

    def add(*node: object) -> int:
        if node not in nodes:
            nodes[node] = len(fixed)
            own: Node = node
            fixed.append(own[1] > n_states if own[0] == "input" else all(fixed[a] for a in operands(own)))
        return nodes[node]

    new: list[int] = []
    for node in code.nodes:
        op, args = node[0], [new[a] for a in operands(node)]
        if op == "div" and fixed[args[1]] and not fixed[args[0]]:
            new.append(add("mul", args[0], add("inverse", args[1])))
        elif op == "pow":
            new.append(add("pow_from_log", *args, add("log2_whole", args[0]), add("log2_rest", args[0])))
        else:
            new.append(add(op, *(args or node[1:])))
    return list(nodes), fixed, [new[output] for output in code.outputs]


def _part(nodes: list[Node], outputs: list[int], given: dict[int, Node]) -> Code:
    """What the outputs need, with the `given` nodes in place of their own."""
    needed = set(outputs)
    for i in reversed(range(len(nodes))):
        if i in needed:
            needed.update(operands(given.get(i, nodes[i])))
    # An input is loaded at its first use, so that it does not take up a register before.
    steps = ((*reads, i) for i in sorted(needed) if (reads := operands(given.get(i, nodes[i]))))
    place = {i: k for k, i in enumerate(dict.fromkeys(chain(*steps, outputs)))}
    kept = (given.get(i, nodes[i]) for i in place)
    renumbered = ((node[0], *(place[a] for a in node[1:])) if operands(node) else node for node in kept)
    return Code(tuple(renumbered), tuple(place[output] for output in outputs))


def hoisted(code: Code, n_states: int) -> Hoisted:
    nodes, fixed, outputs = _cheaper(code, n_states)
    read = {*outputs, *(a for i, node in enumerate(nodes) if not fixed[i] for a in operands(node))}
    held = sorted(i for i in read if fixed[i] and nodes[i][0] not in ("const", "table"))
    inputs: dict[int, Node] = {i: ("input", 1 + n_states + k) for k, i in enumerate(held)}
    return Hoisted(_part(nodes, held, {}), _part(nodes, outputs, inputs))
