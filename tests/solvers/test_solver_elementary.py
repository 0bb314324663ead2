"""exp, log, pow, sin and cos in vector lanes, against the C library in extended precision."""

import ctypes
from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from solver_cases import make_batch, make_system, scatter

from odecheck.solvers.compiled.emit import Emitter, compile_text
from odecheck.solvers.reference import Reference

RNG, N = np.random.default_rng(0), 40_000
SPECIAL = np.array(
    [0.0, -0.0, 1, -1, 2, -2, 0.5, -3, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1e308, -1e308, 800]
)


def in_lanes(name, *args):
    e = Emitter(8, "contract arcp")
    e.line("define void @run(i64 %n, ptr %a0, ptr %a1, ptr %out) {")
    with e.loop("%n", 8) as i:
        values = [e.load(e.at(f"%a{k}", i, "double")) for k in range(len(args))]
        if name == "pow":
            name, values = (
                "pow_from_log",
                [*values, e.op("log2_whole", values[0]), e.op("log2_rest", values[0])],
            )
        e.store(e.op(name, *values), e.at("%out", i, "double"))
    e.line("ret void\n}")
    engine, out = compile_text(e.text()), np.empty(len(args[0]))
    run = ctypes.CFUNCTYPE(None, ctypes.c_int64, *[ctypes.c_void_p] * 3)(engine.get_function_address("run"))
    run(len(out), args[0].ctypes.data, args[-1].ctypes.data, out.ctypes.data)
    return out


def scales(low, high):
    return 10 ** RNG.uniform(low, high, N)


@pytest.mark.parametrize(
    ("name", "args"),
    [
        ("exp", [np.r_[RNG.uniform(-745, 709, N), RNG.normal(size=N)]]),
        ("log", [np.r_[scales(-320, 308), 1 + scales(-15, -0.3) * RNG.choice([-1, 1], N)]]),
        ("pow", [scales(-3, 3), RNG.uniform(-80, 80, N)]),
        ("pow", [scales(-60, 60), RNG.uniform(-5, 5, N)]),
        ("pow", [scales(-1, 1), RNG.uniform(-6, 6, N)]),
        ("sin", [np.r_[scales(-10, 12), np.pi * np.arange(N)]]),
        ("cos", [np.r_[-scales(-10, 12), np.pi * (0.5 + np.arange(N))]]),
    ],
)
def test_within_a_few_units_in_the_last_place(name, args):
    exact = getattr(np, name)(*(x.astype(np.longdouble) for x in args))
    units = np.abs(in_lanes(name, *args) - exact) / np.spacing(np.abs(exact).astype(float))
    assert units.max() <= (6 if name == "pow" else 3) and units.mean() < 0.5


@pytest.mark.parametrize("name", ["exp", "log", "pow", "sin", "cos"])
def test_infinities_nan_and_denormals(name):
    args = [np.repeat(SPECIAL, len(SPECIAL)), np.tile(SPECIAL, len(SPECIAL))][: 1 + (name == "pow")]
    with np.errstate(all="ignore"):
        expected, found = getattr(np, name)(*args), in_lanes(name, *args)
    np.testing.assert_allclose(found, expected, rtol=1e-15, atol=0)
    assert_array_equal(np.signbit(found[np.isinf(found)]), np.signbit(expected[np.isinf(found)]))


@pytest.mark.parametrize(("method", "pairs"), [("taylor", 1), *product(["dop853", "rodas5p"], [1, 14])])
def test_fixed_terms_and_states_that_only_accumulate(method, pairs):
    """y' = -k y and z' = a ** t + y ** b / k, for k = a ** b, have closed forms."""

    def rhs(t, y, a, b):
        return [term for i in range(pairs) for term in (-(a**b) * y[2 * i], a**t + y[2 * i] ** b / a**b)]

    start = 1.0 + np.arange(pairs)
    a, b = args = scatter([0.8, 6.0], 20, 0.05)  # on both sides of the largest small exponent
    batch = make_batch(np.c_[start, 0 * start].ravel(), args, [7.0])
    system = make_system(rhs, batch)
    solution = Reference("auto", start=method).solve(system, batch, 1e-11)
    assert solution.methods == {method: 20}
    k, start = a**b, start[:, None]
    total = (a**7 - 1) / np.log(a) - start**b * np.expm1(-7 * k * b) / (b * k * k)
    np.testing.assert_allclose(solution.y[0, ::2], start * np.exp(-7 * k), rtol=1e-8)
    np.testing.assert_allclose(solution.y[0, 1::2], total, rtol=1e-8)
