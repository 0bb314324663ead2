"""Tell a loop that steps a state, as a solver does, from one that follows data or a random walk."""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

from odecheck.models.ppl.jax_symbols import scan_sizes
from odecheck.models.ppl.live import Loops
from odecheck.solvers.user_lines import innermost


class Step(NamedTuple):
    """One operation of a loop's body."""

    adds: bool
    inputs: Sequence[Hashable]
    outputs: Sequence[Hashable]


def following(steps: Sequence[Step], sources: Iterable[Hashable]) -> set[Hashable]:
    found = set(sources)
    for step in steps:
        if not found.isdisjoint(step.inputs):
            found.update(step.outputs)
    return found


def steps_a_state(steps: Sequence[Step], states: Sequence[Hashable], noise: Sequence[Hashable]) -> bool:
    """Whether a state becomes itself plus a function of the states, with no new `noise` at each turn."""
    moved, noisy = following(steps, states), following(steps, noise)
    sums = [step for step in steps if step.adds and len(moved.intersection(step.inputs)) > 1]
    return bool(sums) and noisy.isdisjoint(output for step in sums for output in step.outputs)


def of_jaxpr(jaxpr: Any, varying: Callable[[Any], bool] = lambda _: True) -> Loops:
    from odecheck.models.ppl.jax_marks import has_marks, inner

    def variables(values: Iterable[Any]) -> list[Any]:
        return [v for v in values if not hasattr(v, "val")]

    def step(e: Any) -> Step:
        adds = e.primitive.name in ("add", "sub") and e.outvars[0].aval.dtype.kind == "f"
        return Step(adds, variables(e.invars), e.outvars)

    size, stepping = 0, list[str]()
    drawn = following(list(map(step, jaxpr.eqns)), filter(varying, jaxpr.invars))
    for equation in jaxpr.eqns:
        if equation.params.get("name") == "diffeqsolve":
            continue
        params, bodies = equation.params, inner(equation)
        size += 1
        for body in bodies:
            outer = dict(zip(body.invars[::-1], equation.invars[::-1], strict=False))
            found = of_jaxpr(body, lambda v, outer=outer: not drawn.isdisjoint(variables([outer.get(v)])))  # type: ignore[misc]
            size, stepping = size + found.size * params.get("length", 1), stepping + found.stepping
        if equation.primitive.name in ("scan", "while") and not has_marks(equation):
            body = params["body_jaxpr" if "body_jaxpr" in params else "jaxpr"]
            body = getattr(body, "jaxpr", body)
            first, last = params.get("body_nconsts", 0), len(body.invars)
            if equation.primitive.name == "scan":
                first, last = scan_sizes(params)[0], sum(scan_sizes(params))
            per_turn = zip(body.invars[last:], equation.invars[last:], strict=False)
            noise = [own for own, outside in per_turn if variables([outside]) and outside in drawn]
            states = [v for v in body.invars[first:last] if v.aval.dtype.kind == "f"]
            if not drawn.isdisjoint(variables(equation.invars)) and steps_a_state(
                list(map(step, body.eqns)), states, noise
            ):
                frames = getattr(equation.source_info.traceback, "frames", ())
                stepping.append(innermost((frame.file_name, frame.line_num) for frame in frames))
    return Loops(size, stepping)
