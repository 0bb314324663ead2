"""Dormand and Prince's 8(5,3) method, in lanes."""

from functools import lru_cache, partial

from scipy.integrate import DOP853

from odecheck.arrays import Array
from odecheck.solvers.batch import Batch
from odecheck.solvers.compiled.emit import register_lanes
from odecheck.solvers.compiled.lanes import Control, Kernel, Lanes, cost, is_infused
from odecheck.solvers.trace.graph import Code, Program


class _Kernel(Kernel):
    evaluations = DOP853.n_stages

    def __init__(self, code: Code, n_states: int, n_args: int, infused: bool) -> None:
        self._code = code
        # A small system waits on its own results, so more registers at once come almost free.
        registers = 2 if n_states <= 4 or register_lanes() < 8 else 1
        super().__init__(registers * register_lanes(), n_states, n_args, infused)

    def define(self) -> None:
        self.e.right_hand_side(self._code, self.states, inline=cost(self._code) <= 150 and self.states <= 12)

    def reserve(self) -> None:
        self._slopes = [self.e.reserve(self.states) for _ in range(self.evaluations)]
        self._sums = self.e.reserve(), self.e.reserve()

    def _advance_state(self, weights: Array, h: str, i: str) -> str:
        e = self.e
        slope = self.combine(weights, self._slopes, i)
        start = e.load(e.at(self.y, i))
        if self.infused:  # at the same rate at every stage, so it enters by the sum of the weights
            share = e.op("mul", h, e.number(weights.sum()))
            start = e.op("add", start, e.op("mul", share, e.load(e.at(self.rate, i))))
        value = e.op("add", start, e.op("mul", h, slope))
        e.store(value, e.at(self.trial, i))
        return value

    def attempt(self, t: str, h: str) -> tuple[str, str]:
        e = self.e
        op, number = e.op, e.number
        for stage, slope in enumerate(self._slopes):
            if stage:
                e.each(self.states, partial(self._advance_state, DOP853.A[stage, :stage], h))
            state = self.trial if stage else self.y
            e.call_rhs(self.time(t, h, DOP853.C[stage]), state, self.args, "%consts", slope)
        for cell in self._sums:
            e.store(number(0), cell)

        def add(i: str) -> None:
            weight = self.weight(h, self._advance_state(DOP853.B, h, i), i)
            for cell, weights in zip(self._sums, (DOP853.E5, DOP853.E3), strict=True):
                part = op("mul", self.combine(weights, self._slopes, i), weight)
                e.store(op("add", e.load(cell), op("mul", part, part)), cell)

        e.each(self.states, add)
        fifth, third = map(e.load, self._sums)
        mixed = op("add", fifth, op("mul", third, number(0.01)))
        norm = op("sqrt", op("add", op("mul", mixed, number(self.states)), number(1e-300)))
        # An estimate that overflowed must not pass for a small one.
        error = op("add", op("div", fifth, norm), op("sub", norm, norm))
        return error, op("div", number(0.9), op("sqrt", op("sqrt", op("sqrt", error))))


kernel = lru_cache(maxsize=256)(_Kernel)


def dop853(batch: Batch, program: Program, control: Control) -> Lanes:
    compiled = kernel(program.code, len(batch.y0), len(batch.args), is_infused(batch))
    return Lanes(batch, compiled, (program.consts, program.consts), control)
