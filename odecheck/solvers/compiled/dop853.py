"""Dormand and Prince's 8(5,3) method, compiled around one right-hand side.

Each vector lane holds one draw, with its own time and step. Lanes never mix, so a draw's result
does not depend on its neighbours.
"""

import ctypes
from collections.abc import Callable
from functools import lru_cache, reduce
from typing import Any

import numpy as np
from scipy.integrate import DOP853

from odecheck.arrays import Array
from odecheck.solvers.batch import Batch
from odecheck.solvers.compiled.emit import Emitter, compile_text
from odecheck.solvers.timeline import Stepper, inside
from odecheck.solvers.trace.graph import FUNCTIONS, Code, Program

STAGES = DOP853.n_stages
_POINTERS = ("t", "y", "stops", "args", "consts", "rate", "atol", "low", "high", "h", "left", "out")


class _Kernel:
    def __init__(self, code: Code, n_states: int, n_args: int, infused: bool) -> None:
        cost = sum(40 if node[0] in FUNCTIONS or node[0] == "mod" else 1 for node in code.nodes)
        # A small system waits on its own results, so twice the lanes come almost free.
        self.lanes = 16 if n_states <= 4 and cost <= 60 else 8
        self._e = e = Emitter(self.lanes, "contract arcp")
        self._states, self._infused = n_states, infused
        e.right_hand_side(code, n_states, inline=cost <= 150 and n_states <= 12)
        pointers = ", ".join(f"ptr noalias %{name}" for name in _POINTERS)
        e.line(f"define void @advance(i64 %n, i64 %k, double %rtol, double %hmax, {pointers}) {{")
        self._y, self._trial, self._rate = (e.reserve(n_states) for _ in range(3))
        self._slopes = [e.reserve(n_states) for _ in range(STAGES)]
        self._args = e.reserve(n_args)
        self._cells = {name: e.reserve() for name in ("t", "h", "left", "low", "high", "e5", "e3")}
        with e.loop("%n", self.lanes) as self._first:
            self._group(n_args)
        e.line("ret void\n}")
        self._engine = compile_text(e.text())
        types: list[Any] = [ctypes.c_int64] * 2 + [ctypes.c_double] * 2
        types += [ctypes.c_void_p] * len(_POINTERS)
        self.advance = ctypes.CFUNCTYPE(None, *types)(self._engine.get_function_address("advance"))

    def _row(self, array: str, row: str = "0") -> str:
        """The address of these lanes in one row of an array whose last axis is the draw."""
        e = self._e
        return e.at(array, e.value(f"add i64 {e.value(f'mul i64 {row}, %n')}, {self._first}"), "double")

    def _get(self, name: str) -> str:
        return self._e.load(self._cells[name])

    def _group(self, n_args: int) -> None:
        e = self._e

        def copy(source: str, target: str) -> Callable[[str], None]:
            return lambda i: e.store(e.load(self._row(source, i)), e.at(target, i))

        e.each(self._states, copy("%y", self._y))
        e.each(self._states * self._infused, copy("%rate", self._rate))
        e.each(n_args, copy("%args", self._args), unroll=64)
        for name in ("t", "h", "left", "low", "high"):
            e.store(e.load(self._row(f"%{name}")), self._cells[name])
        with e.loop("%k") as stop:
            end = e.load(self._row("%stops", stop))
            e.line("br label %test\ntest:")
            short = e.compare("olt", self._get("t"), end)
            active = e.both(short, e.compare("ogt", self._get("left"), e.number(0)))
            bits = e.value(f"bitcast {e.truth} {active} to i{self.lanes}")
            e.line(f"br i1 {e.value(f'icmp ne i{self.lanes} {bits}, 0')}, label %step, label %reached\nstep:")
            self._step(end, active)
            e.line("br label %test\nreached:")
            base = e.value(f"mul i64 {stop}, {self._states}")

            def record(i: str) -> None:
                value = e.choose(short, e.number(np.nan), e.load(e.at(self._y, i)))
                e.store(value, self._row("%out", e.value(f"add i64 {base}, {i}")))

            e.each(self._states, record)
        for name in ("t", "h", "left"):
            e.store(self._get(name), self._row(f"%{name}"))

    def _combine(self, weights: Array, i: str) -> str:
        e = self._e
        pairs = zip(weights, self._slopes, strict=False)
        terms = [e.op("mul", e.number(weight), e.load(e.at(slope, i))) for weight, slope in pairs if weight]
        return reduce(lambda a, b: e.op("add", a, b), terms)

    def _advance_state(self, weights: Array, h: str, i: str) -> str:
        e = self._e
        slope = self._combine(weights, i)
        start = e.load(e.at(self._y, i))
        if self._infused:  # at the same rate at every stage, so it enters by the sum of the weights
            share = e.op("mul", h, e.number(weights.sum()))
            start = e.op("add", start, e.op("mul", share, e.load(e.at(self._rate, i))))
        value = e.op("add", start, e.op("mul", h, slope))
        e.store(value, e.at(self._trial, i))
        return value

    def _step(self, end: str, active: str) -> None:
        e = self._e
        op, number = e.op, e.number
        t, wanted = self._get("t"), e.smaller(self._get("h"), e.broadcast("%hmax"))
        remaining = op("sub", end, t)
        last = e.compare("oge", op("mul", wanted, number(1.01)), remaining)
        # Two even steps to a stop, not a full one and a sliver.
        h = e.choose(last, remaining, e.smaller(wanted, op("mul", remaining, number(0.5))))
        for stage in range(STAGES):
            if stage:
                weights = DOP853.A[stage, :stage]
                e.each(self._states, lambda i, w=weights: self._advance_state(w, h, i))  # type: ignore[arg-type,misc]
            time = op("add", t, op("mul", h, number(DOP853.C[stage])))
            time = e.smaller(e.larger(time, self._get("low")), self._get("high"))
            e.call_rhs(time, self._trial if stage else self._y, self._args, "%consts", self._slopes[stage])
        error = self._error(h)
        accepted = e.both(active, e.compare("ole", error, number(1)))

        def accept(i: str) -> None:
            state = e.at(self._y, i)
            e.store(e.choose(accepted, e.load(e.at(self._trial, i)), e.load(state)), state)

        e.each(self._states, accept)
        factor = op("div", number(0.9), op("sqrt", op("sqrt", op("sqrt", error))))
        following = op("mul", h, e.smaller(e.larger(factor, number(0.2)), number(10)))  # NaN shrinks it
        cut_short = e.both(accepted, e.compare("olt", h, op("mul", wanted, number(0.1))))
        following = e.choose(cut_short, e.larger(following, wanted), following)
        t = e.choose(accepted, e.choose(last, end, op("add", t, h)), t)
        left = self._get("left")
        stalled = e.compare("oeq", op("add", t, following), t)
        e.store(t, self._cells["t"])
        e.store(e.choose(active, following, self._get("h")), self._cells["h"])
        spent = e.choose(stalled, number(0), op("sub", left, number(1)))
        e.store(e.choose(active, spent, left), self._cells["left"])

    def _error(self, h: str) -> str:
        """Take the step into the trial state, and return its error over the tolerance."""
        e = self._e
        op, number = e.op, e.number
        for name in ("e5", "e3"):
            e.store(number(0), self._cells[name])

        def add(i: str) -> None:
            new = self._advance_state(DOP853.B, h, i)
            size = e.larger(op("abs", e.load(e.at(self._y, i))), op("abs", new))
            allowed = op("add", e.scalar("%atol", i), op("mul", size, e.broadcast("%rtol")))
            weight = op("add", op("div", h, allowed), op("sub", new, new))  # NaN if it overflowed
            for name, weights in (("e5", DOP853.E5), ("e3", DOP853.E3)):
                part = op("mul", self._combine(weights, i), weight)
                e.store(op("add", self._get(name), op("mul", part, part)), self._cells[name])

        e.each(self._states, add)
        mixed = op("add", self._get("e5"), op("mul", self._get("e3"), number(0.01)))
        norm = op("sqrt", op("add", op("mul", mixed, number(self._states)), number(1e-300)))
        # An estimate that overflowed must not pass for a small one.
        return op("add", op("div", self._get("e5"), norm), op("sub", norm, norm))


kernel = lru_cache(maxsize=256)(_Kernel)


class Dop853(Stepper):
    def __init__(
        self, batch: Batch, program: Program, rtol: float, atol: Array, max_step: float, budget: float
    ) -> None:
        super().__init__(batch)
        infused = batch.event_numbers is not None and bool(batch.event_numbers[:, 2].any())
        self._kernel = kernel(program.code, len(batch.y0), len(batch.args), infused)
        self._width = -(-len(batch) // self._kernel.lanes) * self._kernel.lanes
        self._consts, self._rtol, self._max_step, self._budget = program.consts, rtol, max_step, budget
        self._atol = np.maximum(atol, 1e-290)
        self._args = self._padded(batch.args)
        self._left = np.full(self._width, float(budget))
        self._h = np.full(self._width, np.inf)  # until a draw first has somewhere to go

    def _padded(self, array: Array) -> Array:
        n = array.shape[-1]
        if n == self._width:
            return np.ascontiguousarray(array, dtype=float)
        result = np.empty((*array.shape[:-1], self._width))
        result[..., :n], result[..., n:] = array, array[..., -1:]
        return result

    def advance(self, t: Array, y: Array, stops: Array, rate: Array | None) -> Array:
        n = len(t)
        t, stops = self._padded(t).copy(), self._padded(stops)
        if (fresh := self._h == np.inf).any():
            self._h = np.where(fresh, 0.1 * (np.where(stops > t, stops, np.inf).min(axis=0) - t), self._h)
        out = np.empty((len(stops), len(y), self._width))
        flow = np.zeros(out.shape[1:]) if rate is None else self._padded(rate)
        arrays: list[Any] = [t, self._padded(y), stops, self._args, self._consts, flow, self._atol]
        arrays += [*inside(t, stops[-1]), self._h, self._left, out]
        addresses = [array.ctypes.data for array in arrays]
        self._kernel.advance(self._width, len(stops), self._rtol, self._max_step, *addresses)
        new = (t < stops[-1])[:n] & np.isnan(self.stopped)
        self.stopped[new] = t[:n][new]
        self.work = STAGES * (self._budget - self._left[:n])
        return out[..., :n]
