"""Write a node as slope * t + intercept, where both are constant between switches."""

from odecheck.solvers.trace.graph import COUNTS, LOGIC, STATE, TIME, Graph

Line = tuple[int, int]


class Lines:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._known: dict[int, Line | None] = {}

    def __getitem__(self, index: int) -> Line | None:
        """(slope, intercept) as nodes, or None if the node is curved in time or depends on the state."""
        graph = self._graph
        if not graph.depends[index] & (TIME | STATE):
            return graph.zero, index
        if graph.depends[index] & STATE:
            return None
        if index not in self._known:
            for i in graph.ancestors([index], lambda i: i in self._known or not graph.depends[i] & TIME):
                self._known[i] = self._derive(i)
        return self._known[index]

    def _derive(self, index: int) -> Line | None:
        graph = self._graph
        apply, zero = graph.apply, graph.zero
        op, *args = graph.nodes[index]
        if op == "input":
            return graph.one, zero
        if op in LOGIC or op in COUNTS:
            return zero, index
        lines = [line for arg in args if (line := self[arg]) is not None]
        if len(lines) < len(args):
            return None
        if all(slope == zero for slope, _ in lines):
            return zero, index
        a, b = lines[0], lines[-1]

        def choose(condition: int, first: Line, second: Line) -> Line:
            slope, intercept = (apply("select", condition, x, y) for x, y in zip(first, second, strict=True))
            return slope, intercept

        if op in ("add", "sub"):
            return apply(op, a[0], b[0]), apply(op, a[1], b[1])
        if op in ("neg", "abs"):
            negated = apply("neg", a[0]), apply("neg", a[1])
            return negated if op == "neg" else choose(apply("lt", args[0], zero), negated, a)
        if op in ("mul", "div") and b[0] == zero:
            return apply(op, a[0], args[1]), apply(op, a[1], args[1])
        if op == "mul" and a[0] == zero:
            return apply(op, args[0], b[0]), apply(op, args[0], b[1])
        if op == "select":
            return choose(args[0], lines[1], b)
        if op in ("min", "max"):
            return choose(apply("lt", *args), *((a, b) if op == "min" else (b, a)))
        if op == "mod" and b[0] == zero:
            periods = apply("quotient", *args)
            return a[0], apply("sub", a[1], apply("mul", args[1], periods))
        return None
