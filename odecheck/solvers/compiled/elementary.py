"""exp, log, pow, sin and cos for whole vectors, to within a few units in the last place.

C's library takes one number at a time. It still gets the rare lanes that the forms here do not cover.
"""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from odecheck.solvers.compiled.emit import Emitter

_LN2 = (math.log(2), 2.3190468138462996e-17)
_HALF_PI = (math.pi / 2, 6.123233995736766e-17, -1.4973849048591698e-33)
_MAGIC = 1.5 * 2.0**52  # adding it rounds to a whole number, which is then in the low bits
_ROOT_HALF = 0x3FE6A09E667F3BCD
# Chebyshev fits: (log2 m) / s in s ** 2, as in `log`; and 2 ** r, for r within a half of zero.
_LOG2 = [2 / math.log(2), 0.961796693925976, 0.5770780163541355, 0.412198583898078, 0.32059873801756367]
_LOG2 += [0.2623236397004895, 0.221189987214124, 0.21087079476015172]
_EXP2 = [math.log(2), 0.24022650695910097, 0.0555041086648216, 0.009618129107606888, 0.0013333558146416936]
_EXP2 += [0.0001540353044173605, 1.525273382983612e-05, 1.321544258792169e-06, 1.0178062445845774e-07]
_EXP2 += [7.072585949269223e-09, 4.4549605981865186e-10]


class _Writer:
    def __init__(self, e: "Emitter") -> None:
        self._e, self.bits = e, e.bits

    def _text(self, value: str | float) -> str:
        return value if isinstance(value, str) else self._e.number(value)

    def op(self, name: str, *values: str | float) -> str:
        return self._e.op(name, *map(self._text, values))

    def fma(self, *values: str | float) -> str:
        return self._e.intrinsic("fma", *map(self._text, values))

    def library(self, name: str, *args: str) -> tuple[str, None]:
        return self._e.library(name, args), None

    def test(self, how: str, a: str, b: float) -> str:
        return self._e.compare(how, a, self._text(b))

    def choose(self, condition: str, yes: str | float, no: str | float) -> str:
        return self._e.choose(condition, self._text(yes), self._text(no))

    def polynomial(self, x: str, coefficients: Sequence[float]) -> str:
        """In two halves, even and odd, which the processor works on at once."""
        square, halves = self.op("mul", x, x), []
        for part in (coefficients[::2], coefficients[1::2]):
            value = self._text(part[-1])
            for coefficient in part[-2::-1]:
                value = self.fma(value, square, coefficient)
            halves.append(value)
        return self.fma(halves[1], x, halves[0])

    def rounded(self, x: str, factor: float) -> str:
        return self.op("sub", self.fma(x, factor, _MAGIC), _MAGIC)

    def exp(self, x: str, low: str | None = None) -> str:
        """Of `x` plus a far smaller `low`."""
        x = self.choose(self.test("olt", x, -746), -746, self.choose(self.test("ogt", x, 710), 710, x))
        k = self.rounded(x, 1 / math.log(2))
        r = self.fma(k, -_LN2[1], self.fma(k, -_LN2[0], x))
        r = r if low is None else self.op("add", r, low)
        rest = self.polynomial(r, [1 / math.factorial(n) for n in range(2, 14)])
        value = self.op("add", self.fma(self.op("mul", r, r), rest, r), 1)
        # In two factors, so that it overflows and underflows as it should.
        half = self.rounded(k, 0.5)
        for power in (half, self.op("sub", k, half)):
            value = self.op("mul", value, self.bits(self.op("add", power, _MAGIC + 1023), ("shl", 52)))
        return value

    def split(self, x: str) -> tuple[str, str]:
        """m near 1 and k, for x = m 2 ** k. Unless x is positive and normal, |k| is over 1,000."""
        shifted = self.bits(x, ("add", (1023 << 52) - _ROOT_HALF))
        m = self.bits(shifted, ("and", 2**52 - 1), ("add", _ROOT_HALF))
        k = self.op("sub", self.bits(shifted, ("lshr", 52), ("or", 1075 << 52)), 2.0**52 + 1023)
        return m, k

    def log(self, x: str) -> tuple[str, str]:
        """Of a positive, normal number: as a sum of two, which `pow` needs."""
        m, k = self.split(x)
        # log m = 2 atanh s, for s = (m - 1) / (m + 1).
        f, inverse = self.op("sub", m, 1), self.op("div", 1, self.op("add", m, 1))
        s = self.op("mul", f, inverse)
        s_low = self.op("mul", self.fma(self.op("neg", s), f, self.fma(s, -2, f)), inverse)
        square = self.op("mul", s, s)
        series = self.polynomial(square, [2 / n for n in range(3, 25, 2)])
        tail = self.fma(self.op("mul", square, s), series, self.op("mul", s_low, self.fma(square, 2, 2)))
        first = self.op("mul", k, _LN2[0])
        tail = self.op("add", tail, self.fma(k, _LN2[1], self.fma(k, _LN2[0], self.op("neg", first))))
        middle = self.fma(s, 2, first)
        tail = self.op("add", tail, self.fma(s, 2, self.op("sub", first, middle)))
        high = self.op("add", middle, tail)
        return high, self.op("add", self.op("sub", middle, high), tail)

    def ordinary(self, x: str) -> str:
        return self._e.both(self.test("oge", x, 2.0**-1022), self.test("olt", x, math.inf))

    def logarithm(self, x: str) -> tuple[str, str]:
        return self.log(x)[0], self.ordinary(x)

    def power(self, x: str, y: str) -> tuple[str, str]:
        e, (high, low) = self._e, self.log(x)
        product = self.op("mul", y, high)
        value = self.exp(product, self.fma(y, low, self.fma(y, high, self.op("neg", product))))
        # States often rest at zero.
        zero = e.both(self.test("oeq", self.bits(x, ("xor", 1023 << 52)), 1), self.test("ogt", y, 0))
        covered = e.both(self.ordinary(x), self.test("ole", self.op("abs", y), 64))
        return self.choose(zero, 0, value), e.both(covered, zero, "or")

    def log2_rest(self, x: str) -> str:
        m = self.split(x)[0]
        s = self.op("div", self.op("sub", m, 1), self.op("add", m, 1))
        return self.op("mul", s, self.polynomial(self.op("mul", s, s), _LOG2))

    def small_power(self, x: str, y: str, whole: str, rest: str) -> tuple[str, str]:
        """From log2 x in two parts. An exponent such as Hill's magnifies their rounding only a little."""
        shifted = self.fma(y, self.op("add", whole, rest), _MAGIC + 1023)
        r = self.fma(y, rest, self.fma(y, whole, self.op("sub", _MAGIC + 1023, shifted)))
        scale = self.bits(shifted, ("shl", 52))
        value = self.fma(self.op("mul", r, scale), self.polynomial(r, _EXP2), scale)
        small = self.test("ole", self.op("abs", y), 6)
        return value, self._e.both(small, self.test("ole", self.op("abs", whole), 160))

    def sine(self, x: str, quarters: int) -> tuple[str, str]:
        """Of `x` plus so many quarter turns."""
        k, r = self.rounded(x, 2 / math.pi), x
        for part in _HALF_PI:
            r = self.fma(k, -part, r)
        square = self.op("mul", r, r)
        odd, even = (
            self.polynomial(square, [(-1) ** (n // 2) / math.factorial(n) for n in range(first, 19, 2)])
            for first in (3, 2)
        )
        sine, cosine = self.fma(self.op("mul", square, r), odd, r), self.fma(square, even, 1)
        quadrant = self.op("add", k, _MAGIC + quarters)
        swapped, negated = (
            self.test("one", self.bits(quadrant, ("and", bit), ("shl", 60)), 0) for bit in (1, 2)
        )
        value = self.choose(swapped, cosine, sine)
        return self.choose(negated, self.op("neg", value), value), self.test("olt", self.op("abs", x), 1e9)


Form = Callable[..., tuple[str, str | None]]
# Each form gives its value, and the lanes in which that holds (None for all). The others go on to the next.
_FORMS: dict[str, list[Form]] = {
    "exp": [lambda w, x: (w.exp(x), None)],
    "log": [_Writer.logarithm, lambda w, x: w.library("log", x)],
    "sin": [lambda w, x: w.sine(x, 0), lambda w, x: w.library("sin", x)],
    "cos": [lambda w, x: w.sine(x, 1), lambda w, x: w.library("cos", x)],
    # A power is taken in three steps, so that one logarithm of its base serves many.
    "log2_whole": [lambda w, x: (w.split(x)[1], None)],
    "log2_rest": [lambda w, x: (w.log2_rest(x), None)],
    "pow_from_log": [
        _Writer.small_power,
        lambda w, x, y, *_: w.power(x, y),
        lambda w, x, y, *_: w.library("pow", x, y),
    ],
}
NAMES = frozenset(_FORMS)


def define(e: "Emitter", name: str, arity: int) -> None:
    """Write @vector_<name>_0 with an emitter that has no fast-math flags."""
    args = [f"%x{i}" for i in range(arity)]
    formal = ", ".join(f"{e.real} {arg}" for arg in args)
    for tier, form in enumerate(_FORMS[name]):
        traits = f"{'noinline cold' if tier else 'alwaysinline'} nounwind willreturn memory(none)"
        e.line(f"define internal {e.real} @vector_{name}_{tier}({formal}) {traits} {{")
        value, covered = form(_Writer(e), *args)
        if covered is not None:
            with e.when(e.both(covered, "splat (i1 true)", "xor")):
                other = e.value(f"call {e.real} @vector_{name}_{tier + 1}({formal})")
                e.line(f"ret {e.real} {e.choose(covered, value, other)}\n{e.name()}:")
        e.line(f"ret {e.real} {value}\n}}")
