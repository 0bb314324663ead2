"""Get the solves out of a traced model, from under any `jit`, `vmap` and `scan`."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir

from odecheck.models.ppl.jax_symbols import body_of, scan_sizes
from odecheck.models.ppl.loops import inner

Marked = list[tuple[Any, Sequence[Any]]]  # a label, and the values that were marked with it

_mark = Primitive("odecheck_mark")
_mark.multiple_results = True
_mark.def_impl(lambda *values, label: values)
_mark.def_abstract_eval(lambda *values, label: values)
mlir.register_lowering(_mark, lambda _, *values, label: values)
ad.primitive_jvps[_mark] = lambda values, tangents, label: (_mark.bind(*values, label=label), list(tangents))


def _batched(values: Sequence[Any], axes: Sequence[int | None], label: Any) -> tuple[Any, list[int]]:
    pairs = list(zip(values, axes, strict=True))
    size = next(x.shape[axis] for x, axis in pairs if axis is not None)
    leading = [
        jnp.broadcast_to(x, (size, *jnp.shape(x))) if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in pairs
    ]
    return _mark.bind(*leading, label=label), [0] * len(leading)


batching.primitive_batchers[_mark] = _batched


def marked(label: Any, *values: Any) -> Any:
    """The last of `values`, which must be used."""
    return _mark.bind(*map(jnp.asarray, values), label=label)[-1]


def has_marks(equation: Any) -> bool:
    return equation.primitive is _mark or any(has_marks(e) for body in inner(equation) for e in body.eqns)


def _scan(values: Sequence[Any], params: dict[str, Any]) -> tuple[list[Any], Marked]:
    first, carried = scan_sizes(params)[0], sum(scan_sizes(params))
    labels: list[Any] = []

    def turn(carry: Any, xs: Any) -> Any:
        outputs, marks = harvest(params["jaxpr"], [*values[:first], *carry, *xs])
        labels[:] = [label for label, _ in marks]
        return outputs[: len(carry)], (outputs[len(carry) :], [found for _, found in marks])

    carry, (ys, found) = jax.lax.scan(
        turn, list(values[first:carried]), list(values[carried:]), params["length"], params["reverse"]
    )
    return [*carry, *ys], list(zip(labels, found, strict=True))


def harvest(closed: Any, inputs: Sequence[Any]) -> tuple[list[Any], Marked]:
    """Run a jaxpr. Marks under `cond` or `while` are left, as their number is not known."""
    jaxpr, marks = getattr(closed, "jaxpr", closed), Marked()
    values = dict(
        zip((*jaxpr.constvars, *jaxpr.invars), (*getattr(closed, "consts", ()), *inputs), strict=True)
    )

    def read(variable: Any) -> Any:
        return variable.val if hasattr(variable, "val") else values[variable]

    for equation in jaxpr.eqns:
        given, more = [read(variable) for variable in equation.invars], Marked()
        if equation.primitive is _mark:
            found, more = given, [(equation.params["label"], given)]
        elif (body := body_of(equation)) is not None and has_marks(equation):
            found, more = harvest(body, given)
        elif equation.primitive.name == "scan" and has_marks(equation):
            found, more = _scan(given, equation.params)
        else:
            names = list(dict.fromkeys(v for v in equation.invars if not hasattr(v, "val")))
            alone = jaxpr.replace(
                constvars=[],
                invars=names,
                outvars=equation.outvars,
                eqns=[equation],
                effects=equation.effects,
            )
            found = jaxpr_as_fun(ClosedJaxpr(alone, []))(*map(read, names))
        values.update(zip(equation.outvars, found, strict=True))
        marks += more
    return [read(variable) for variable in jaxpr.outvars], marks
