"""A right-hand side: as Python, and as a graph where it can be traced."""

import os
import sysconfig
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.switches import Switches
from odecheck.solvers.trace.graph import ARGUMENT, STATE, TIME, Program, Untraceable
from odecheck.solvers.trace.rebind import Rebinder
from odecheck.solvers.trace.tracer import MakeSymbols, agree, trace

_FOLDERS = (Path(__file__).parent.parent, *map(sysconfig.get_path, ("stdlib", "purelib", "platlib")))
_LIBRARIES = ("<frozen", *(f"{folder}{os.sep}" for folder in _FOLDERS))


def is_users(file: object) -> bool:
    """Whether a source file is the user's own, and not odecheck's or a library's."""
    if not isinstance(file, str) or file.startswith(_LIBRARIES):
        return False
    return "site-packages" not in file and not file.endswith(".pyx")


def user_line(error: BaseException) -> str:
    """'model.py, line 12' for the innermost frame outside any library, or ''."""
    frames = traceback.extract_tb(error.__traceback__)
    own = [f for f in frames if is_users(f.filename)]
    return f"{Path(own[-1].filename).name}, line {own[-1].lineno}" if own else ""


@dataclass(eq=False)
class System:
    """`rhs(t, y, *unpack(args))`, where `args` is a vector of the numbers that differ between draws."""

    rhs: Callable[..., Any]
    unpack: Callable[[Any], tuple[Any, ...]]
    n_states: int
    n_args: int
    program: Program | None = None
    switches: Switches | None = None
    untraced: str = "it has not been traced"
    clocked: bool = False  # whether a state serves as the time: its slope reads no state, and it is read

    @property
    def uses_time(self) -> bool:
        return self.program is None or self.clocked or 0 in self.program.code.inputs

    @property
    def located(self) -> bool:
        """Whether the time of every discontinuity is known before solving."""
        return self.switches is not None and self.switches.exact

    def bind(self, args: Array) -> Callable[[float, Array], Array]:
        """The user's own function for one draw. Arithmetic that fails gives NaN, as it does compiled."""
        rhs, arguments, n_states = self.rhs, self.unpack(args), self.n_states

        def slope(t: float, y: Array) -> Array:
            try:
                return np.array(rhs(t, y.copy(), *arguments), dtype=float).reshape(n_states)
            except (ArithmeticError, ValueError, IndexError):
                return np.full(n_states, np.nan)

        return slope

    def trace(self, t: Array, y: Array, args: Array) -> None:
        """Trace `rhs`, and keep the graph if it gives what Python gives at these points."""
        n = self.n_states

        def body(symbols: MakeSymbols, rebind: Rebinder) -> Any:
            arguments = map(rebind, self.unpack(symbols(1 + n, self.n_args, ARGUMENT)))
            return rebind(self.rhs)(symbols(0, 1, TIME)[0], symbols(1, n, STATE), *arguments)

        try:
            graph, outputs = trace(body, np.vstack([t, y, args]))
            program, switches = graph.freeze(outputs), Switches(graph, outputs, n)
        except Exception as error:  # any Python is allowed, so anything may be raised
            cause = error.__cause__ if isinstance(error.__cause__, Untraceable) else error
            reason = (
                str(cause) if isinstance(cause, Untraceable) else "it calls code that needs plain numbers"
            )
            self.untraced = f"{line}: {reason}" if (line := user_line(error)) else reason
            return
        # Random times would miss a short window, so each stretch of the first draw gets a point too.
        edges = switches.locate(t.min(keepdims=True), t.max(keepdims=True), args[:, :1])[:256, 0]
        between = (edges[1:] + edges[:-1]) / 2
        rows = np.r_[np.arange(len(t)), np.zeros(len(between), dtype=int)]
        t, y, args = np.r_[t, between], y[:, rows], args[:, rows]
        traced = program(np.vstack([t, y, args]), t.shape)
        with np.errstate(all="ignore"):
            direct = np.transpose([self.bind(args[:, i])(t[i], y[:, i]) for i in range(len(t))])
        valid = np.isfinite(direct).all(axis=0)
        if all(map(agree, traced[:, valid], direct[:, valid])):  # each state on its own scale
            self.program, self.switches, self.untraced = program, switches, ""
            read = program.code.inputs
            self.clocked = any(i + 1 in read and not graph.depends[o] & STATE for i, o in enumerate(outputs))
        else:
            self.untraced = "on symbols it does not give what it gives on numbers"
