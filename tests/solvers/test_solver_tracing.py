"""Right-hand sides as people write them, compiled and compared with the Python itself."""

import bisect
import functools
import math
from dataclasses import dataclass
from math import exp

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import interpolate, special, stats
from solver_cases import accurate, by_scipy, make_batch, make_system, scatter

from odecheck.solvers.compiled.scalar import scalar_rhs
from odecheck.solvers.replay import replay
from odecheck.solvers.setting import Solver

BATCH = make_batch([2.0, 1.0], scatter([0.5, 1.5], 3), [1.3, 5.9])
KNOTS, LEVELS = np.arange(7.0), np.array([1.0, 3.0, 0.0, 2.0, 5.0, 1.0, 4.0])
MIXING = np.array([[-1.0, 0.0], [1.0, -0.5]])
BUFFER = np.zeros(2)
TRACEABLE = {}


def traceable(rhs):
    TRACEABLE[rhs.__name__] = rhs
    return rhs


@traceable
def unpacked_into_a_tuple(t, y, a, b):
    u, v = y
    return -a * u, a * u - b * v**2


@traceable
def zeros_filled_in_place(t, y, a, b):
    slope = np.zeros(len(y))
    slope[0] -= a * y[0]
    slope[1:] += b * y[:-1] - y[1:]
    return slope


@traceable
def empty_like(t, y, a, b):
    slope = np.empty_like(y)
    slope[0], slope[1] = -a * y.sum(), b - y.max() + np.mean(y)
    return slope


@traceable
def global_buffer(t, y, a, b):
    BUFFER[0] = -a * y[0] if t < 2 else 0.0
    BUFFER[1] = y[0] - b * y[1]
    return BUFFER


@traceable
def math_functions(t, y, a, b):
    return [
        exp(-a * t) * math.cos(math.pi * t) - math.sqrt(y[0] ** 2 + 1) / 9,
        math.log(1 + b, 10) - float(y[1]),
    ]


@traceable
def matrix_products(t, y, a, b):
    rates = np.array([[-a, 0], [a, -b]])
    return rates @ y + MIXING.dot(y) - np.dot(y, y) * np.ones(2) / 50


@traceable
def matrix_filled_in_place(t, y, a, b):
    rates = np.zeros((2, 2))
    rates[1, 0], rates[0, 1] = a, b
    return (rates - np.diag(rates.sum(axis=0))).dot(y)


@traceable
def joined_arrays(t, y, a, b):
    return np.concatenate([[-a * y[0]], np.diff(y) * -b]) + np.r_[0.1, a] - np.append(y[1:], 0) / 9


@traceable
def branches(t, y, a, b):
    if t < 1:
        rate = a
    elif t < 2 * b and not a > 0.5:
        rate = 0
    else:
        return [-y[0], y[0] - y[1]]
    return [-rate * y[0], -b * y[1]]


@traceable
def changes_its_state(t, y, a, b):
    y[y < 0.5] = 0.5
    return -a * y


def hill(x, half, n=2.5):
    return math.pow(abs(x), n) / (half**n + abs(x) ** n)


@traceable
def helper(t, y, a, b):
    return [-a * hill(y[0], b), sum(hill(x, half=a) for x in y) - y[1]]


@dataclass
class Compartments:
    clearance: float

    def flow(self, x):
        return self.clearance * max(x, 0.3)

    def __call__(self, t, y, a, b, scale=1.0):
        slope = np.zeros(2)
        slope[:] = -a * self.flow(y[0]), scale * math.tanh(b - y[1])
        return slope


def forced(forcing):
    return lambda t, y, a, b: [forcing(t, b) - a * y[0], y[0] - y[1]]


LINEAR = interpolate.interp1d(KNOTS, LEVELS)
HELD = interpolate.interp1d(KNOTS[1:4], LEVELS[1:4], "previous", bounds_error=False, fill_value=(0, 7))
EXTENDED = interpolate.interp1d(KNOTS[1:4], LEVELS[1:4], fill_value="extrapolate")
SPLINE = interpolate.CubicSpline(KNOTS, LEVELS)
FORCINGS = {
    "max and min": lambda t, b: max(0, min(t - b, 1, 4 - t)),
    "where": lambda t, b: np.where((t > b) & (t <= 4), 2.0, 0.0),
    "clip": lambda t, b: np.clip(t, b, 3),
    "select": lambda t, b: np.select([t < 1, t < 3], [b, 2], 5),
    "piecewise": lambda t, b: np.piecewise(t, [t < 1, t >= 3], [2, lambda x: x * b, 7]),
    "interp": lambda t, b: np.interp(t, KNOTS[1:-1], LEVELS[1:-1], left=9, right=b),
    "interp of parameters": lambda t, b: np.interp(t, [0, b, b, 5], [b, 1, 3, 0]),
    "searchsorted": lambda t, b: LEVELS[np.searchsorted(KNOTS, t, side="right") - 1],
    "searchsorted method": lambda t, b: LEVELS[KNOTS.searchsorted(t)],
    "digitize": lambda t, b: LEVELS[np.digitize(t, KNOTS[1:])],
    "bisect": lambda t, b: LEVELS[bisect.bisect(list(KNOTS), t) - 1],
    "int": lambda t, b: LEVELS[int(t)],
    "int, capped": lambda t, b: LEVELS[min(int(t * b), len(LEVELS) - 1)],
    "floor": lambda t, b: LEVELS[math.floor(t) % 3],
    "round": lambda t, b: LEVELS[round(t)],
    "mask": lambda t, b: LEVELS[t >= KNOTS][-1],
    "any": lambda t, b: b * np.any((t > KNOTS) & (t < KNOTS + 0.5)),
    "remainder": lambda t, b: b if t % 2 < 0.5 else 0,
    "divmod": lambda t, b: divmod(t, 2)[0] + divmod(t, b)[1],
    "interp1d": lambda t, b: LINEAR(t),
    "interp1d, held": lambda t, b: HELD(t),
    "interp1d, extended": lambda t, b: float(EXTENDED(t - b)),
    "spline": lambda t, b: SPLINE(t),
    "special": lambda t, b: special.expit(t - b) + special.erf(t) + special.gamma(b),
    "polynomial": lambda t, b: np.polyval([0.1, b, 1], t),
}
TRACEABLE |= {name: forced(forcing) for name, forcing in FORCINGS.items()}
TRACEABLE["callable object"] = Compartments(0.7)
TRACEABLE["method"] = Compartments(0.7).__call__
TRACEABLE["partial"] = functools.partial(Compartments(0.7), scale=2.0)


@pytest.mark.parametrize("name", TRACEABLE)
def test_the_compiled_function_gives_what_python_gives(name):
    rhs, n = TRACEABLE[name], 300
    system = make_system(rhs, BATCH)
    assert system.untraced == ""
    t, y, args = np.linspace(0.001, 5.9, n), scatter([1.0, 1.0], n, 1.0), scatter([0.5, 1.5], n, 0.2, seed=1)
    compiled = scalar_rhs(system.program.code, 2, 2).slopes(t, y, args, system.program.consts)
    direct = [np.array(rhs(t[i], y[:, i].copy(), *args[:, i])) for i in range(n)]
    assert_allclose(compiled.T, direct, rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize("name", ["math_functions", "global_buffer", "searchsorted", "int", "remainder"])
def test_the_vector_kernel_and_stan_solve_it(name):
    system = make_system(TRACEABLE[name], BATCH)
    exact = by_scipy(TRACEABLE[name], BATCH, 1, cuts=np.arange(0, 6, 0.5))
    solution = accurate(system, BATCH)
    assert solution.methods in ({"taylor": 3}, {"dop853": 3})
    assert_allclose(solution.y[..., 1], exact, rtol=1e-8)
    replayed = replay(system, BATCH, Solver("stan:rk45", tol=1e-10))
    assert_allclose(replayed.y[..., 1], exact, rtol=1e-5)


def test_tracing_leaves_the_users_objects_alone():
    make_system(global_buffer, BATCH)
    assert BUFFER.dtype == float
    assert global_buffer(0.0, [1.0, 1.0], 2.0, 3.0) is BUFFER


def test_subjects_that_differ_in_data_share_their_code():
    first, second = (make_system(forced(lambda t, b, c=c: c * b), BATCH).program for c in (2.5, 3.5))
    assert first.code == second.code
    assert list(first.consts) != list(second.consts)


def library_call(t, y, a, b):
    return [stats.norm.pdf(b) - a * y[0], -y[1]]


def linear_solve(t, y, a, b):
    return np.linalg.solve(np.array([[1, a], [0, b]]), -y)


def dictionary(t, y, a, b):
    return [{"2": 5.0}.get(f"{t // 1:.0f}", 0.0) - a * y[0], -y[1]]


@pytest.mark.parametrize("rhs", [library_call, linear_solve, dictionary])
def test_what_cannot_be_traced_names_its_line(rhs):
    system = make_system(rhs, BATCH)
    assert system.program is None and not system.located
    assert system.untraced.startswith(f"test_solver_tracing.py, line {rhs.__code__.co_firstlineno + 1}: ")


def test_what_cannot_be_traced_runs_as_python():
    solution = accurate(make_system(dictionary, BATCH), BATCH)
    assert solution.methods == {"scipy:LSODA": 3}
    assert_allclose(solution.y[..., 0], by_scipy(dictionary, BATCH, 0, cuts=[2, 3]), rtol=1e-6)


def swallows_the_refusal(t, y, a, b):
    try:
        rate = 5.0 * (hash(int(1000 * t)) == 2000)
    except Exception:
        rate = 0.0
    return [rate - a * y[0], -y[1]]


def asks_for_the_type(t, y, a, b):
    return -a * y if type(y) is np.ndarray else y


def differs_in_a_narrow_window(t, y, a, b):
    return asks_for_the_type(t, y, a, b) if 2 < t < 2.001 else -y


def differs_in_a_tiny_state(t, y, a, b):
    return [-1e7 * y[0], 1e-9 * asks_for_the_type(t, y, a, b)[1]]


def loops_until_converged(t, y, a, b):
    root = y[0]
    while abs(root * root - y[0]) > 1e-12:
        root = (root + y[0] / root) / 2
    return [-a * root, -y[1]]


@pytest.mark.parametrize(
    "rhs",
    [
        swallows_the_refusal,
        asks_for_the_type,
        differs_in_a_narrow_window,
        differs_in_a_tiny_state,
        loops_until_converged,
    ],
)
def test_a_trace_that_would_mislead_is_dropped(rhs):
    system = make_system(rhs, BATCH)
    assert system.program is None
    assert system.untraced
