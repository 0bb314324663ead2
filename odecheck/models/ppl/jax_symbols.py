"""Run a jaxpr on our symbols."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import special

from odecheck.arrays import Array
from odecheck.models.ppl.symbol_arrays import accumulated, each, folded, settled, where
from odecheck.solvers.trace import tables
from odecheck.solvers.trace.graph import Untraceable
from odecheck.solvers.trace.symbols import UFUNCS, Symbol

MOST_TURNS = 2000  # of a loop, which is unrolled


def at(x: Array, index: Sequence[Any]) -> Array:
    """One entry, with each index clamped."""
    x = x[
        tuple(
            slice(None) if isinstance(i, Symbol) else int(np.clip(i, 0, n - 1))
            for i, n in zip(index, x.shape, strict=True)
        )
        + (...,)
    ]
    for i in index:
        x = settled(tables.take(x, i)) if isinstance(i, Symbol) else x
    return x


def _tabulated(shape: Sequence[int], entry: Callable[[tuple[int, ...]], Array]) -> Array:
    result = np.empty(shape, dtype=object)
    for place in np.ndindex(*shape):
        result[place] = entry(place)[()]
    return result


def _start(index: Any, length: int, size: int) -> Any:
    """Windows are kept inside their array. A single entry is left to the look-up, which clamps."""
    return (
        index
        if size == 1
        else UFUNCS["clip"](index, 0, length - size)
        if isinstance(index, Symbol)
        else np.clip(index, 0, length - size)
    )


def _dynamic_slice(x: Array, *starts: Array, slice_sizes: Sequence[int], **_: Any) -> Array:
    first = [_start(i[()], *sizes) for i, *sizes in zip(starts, x.shape, slice_sizes, strict=True)]
    return _tabulated(slice_sizes, lambda place: at(x, [a + b for a, b in zip(first, place, strict=True)]))


def _updated(x: Array, index: Sequence[Any], change: Callable[[Array], Array]) -> None:
    """In place; an index outside the array changes nothing."""
    choices = [
        range(n) if isinstance(i, Symbol) else [int(i)] if 0 <= i < n else []
        for i, n in zip(index, x.shape, strict=True)
    ]
    for place in itertools.product(*choices):
        hit = reduce(
            lambda a, b: a * b,
            (i == k for i, k in zip(index, place, strict=True) if isinstance(i, Symbol)),
            1.0,
        )
        x[place] = where(hit, change(x[place]), x[place])[()]


def _replaced(new: Any, old: Any) -> Any:
    return new


def _dynamic_update(x: Array, update: Array, *starts: Array, **_: Any) -> Array:
    result = x.astype(object)
    first = [_start(i[()], *sizes) for i, *sizes in zip(starts, x.shape, update.shape, strict=True)]
    for place in np.ndindex(*update.shape):
        _updated(
            result, [a + b for a, b in zip(first, place, strict=True)], partial(_replaced, update[place])
        )
    return result


def _operand_index(
    place: Sequence[int], indices: Array, ndim: int, numbers: Any, start: Callable[[Any, int], Any]
) -> list[Any]:
    """Where in the operand an entry of a gather's result, or of a scatter's updates, belongs."""
    window, collapsed, mapped, batching, indices_batching = numbers
    batch = tuple(i for axis, i in enumerate(place) if axis not in window)
    index: list[Any] = [0] * ndim
    for axis, i in zip(mapped, indices[batch], strict=True):
        index[axis] = start(i, axis)
    for axis, own in zip(batching, indices_batching, strict=True):
        index[axis] = batch[own]
    for axis, own in zip((a for a in range(ndim) if a not in (*collapsed, *batching)), window, strict=True):
        index[axis] = index[axis] + place[own]
    return index


def _gather(
    x: Array, indices: Array, *, shape: Any, dimension_numbers: Any, slice_sizes: Any, **_: Any
) -> Array:
    def start(i: Any, axis: int) -> Any:
        return _start(i, x.shape[axis], slice_sizes[axis])

    return _tabulated(
        shape, lambda place: at(x, _operand_index(place, indices, x.ndim, dimension_numbers, start))
    )


def _scatter(
    ufunc: Any, x: Array, indices: Array, updates: Array, *, dimension_numbers: Any, **_: Any
) -> Array:
    result = x.astype(object)
    for place in np.ndindex(*updates.shape):
        index, new = (
            _operand_index(place, indices, x.ndim, dimension_numbers, lambda i, _: i),
            updates[(*place, ...)],
        )
        _updated(result, index, partial(each, ufunc, new) if ufunc else partial(_replaced, new))
    return result


def _broadcast(x: Array, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> Array:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return np.broadcast_to(x.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _pad(x: Array, value: Array, *, shape: Any, padding_config: Any, **_: Any) -> Array:
    result = np.full(shape, value[()], dtype=object)
    for place in np.ndindex(*x.shape):
        index = [low + i * (gap + 1) for i, (low, _, gap) in zip(place, padding_config, strict=True)]
        _updated(result, index, partial(_replaced, x[place]))
    return result


def _dot(a: Array, b: Array, *, shape: Any, dimension_numbers: Any, **_: Any) -> Array:
    def arranged(x: Array, summed: Any, batch: Any) -> Array:
        free = [axis for axis in range(x.ndim) if axis not in (*summed, *batch)]
        sizes = [int(np.prod([x.shape[axis] for axis in axes])) for axes in (batch, free, summed)]
        return x.transpose(*batch, *free, *summed).reshape(sizes)

    left, right = map(arranged, (a, b), *dimension_numbers)
    left, right = np.broadcast_arrays(left[:, :, None], right[:, None])
    # A sparse matrix stays sparse.
    zero = np.frompyfunc(lambda x: not isinstance(x, Symbol) and x == 0, 1, 1)
    kept, terms = ~(zero(left).astype(bool) | zero(right).astype(bool)), np.zeros(left.shape, dtype=object)
    terms[kept] = each(np.multiply, left[kept], right[kept])
    return folded(np.add, terms, [3]).reshape(shape)


def _position(better: Any, x: Array, *, axes: Any, **_: Any) -> Array:
    rows = np.moveaxis(x, axes[0], 0)
    best, index = rows[0, ...], np.zeros(rows.shape[1:])
    for i in range(1, len(rows)):
        wins = each(better, rows[i, ...], best)
        best, index = where(wins, rows[i, ...], best), where(wins, i, index)
    return index


def _choose(which: Array, *cases: Array, **_: Any) -> Array:
    if len(cases) == 2:
        return where(which, cases[1], cases[0])
    return reduce(
        lambda rest, i: where(each(np.equal, which, i), cases[i], rest), range(1, len(cases)), cases[0]
    )


def _convert(x: Array, *, dtype: Any, source: Any, **_: Any) -> Array:
    if dtype.kind == "b" and source.kind != "b":
        return each(np.not_equal, x, 0)
    return each(np.trunc, x) if dtype.kind in "iu" and source.kind == "f" else x


def _logical(ufunc: Any, *values: Array, dtype: Any, **_: Any) -> Array:
    if dtype.kind != "b":
        raise Untraceable("it works on the bits of integers")
    return each(ufunc, *values)


def _round(x: Array, *, rounding_method: Any, **_: Any) -> Array:
    away = each(np.add, x, each(np.copysign, 0.5, x))
    return each(np.rint, x) if rounding_method else each(np.trunc, away)


def scan_sizes(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    if "ft_in" in params:  # in newer versions of JAX
        constants, carried, _ = map(len, params["ft_in"].unpack())
        return constants, carried
    return params["num_consts"], params["num_carry"]


def _scan(*values: Array, jaxpr: Any, length: int, reverse: bool, **params: Any) -> list[Array]:
    if not 0 < length <= MOST_TURNS:
        raise Untraceable(f"it has a loop of {length} turns")
    num_consts, num_carry = scan_sizes(params)
    consts, carry, xs = values[:num_consts], values[num_consts:][:num_carry], values[num_consts + num_carry :]
    turns = []
    for i in range(length)[:: -1 if reverse else 1]:
        found = run(jaxpr, [*consts, *carry, *(x[i, ...] for x in xs)])
        carry = tuple(found[:num_carry])
        turns.append(found[num_carry:])
    return [*carry, *map(np.stack, zip(*turns[:: -1 if reverse else 1], strict=True))]


def _while(
    *values: Array, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int, **_: Any
) -> list[Array]:
    state = list(values[cond_nconsts + body_nconsts :])
    for _turn in range(MOST_TURNS):
        (going,) = run(cond_jaxpr, [*values[:cond_nconsts], *state])
        if going.dtype == object:
            break
        if not going.any():
            return state
        state = run(body_jaxpr, [*values[cond_nconsts:][:body_nconsts], *state])
    raise Untraceable("it has a loop whose length is not known")


def _cond(which: Array, *values: Array, branches: Any, **_: Any) -> list[Array]:
    if which.dtype != object:
        return run(branches[int(np.clip(which, 0, len(branches) - 1))], values)
    return [
        _choose(which, *cases) for cases in zip(*(run(branch, values) for branch in branches), strict=True)
    ]


def _search(jaxpr: Any, knots: Array, x: Array) -> list[Array]:
    """As one look-up, whose switches are known. The side is static, and shows on a table of ties."""
    (ties,) = run(jaxpr, [np.zeros(knots.shape), np.zeros(x.shape)])
    return [tables.searchsorted(knots, x, "right" if ties.any() else "left")]


_NAMED = {"sub": np.subtract, "mul": np.multiply, "neg": np.negative, "pow": np.power, "add_any": np.add}
_NAMED |= {"max": np.maximum, "min": np.minimum, "rem": np.fmod, "is_finite": np.isfinite, "eq": np.equal}
_NAMED |= {"ne": np.not_equal, "lt": np.less, "le": np.less_equal, "gt": np.greater, "ge": np.greater_equal}
_NAMED |= {"lt_to": np.less, "le_to": np.less_equal, "logistic": special.expit, "lgamma": special.gammaln}  # type: ignore[dict-item]
_NAMED |= {"erf": special.erf, "erfc": special.erfc, "atan2": np.arctan2}
_NAMED |= {f"a{name}": getattr(np, f"arc{name}") for name in ("sin", "cos", "tan", "sinh")}
_ALIKE = "add exp exp2 expm1 log log1p sqrt cbrt square sin cos tan sinh cosh tanh abs sign floor ceil"
_NAMED |= {name: getattr(np, name) for name in _ALIKE.split()}
_FOLDS = {"sum": np.add, "prod": np.multiply, "max": np.maximum, "min": np.minimum}
_UNCHANGED = (
    "copy stop_gradient name real reduce_precision nonbatchable nondifferentiable unvmap_any unvmap_all "
    "unvmap_max"
)
RULES: dict[str, Callable[..., Any]] = {
    **{name: lambda *x, f=ufunc, **_: each(f, *x) for name, ufunc in _NAMED.items()},  # type: ignore[misc]
    **{name: lambda x, **_: x for name in _UNCHANGED.split()},
    **{name: partial(_logical, getattr(np, f"logical_{name}")) for name in ("and", "or", "not")},
    **{
        f"reduce_{name}": lambda x, f=ufunc, *, axes, **_: folded(f, x, axes)  # type: ignore[misc]
        for name, ufunc in (_FOLDS | {"and": np.logical_and, "or": np.logical_or}).items()
    },
    **{
        f"cum{name}": lambda x, f=ufunc, *, axis, reverse, **_: accumulated(f, x, axis, reverse)  # type: ignore[misc]
        for name, ufunc in _FOLDS.items()
    },
    "xor": partial(_logical, np.not_equal),
    "div": lambda a, b, *, dtype, **_: (
        each(np.divide, a, b) if dtype.kind == "f" else each(np.trunc, each(np.divide, a, b))
    ),
    "integer_pow": lambda x, *, y, **_: each(np.power, x, y),
    "rsqrt": lambda x, **_: each(np.reciprocal, each(np.sqrt, x)),
    "clamp": lambda low, x, high, **_: each(np.minimum, each(np.maximum, x, low), high),
    "round": _round,
    "select_n": _choose,
    "select_if_vmap": lambda which, yes, no, **_: where(which, yes, no),
    "convert_element_type": _convert,
    "broadcast_in_dim": _broadcast,
    "reshape": lambda x, *, shape, dimensions=None, **_: x.transpose(dimensions or range(x.ndim)).reshape(
        shape
    ),
    "squeeze": lambda x, *, shape, **_: x.reshape(shape),
    "transpose": lambda x, *, permutation, **_: x.transpose(permutation),
    "rev": lambda x, *, dimensions, **_: np.flip(x, dimensions),
    "tile": lambda x, *, reps, **_: np.tile(x, reps),
    "slice": lambda x, *, start_indices, limit_indices, strides, **_: x[
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    ],
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "split": lambda x, *, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "unstack": lambda x, *, axis, **_: [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])],
    "iota": lambda *, shape, dimension, **_: np.indices(shape)[dimension],
    "pad": _pad,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    "scatter-add": partial(_scatter, np.add),
    "scatter-mul": partial(_scatter, np.multiply),
    "dot_general": _dot,
    "argmax": partial(_position, np.greater),
    "argmin": partial(_position, np.less),
    "scan": _scan,
    "while": _while,
    "cond": _cond,
}


def body_of(equation: Any) -> Any:
    """The jaxpr that an equation merely calls: under `jit`, a custom derivative or a checkpoint."""
    name = equation.primitive.name
    if name in ("jit", "pjit", "closed_call", "core_call", "checkpoint", "remat2") or name.startswith(
        ("custom_jvp", "custom_vjp")
    ):
        return next(
            (equation.params[key] for key in ("jaxpr", "call_jaxpr", "fun_jaxpr") if key in equation.params),
            None,
        )
    return None


def _apply(equation: Any, values: list[Array]) -> Sequence[Any]:
    name, params = equation.primitive.name, equation.params
    if (body := body_of(equation)) is not None:
        searches = params.get("name") == "searchsorted" and len(values) == 2 and values[0].ndim == 1
        return _search(body, *values) if searches else run(body, values)
    if type(search := params.get("_prim")).__name__ == "SearchSorted" and values[0].ndim == 1:
        return [tables.searchsorted(values[0], values[1], search.side)]  # type: ignore[union-attr]
    if name not in RULES:
        raise Untraceable(f"JAX's `{name}` has no compiled form")
    result = equation.outvars[0].aval
    known = {
        "shape": result.shape,
        "dtype": result.dtype,
        "source": equation.invars and equation.invars[0].aval.dtype,
    }
    found = RULES[name](*values, **(known | params))
    return found if equation.primitive.multiple_results else [found]


def run(closed: Any, inputs: Sequence[Any]) -> list[Array]:
    jaxpr = getattr(closed, "jaxpr", closed)
    given = (*getattr(closed, "consts", ()), *inputs)
    values = dict(zip((*jaxpr.constvars, *jaxpr.invars), map(settled, given), strict=True))

    def read(variable: Any) -> Array:
        return settled(variable.val) if hasattr(variable, "val") else values[variable]

    with np.errstate(all="ignore"):
        for equation in jaxpr.eqns:
            if equation.outvars:  # or else it only prints
                found = _apply(equation, [read(variable) for variable in equation.invars])
                values.update(zip(equation.outvars, map(settled, found), strict=True))
    return [read(variable) for variable in jaxpr.outvars]
