"""What the compiled methods share: lanes of draws, their way through stops and breaks, and step control.

Each vector lane holds one draw, with its own time and step. Lanes never mix, so a draw's result
does not depend on its neighbours.
"""

import ctypes
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.batch import Batch
from odecheck.solvers.compiled import elementary
from odecheck.solvers.compiled.emit import Emitter, compile_text
from odecheck.solvers.compiled.hoisting import Hoisted, hoisted
from odecheck.solvers.timeline import Stepper
from odecheck.solvers.trace.graph import FUNCTIONS, Code

_KEPT = ("t", "h", "left", "next")  # from one call to the next
_POINTERS = (*_KEPT, "y", "stops", "breaks", "args", "consts", "more", "rate", "atol", "out")
_HAIR = 2.0**-44  # as in `timeline.inside`
COSTLY = frozenset({*FUNCTIONS, *elementary.NAMES, "mod"} - {"log2_whole"})


def cost(code: Code) -> int:
    return sum(40 if node[0] in COSTLY else 1 for node in code.nodes)


class Kernel(ABC):
    """A method, compiled around one right-hand side."""

    evaluations: int  # of the right-hand side in a step

    def __init__(self, lanes: int, n_states: int, n_args: int, infused: bool) -> None:
        self.lanes, self.states, self.infused = lanes, n_states, infused
        self.carried = n_states  # entries of `y` and `trial`; a method may keep more than the states there
        self.e = e = Emitter(lanes, "contract arcp")
        self._functions: dict[str, tuple[Hoisted, str]] = {}
        self.define()
        pointers = ", ".join(f"ptr noalias %{name}" for name in _POINTERS)
        e.line(f"define void @advance(i64 %n, i64 %k, i64 %own, double %rtol, double %hmax, {pointers}) {{")
        self.y, self.trial, self.rate = e.reserve(self.carried), e.reserve(self.carried), e.reserve(n_states)
        self._args = e.reserve(n_args)
        self._held = {name: e.reserve(len(code.once.outputs)) for name, (code, _) in self._functions.items()}
        self._cells = {name: e.reserve() for name in (*_KEPT, "break", "low", "high")}
        self.reserve()
        with e.loop("%n", lanes) as self._first:
            self._group(n_args)
        e.line("ret void\n}")
        self._engine = compile_text(e.text())
        types: list[Any] = [ctypes.c_int64] * 3 + [ctypes.c_double] * 2 + [ctypes.c_void_p] * len(_POINTERS)
        self.advance = ctypes.CFUNCTYPE(None, *types)(self._engine.get_function_address("advance"))

    @abstractmethod
    def define(self) -> None:
        """Write the functions that a step calls."""

    def reserve(self) -> None:  # noqa: B027
        """Set aside the memory that a step needs."""

    def restart(self, t: str, lanes: str) -> None:  # noqa: B027
        """These `lanes` are at their start, or have just passed a break."""

    def reach(self, t: str) -> str:
        """The longest step from `t`, for a method that can tell before it tries one."""
        return self.e.number(np.inf)

    @abstractmethod
    def attempt(self, t: str, h: str) -> tuple[str, str]:
        """Step into `trial`. Returns its error, which may be up to 1, and the factor for the next step."""

    def hoist(self, name: str, code: Code, consts: str) -> Code:
        """Have the fixed part of `code` computed once a solve. Returns the rest, for `evaluate`."""
        parts = hoisted(code, self.states)
        self._functions[name] = parts, consts
        self.e.right_hand_side(parts.once, self.states, False, f"{name}_once")
        return parts.each

    def evaluate(self, name: str, t: str, y: str, known: dict[int, str]) -> list[str]:
        parts, consts = self._functions[name]
        return list(self.e.evaluate(parts.each, self.states, (t, y, self._held[name], consts), known))

    def function(self, name: str, code: Code, consts: str, inline_up_to: int) -> None:
        """Define one for `call`. It is written out at each call if its cost is no more than given."""
        each = self.hoist(name, code, consts)
        self.e.right_hand_side(each, self.states, cost(each) <= inline_up_to, name)

    def call(self, name: str, t: str, y: str, out: str) -> None:
        self.e.call_rhs(t, y, self._held[name], self._functions[name][1], out, name)

    def inside(self, t: str) -> str:
        """Kept off the switches at either end."""
        return self.e.smaller(self.e.larger(t, self._get("low")), self._get("high"))

    def time(self, t: str, h: str, node: float) -> str:
        """Of a stage."""
        e = self.e
        return self.inside(e.op("add", t, e.op("mul", h, e.number(node))) if node else t)

    def combine(self, weights: Sequence[float] | Array, arrays: Sequence[str], i: str) -> str:
        e = self.e
        pairs = zip(weights, arrays, strict=False)
        terms = [e.op("mul", e.number(weight), e.load(e.at(array, i))) for weight, array in pairs if weight]
        return reduce(lambda a, b: e.op("add", a, b), terms)

    def allowed(self, size: str, i: str) -> str:
        """The tolerance of a state of that size."""
        e = self.e
        return e.op("add", e.scalar("%atol", i), e.op("mul", size, e.broadcast("%rtol")))

    def weight(self, scale: str, new: str, i: str) -> str:
        """`scale` over a state's tolerance; NaN if its `new` value overflowed."""
        e = self.e
        size = e.larger(e.op("abs", e.load(e.at(self.y, i))), e.op("abs", new))
        return e.op("add", e.op("div", scale, self.allowed(size, i)), e.op("sub", new, new))

    def _row(self, array: str, row: str = "0") -> str:
        """The address of these lanes in one row of an array whose last axis is the draw."""
        e = self.e
        return e.at(array, e.value(f"add i64 {e.value(f'mul i64 {row}, %n')}, {self._first}"), "double")

    def _get(self, name: str) -> str:
        return self.e.load(self._cells[name])

    def _set(self, name: str, value: str) -> None:
        self.e.store(value, self._cells[name])

    def _group(self, n_args: int) -> None:
        e = self.e

        def copy(source: str, target: str) -> Callable[[str], None]:
            return lambda i: e.store(e.load(self._row(source, i)), e.at(target, i))

        e.each(self.states, copy("%y", self.y))
        e.each(self.states * self.infused, copy("%rate", self.rate))
        e.each(n_args, copy("%args", self._args), unroll=64)
        for name, (_, consts) in self._functions.items():
            e.call_rhs(e.number(0), self.y, self._args, consts, self._held[name], f"{name}_once")
        for name in _KEPT:
            self._set(name, e.load(self._row(f"%{name}")))
        last = e.load(self._row("%stops", e.value("sub i64 %k, 1")))
        self._set("break", e.number(-np.inf))
        self._set("next", e.op("sub", self._get("next"), e.number(1)))
        with e.loop("%k") as stop:
            end = e.load(self._row("%stops", stop))
            base = e.value(f"mul i64 {stop}, {self.states}")

            def output(i: str) -> str:
                return self._row("%out", e.value(f"add i64 {base}, {i}"))

            # The rows are far apart, so they are fetched while the steps are taken.
            e.each(self.states, lambda i: e.prefetch(e.at(output(i), self.lanes - 1, "double")))
            e.line("br label %test\ntest:")
            with e.when(passed := e.compare("oge", self._get("t"), self._get("break"))):
                self._pass_break(passed, last)
                e.line(f"br label %test\n{e.name()}:")
            short = e.compare("olt", self._get("t"), end)
            with e.when(active := e.both(short, e.compare("ogt", self._get("left"), e.number(0)))):
                self._step(e.smaller(self._get("break"), end), active)
                e.line(f"br label %test\n{e.name()}:")

            def record(i: str) -> None:
                e.store(e.choose(short, e.number(np.nan), e.load(e.at(self.y, i))), output(i))

            e.each(self.states, record)
        for name in _KEPT:
            e.store(self._get(name), self._row(f"%{name}"))

    def _pass_break(self, passed: str, last: str) -> None:
        """Fetch the next break of the lanes that have `passed` theirs. With %own, each draw has a column."""
        e, t = self.e, self._get("t")
        self._set(
            "next", index := e.choose(passed, e.op("add", self._get("next"), e.number(1)), self._get("next"))
        )
        found, shared = "poison", e.value("icmp eq i64 %own, 0")
        for lane in range(self.lanes):
            row = e.value(f"fptosi double {e.value(f'extractelement {e.real} {index}, i32 {lane}')} to i64")
            cell = e.value(
                f"add i64 {e.value(f'mul i64 {row}, %n')}, {e.value(f'add i64 {self._first}, {lane}')}"
            )
            address = e.at("%breaks", e.value(f"select i1 {shared}, i64 {row}, i64 {cell}"), "double")
            found = e.value(
                f"insertelement {e.real} {found}, double {e.value(f'load double, ptr {address}')}, i32 {lane}"
            )
        self._set("break", found)
        end = e.smaller(found, last)
        hair = e.op("mul", e.larger(e.op("abs", t), e.op("abs", end)), e.number(_HAIR))
        hair = e.smaller(hair, e.op("mul", e.op("sub", end, t), e.number(0.25)))
        self._set("low", e.choose(passed, e.op("add", t, hair), self._get("low")))
        self._set("high", e.choose(passed, e.op("sub", end, hair), self._get("high")))
        self.restart(t, passed)

    def _step(self, end: str, active: str) -> None:
        e = self.e
        op, number = e.op, e.number
        t, wanted = self._get("t"), e.smaller(self._get("h"), e.broadcast("%hmax"))
        wanted, remaining = e.smaller(self.reach(t), wanted), op("sub", end, t)
        last = e.compare("oge", op("mul", wanted, number(1.01)), remaining)
        # Two even steps to a stop, not a full one and a sliver.
        h = e.choose(last, remaining, e.smaller(wanted, op("mul", remaining, number(0.5))))
        error, factor = self.attempt(t, h)
        accepted = e.both(active, e.compare("ole", error, number(1)))

        def accept(i: str) -> None:
            state = e.at(self.y, i)
            e.store(e.choose(accepted, e.load(e.at(self.trial, i)), e.load(state)), state)

        e.each(self.carried, accept)
        following = op("mul", h, e.smaller(e.larger(factor, number(0.2)), number(10)))  # NaN shrinks it
        cut_short = e.both(accepted, e.compare("olt", h, op("mul", wanted, number(0.1))))
        following = e.choose(cut_short, e.larger(following, wanted), following)
        t = e.choose(accepted, e.choose(last, end, op("add", t, h)), t)
        left = self._get("left")
        stalled = e.compare("oeq", op("add", t, following), t)
        self._set("t", t)
        self._set("h", e.choose(active, following, self._get("h")))
        self._set("left", e.choose(active, e.choose(stalled, number(0), op("sub", left, number(1))), left))


class Control(NamedTuple):
    rtol: float
    atol: Array
    max_step: float
    budget: float  # of steps, in one solve


def is_infused(batch: Batch) -> bool:
    return batch.event_numbers is not None and bool(batch.event_numbers[:, 2].any())


class Lanes(Stepper):
    """It restarts at the batch's own `breakpoints`, which are sorted, so the timeline need not stop there."""

    def __init__(self, batch: Batch, kernel: Kernel, consts: tuple[Array, Array], control: Control) -> None:
        super().__init__(batch)
        self._kernel, self._consts, self._control = kernel, consts, control
        self._width = -(-len(batch) // kernel.lanes) * kernel.lanes
        self._atol = np.maximum(control.atol, 1e-290)
        self._args = self._padded(batch.args)
        self._left, self._next = np.full(self._width, float(control.budget)), np.zeros(self._width)
        self._h = np.full(self._width, np.inf)  # until a draw first has somewhere to go
        breaks = np.empty((0, 1)) if batch.breakpoints is None else batch.breakpoints
        breaks = self._padded(breaks) if breaks.size and breaks.strides[1] else breaks[:, :1]
        self._breaks = np.vstack([breaks, np.full(breaks.shape[1], np.inf)])

    def _padded(self, array: Array) -> Array:
        n = array.shape[-1]
        if n == self._width:
            return np.ascontiguousarray(array, dtype=float)
        result = np.empty((*array.shape[:-1], self._width))
        result[..., :n], result[..., n:] = array, array[..., -1:]
        return result

    def advance(self, t: Array, y: Array, stops: Array, rate: Array | None) -> Array:
        n, (rtol, _, max_step, budget) = len(t), self._control
        t, stops = self._padded(t).copy(), self._padded(stops)
        if (fresh := self._h == np.inf).any():
            self._h = np.where(fresh, 0.1 * (np.where(stops > t, stops, np.inf).min(axis=0) - t), self._h)
        out = np.empty((len(stops), len(y), self._width))
        flow = np.zeros(out.shape[1:]) if rate is None else self._padded(rate)
        arrays: list[Any] = [t, self._h, self._left, self._next, self._padded(y), stops, self._breaks]
        arrays += [self._args, *self._consts, flow, self._atol, out]
        sizes = self._width, len(stops), self._breaks.shape[1] > 1
        self._kernel.advance(*sizes, rtol, max_step, *(array.ctypes.data for array in arrays))
        new = (t < stops[-1])[:n] & np.isnan(self.stopped)
        self.stopped[new] = t[:n][new]
        self.work = self._kernel.evaluations * (budget - self._left[:n])
        return out[..., :n]
