"""exp, log, pow, sin and cos in vector lanes, against the C library in extended precision."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from odecheck.solvers.compiled.emit import Emitter, compile_text

RNG, N = np.random.default_rng(0), 40_000
SPECIAL = np.array(
    [0.0, -0.0, 1, -1, 2, -2, 0.5, -3, np.inf, -np.inf, np.nan, 5e-324, 1e-310, 1e308, -1e308, 800]
)


def in_lanes(name, *args):
    e = Emitter(8, "contract arcp")
    e.line("define void @run(i64 %n, ptr %a0, ptr %a1, ptr %out) {")
    with e.loop("%n", 8) as i:
        values = [e.load(e.at(f"%a{k}", i, "double")) for k in range(len(args))]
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
        ("pow", [scales(-70, 70), RNG.uniform(-4, 4, N)]),
        ("sin", [np.r_[scales(-10, 12), np.pi * np.arange(N)]]),
        ("cos", [np.r_[-scales(-10, 12), np.pi * (0.5 + np.arange(N))]]),
    ],
)
def test_within_three_units_in_the_last_place(name, args):
    exact = getattr(np, name)(*(x.astype(np.longdouble) for x in args))
    assert (np.abs(in_lanes(name, *args) - exact) / np.spacing(np.abs(exact).astype(float))).max() <= 3


@pytest.mark.parametrize("name", ["exp", "log", "pow", "sin", "cos"])
def test_infinities_nan_and_denormals(name):
    args = [np.repeat(SPECIAL, len(SPECIAL)), np.tile(SPECIAL, len(SPECIAL))][: 1 + (name == "pow")]
    with np.errstate(all="ignore"):
        expected, found = getattr(np, name)(*args), in_lanes(name, *args)
    np.testing.assert_allclose(found, expected, rtol=1e-15, atol=0)
    assert_array_equal(np.signbit(found[np.isinf(found)]), np.signbit(expected[np.isinf(found)]))
