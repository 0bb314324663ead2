"""Turn a Python function of numbers into a graph."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from odecheck import limits
from odecheck.arrays import Array
from odecheck.solvers.trace.graph import Graph
from odecheck.solvers.trace.paths import EXHAUSTIVE_PATHS, Explorer, TooManyPaths
from odecheck.solvers.trace.rebind import Rebinder
from odecheck.solvers.trace.symbols import Symbol, SymbolArray, node_of, plain

# Gets a way to make symbols, (first position, count, kind) -> array, and a Rebinder for user code.
MakeSymbols = Callable[[int, int, int], SymbolArray]
Body = Callable[[MakeSymbols, Rebinder], Any]


def trace(body: Body, probes: Array | None = None) -> tuple[Graph, list[int]]:
    """The graph and output nodes of `body`. Raises what `body` raised if it cannot take symbols.

    `probes` are typical inputs (input by draw), used to prune when the paths are too many.
    """
    try:
        return _with_pruning(body, probes, arrays=False)
    except TooManyPaths:
        raise
    except Exception as first:
        try:
            return _with_pruning(body, probes, arrays=True)
        except Exception:
            raise first from None


def _with_pruning(body: Body, probes: Array | None, arrays: bool) -> tuple[Graph, list[int]]:
    try:
        return _explore(body, Explorer(), Rebinder(arrays=arrays), EXHAUSTIVE_PATHS)
    except TooManyPaths:
        if probes is None:
            raise
    return _explore(body, Explorer(probes), Rebinder(arrays=arrays), limits.TRACE_PATHS)


def _explore(body: Body, explorer: Explorer, rebind: Rebinder, max_paths: int) -> tuple[Graph, list[int]]:
    def symbols(first: int, size: int, kind: int) -> SymbolArray:
        array = np.empty(size, dtype=object)
        for i in range(size):
            array[i] = Symbol(explorer, explorer.graph.input(first + i, kind))
        return array.view(SymbolArray)

    def run() -> list[int]:
        return [node_of(explorer, value) for value in plain(body(symbols, rebind)).flat]

    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return explorer.graph, explorer.explore(run, max_paths)


def agree(traced: Array, direct: Array, single: bool = False) -> bool:
    """Whether a graph gave what Python gave, up to the order of rounding."""
    if traced.shape != direct.shape:
        return False
    finite = np.abs(direct[np.isfinite(direct)])
    slack = (2e-6 if single else 1e-13) * finite.max(initial=0.0)
    return bool(np.allclose(traced, direct, rtol=1e-5 if single else 1e-9, atol=slack, equal_nan=True))
