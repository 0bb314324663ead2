"""Dormand and Prince's 8(5,3) method, in lanes."""

from functools import lru_cache

from scipy.integrate import DOP853

from odecheck.solvers.batch import Batch
from odecheck.solvers.compiled.emit import register_lanes
from odecheck.solvers.compiled.lanes import Control, Kernel, Lanes, is_infused
from odecheck.solvers.trace.graph import Code, Program


class _Kernel(Kernel):
    evaluations = DOP853.n_stages

    def __init__(self, code: Code, n_states: int, n_args: int, infused: bool) -> None:
        self._code = code
        # A small system waits on its own results, so more registers at once come almost free.
        registers = 4 if n_states <= 2 and register_lanes() < 8 else 2 if n_states <= 12 else 1
        super().__init__(registers * register_lanes(), n_states, n_args, infused)

    def define(self) -> None:
        self.function("rhs", self._code, "%consts", 100 if self.states <= 12 else 0)

    def reserve(self) -> None:
        self._slopes = [self.e.reserve(self.states) for _ in range(self.evaluations)]
        self._sums = self.e.reserve(), self.e.reserve()

    def _start(self, share: str, i: str) -> str:
        """An infusion is at the same rate at every stage, so it enters by the stage's `share` of time."""
        e = self.e
        start = e.load(e.at(self.y, i))
        return e.op("add", start, e.op("mul", share, e.load(e.at(self.rate, i)))) if self.infused else start

    def _stage(self, stage: int, h: str) -> None:
        e, row = self.e, DOP853.A[stage, :stage]
        share = e.op("mul", h, e.number(DOP853.C[stage]))
        weights = {self._slopes[j]: e.op("mul", h, e.number(row[j])) for j in row.nonzero()[0]}

        def move(i: str) -> None:
            value = self._start(share, i)
            for slope, weight in weights.items():
                value = e.op("add", value, e.op("mul", weight, e.load(e.at(slope, i))))
            e.store(value, e.at(self.trial, i))

        # A state that only accumulates, such as an AUC or the recovered, has no use for the inner stages.
        e.each_of([i for i in range(self.states) if i + 1 in self._code.inputs], move)

    def attempt(self, t: str, h: str) -> tuple[str, str]:
        e = self.e
        op, number = e.op, e.number
        for stage, slope in enumerate(self._slopes):
            if stage:
                self._stage(stage, h)
            state = self.trial if stage else self.y
            self.call("rhs", self.time(t, h, DOP853.C[stage]), state, slope)
        for cell in self._sums:
            e.store(number(0), cell)

        def add(i: str) -> None:
            slope = self.combine(DOP853.B, self._slopes, i)
            e.store(new := op("add", self._start(h, i), op("mul", h, slope)), e.at(self.trial, i))
            # The third-order weights differ from the method's own at only three stages.
            third = op("add", slope, self.combine(DOP853.E3[:-1] - DOP853.B, self._slopes, i))
            weight = self.weight(h, new, i)
            for cell, error in zip(
                self._sums, (self.combine(DOP853.E5, self._slopes, i), third), strict=True
            ):
                part = op("mul", error, weight)
                e.store(op("add", e.load(cell), op("mul", part, part)), cell)

        e.each(self.states, add)
        fifth, third = map(e.load, self._sums)
        mixed = op("add", fifth, op("mul", third, number(0.01)))
        norm = op("add", op("mul", mixed, number(self.states)), number(1e-300))
        # An estimate that overflowed must not pass for a small one.
        square = op("add", op("mul", fifth, op("div", fifth, norm)), op("sub", norm, norm))
        return square, op("mul", e.inverse_root(square, 16), number(0.88))


kernel = lru_cache(maxsize=256)(_Kernel)


def dop853(batch: Batch, program: Program, control: Control) -> Lanes:
    compiled = kernel(program.code, len(batch.y0), len(batch.args), is_infused(batch))
    return Lanes(batch, compiled, (program.consts, program.consts), control)
