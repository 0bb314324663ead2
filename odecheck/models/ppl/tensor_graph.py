"""Evaluate a PyTensor graph for many draws at once, with NumPy, so that nothing has to be compiled."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.graph import Constant, FunctionGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.ifelse import IfElse
from pytensor.scan.op import Scan
from pytensor.tensor import TensorType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from odecheck.arrays import Array

Function = Callable[..., Sequence[Array]]
# How to run an Op that may solve: from its node for one draw, a function of arrays whose first axis is the
# draws, or has length 1.
Special = Callable[[Any], Function | None]


def in_order(inputs: Sequence[Any], outputs: Sequence[Any]) -> Any:
    return FunctionGraph(list(inputs), list(outputs), clone=True)


def body_of(scan: Any) -> Any:
    """PyTensor 3 keeps it frozen."""
    return scan.fgraph.unfreeze() if hasattr(scan.fgraph, "unfreeze") else scan.fgraph


def performed(node: Any) -> Function:
    """The node's own Python implementation."""
    node = node.clone_with_new_inputs([x.clone() for x in node.inputs], strict=False)
    storage: dict[Any, list[Any]] = {x: [None] for x in (*node.inputs, *node.outputs)}
    with pytensor.config.change_flags(cxx=""):
        thunk = node.op.make_thunk(node, storage, {x: [True] for x in storage}, node.outputs, impl="py")

    def perform(*values: Any) -> list[Array]:
        for variable, value in zip(node.inputs, values, strict=True):
            storage[variable][0] = value
        for variable in node.outputs:
            storage[variable][0] = None
        thunk()
        return [storage[variable][0] for variable in node.outputs]

    return perform


def row_by_row(function: Function) -> Function:
    def run(*values: Array) -> list[Array]:
        rows = [
            function(*(x[min(i, len(x) - 1), ...] for x in values))
            for i in range(max(map(len, values), default=1))
        ]
        return [np.stack(column) for column in zip(*rows, strict=True)]

    return run


def ufunc_of(op: Any) -> Any:
    name = (getattr(op.scalar_op, "nfunc_spec", None) or [""])[0]
    return getattr(special if name.startswith("scipy.special") else np, name.rpartition(".")[2] or "?", None)


def _elementwise(node: Any) -> Function | None:
    function, dtype = ufunc_of(node.op), node.outputs[0].dtype
    if function is None or len(node.inputs) != node.op.scalar_op.nfunc_spec[1] or len(node.outputs) > 1:
        return None
    return lambda *values: [np.asarray(function(*values), dtype)]


class Batched:
    """Inputs and outputs have a first axis of draws, of length 1 for what is the same for all."""

    def __init__(
        self,
        inputs: Sequence[Any],
        outputs: Sequence[Any],
        special: Special,
        varying: Sequence[bool] | None = None,
    ) -> None:
        self._special, self._varying = special, varying or [True] * len(inputs)
        own = [
            TensorType(x.dtype, (None, *x.type.shape))() if varies else x
            for x, varies in zip(inputs, self._varying, strict=True)
        ]
        wider = {x: new for x, new in zip(inputs, own, strict=True) if new is not x}
        graph = in_order(own, vectorize_graph(list(outputs), wider) if wider else outputs)
        self._inputs, self._outputs, self._ndims = graph.inputs, graph.outputs, [x.ndim for x in outputs]
        nodes = graph.toposort()
        self._constants = {x: x.data for x in graph.variables if isinstance(x, Constant)}
        self._steps = [(self._function(node), node.inputs, node.outputs) for node in nodes]

    def _function(self, node: Any) -> Function:
        op = node.op
        if isinstance(op, Elemwise):
            return _elementwise(node) or performed(node)
        if not isinstance(op, Blockwise):
            if (own := self._own(node)) is None:
                return performed(node)
            return lambda *values: [x[0, ...] for x in own(*(np.asarray(x)[None] for x in values))]
        extra = op.batch_ndim(node)
        core = (
            op.core_op.make_node(*(TensorType(x.dtype, x.type.shape[extra:])() for x in node.inputs))
            if not isinstance(op.core_op, Scan)
            else node
        )
        return (self._own(core) if extra == 1 else None) or performed(node)

    def _own(self, node: Any) -> Function | None:
        op = getattr(node.op, "core_op", node.op)
        if isinstance(op, IfElse):
            return row_by_row(lambda test, *values: values[: op.n_outs] if test else values[op.n_outs :])
        if (
            isinstance(op, Scan)
            and not (op.info.as_while or op.info.n_mit_mot)
            and len(op.inner_outputs) == op.info.n_mit_sot + op.info.n_sit_sot + op.info.n_nit_sot
        ):
            return _Loop(op, self._special)
        return self._special(node)

    def __call__(self, *inputs: Array) -> list[Array]:
        values = dict(self._constants)
        for variable, x, varies in zip(self._inputs, inputs, self._varying, strict=True):
            values[variable] = np.asarray(x if varies else x[0, ...], variable.dtype)
        for function, given, found in self._steps:
            values.update(zip(found, function(*[values[x] for x in given]), strict=True))
        results = (np.asarray(values[x]) for x in self._outputs)
        return [x if x.ndim > ndim else x[None] for x, ndim in zip(results, self._ndims, strict=True)]


class _Loop:
    """A `scan`, with each turn taken by all draws together."""

    def __init__(self, op: Any, special: Special) -> None:
        self._op, self._special, self._bodies = op, special, dict[tuple[bool, ...], Batched]()
        self._taps = [*op.info.mit_sot_in_slices, *op.info.sit_sot_in_slices]

    def __call__(self, *values: Array) -> list[Array]:
        op, n, turns = self._op, max(map(len, values)), int(values[0][0])
        sequences, constants = op.outer_seqs(list(values)), op.outer_non_seqs(list(values))
        buffers = [
            np.moveaxis(np.broadcast_to(x, (n, *x.shape[1:])), 1, 0).copy()
            for x in values[1 + len(sequences) :][: len(self._taps)]
        ]
        varying = (
            *(len(x) > 1 for x in sequences),
            *(True for taps in self._taps for _ in taps),
            *(len(x) > 1 for x in constants),
        )
        if varying not in self._bodies:
            graph = body_of(op)
            self._bodies[varying] = Batched(graph.inputs, graph.outputs, self._special, varying)
        body, others = self._bodies[varying], []
        past = [
            (buffer, tap - min(taps))
            for buffer, taps in zip(buffers, self._taps, strict=True)
            for tap in taps
        ]
        ahead = [(buffer, -min(taps)) for buffer, taps in zip(buffers, self._taps, strict=True)]
        for turn in range(turns):
            found = body(
                *[x[:, turn] for x in sequences], *[buffer[turn + k] for buffer, k in past], *constants
            )
            for (buffer, k), x in zip(ahead, found, strict=False):
                buffer[turn + k] = x
            others.append(found[len(ahead) :])
        stacked = [
            np.stack([np.broadcast_to(x, (n, *x.shape[1:])) for x in column])
            for column in zip(*others, strict=True)
        ]
        return [np.moveaxis(x, 0, 1) for x in (*buffers, *stacked)]
