"""The right-hand side compiled one draw at a time, with Python's rounding."""

import ctypes
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from odecheck.arrays import Array
from odecheck.solvers.compiled.emit import Emitter, compile_text
from odecheck.solvers.trace.graph import Code


class ScalarRhs:
    """`slopes` for a block of draws, and `callback`, the address of a CVRhsFn.

    The callback's user data is doubles: the address of N_VGetArrayPointer in the first, then the
    lowest and highest time to evaluate at, the infusion rates, the arguments and the constants.
    """

    def __init__(self, code: Code, n_states: int, n_args: int) -> None:
        e, self._states = Emitter(), n_states
        e.right_hand_side(code, n_states, inline=len(code.nodes) <= 150)
        _define_slopes(e, n_states, n_args)
        _define_callback(e, n_states, n_args)
        self._engine = compile_text(e.text())
        self.callback: int = self._engine.get_function_address("callback")
        prototype = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 5)
        self._slopes = prototype(self._engine.get_function_address("slopes"))

    def slopes(self, t: Array, y: Array, args: Array, consts: Array) -> Array:
        out = np.empty(y.shape)
        arrays = [np.ascontiguousarray(array, dtype=float) for array in (t, y, args, consts)]
        self._slopes(len(t), *(array.ctypes.data for array in arrays), out.ctypes.data)
        return out

    def bound(self, args: Array, consts: Array) -> Callable[[float, Array], Array]:
        """The slope of one draw, with little Python in each call."""
        arrays = (
            np.zeros(1),
            np.zeros(self._states),
            np.array(args, dtype=float),
            consts,
            np.zeros(self._states),
        )
        addresses = [array.ctypes.data for array in arrays]

        def slope(t: float, y: Array) -> Array:
            arrays[0][0], arrays[1][:] = t, y
            self._slopes(1, *addresses)
            return arrays[-1].copy()

        return slope


def _define_slopes(e: Emitter, n_states: int, n_args: int) -> None:
    e.line("define void @slopes(i64 %n, ptr %t, ptr %y, ptr %args, ptr %consts, ptr %out) {")
    y, args, out = e.reserve(n_states), e.reserve(n_args), e.reserve(n_states)
    with e.loop("%n") as draw:

        def cell(array: str, row: str) -> str:
            return e.at(array, e.value(f"add i64 {e.value(f'mul i64 {row}, %n')}, {draw}"))

        e.each(n_states, lambda i: e.store(e.load(cell("%y", i)), e.at(y, i)))
        e.each(n_args, lambda i: e.store(e.load(cell("%args", i)), e.at(args, i)))
        e.call_rhs(e.load(cell("%t", "0")), y, args, "%consts", out)
        e.each(n_states, lambda i: e.store(e.load(e.at(out, i)), cell("%out", i)))
    e.line("ret void\n}")


def _define_callback(e: Emitter, n_states: int, n_args: int) -> None:
    e.line("define i32 @callback(double %t, ptr %yv, ptr %outv, ptr %data) {")
    total = e.reserve()
    contents = e.value("load ptr, ptr %data")
    y, out = (e.value(f"call ptr {contents}(ptr {vector})") for vector in ("%yv", "%outv"))
    t = e.smaller(e.larger("%t", e.scalar("%data", 1)), e.scalar("%data", 2))
    rate = e.at("%data", 3)
    e.call_rhs(t, y, e.at(rate, n_states), e.at(rate, n_states + n_args), out)
    e.store(e.number(0), total)

    def infuse(i: str) -> None:
        slope = e.op("add", e.scalar(out, i), e.scalar(rate, i))
        e.store(slope, e.at(out, i))
        e.store(e.op("add", e.load(total), e.op("sub", slope, slope)), total)

    e.each(n_states, infuse)
    # 1 asks CVODE for a shorter step, where NaN would slip through its error test.
    e.line(f"ret i32 {e.value(f'''zext i1 {e.compare('uno', e.load(total), e.number(0))} to i32''')}\n}}")


scalar_rhs = lru_cache(maxsize=256)(ScalarRhs)
