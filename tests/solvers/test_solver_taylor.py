"""The Taylor method. Its check would hide a wrong series behind tiny steps, so steps are counted too."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from solver_cases import accurate, by_scipy, infused, make_batch, make_system, scatter

from odecheck.solvers import tuning
from odecheck.solvers.reference import Reference

# Each is of a state that stays within (0.2, 0.8), of time, and of a parameter.
TERMS = {
    "products": lambda x, t, p: [x * x * t, x**3 - p * x, -x / (p + x * t), 1 / x],
    "powers": lambda x, t, p: [x**p, p**x, x**t, (x - 2) ** 5],
    "roots": lambda x, t, p: [np.sqrt(x), np.cbrt(x - 2), x**-0.5],
    "exponentials": lambda x, t, p: [np.exp(-p * x), np.expm1(x), np.log(x), np.log1p(x * t)],
    "circular": lambda x, t, p: [np.sin(p * t + x), np.tan(x), np.arctan(x), np.arctan2(x, p + t)],
    "inverses": lambda x, t, p: [np.arcsin(x), np.arccos(x), np.arcsinh(x)],
    "hyperbolic": lambda x, t, p: [np.sinh(x), np.tanh(x), special.erf(x), special.erfc(p * x)],
    "switches": lambda x, t, p: [
        x * abs(t - 1),
        x * (t % 1.5),
        x * min(t, 2.5),
        x * x if t > 2 else np.exp(x),
    ],
    "look-ups": lambda x, t, p: [x * np.interp(t, [0, 1, 2, 5], [1, 3, 0, 2]), x * np.floor(t), max(t, 1.5)],
}


@pytest.mark.parametrize("name", TERMS)
def test_the_series_of_each_function(name):
    def rhs(t, y, p):
        return [0.3 * np.cos(t), *TERMS[name](y[0], t, p)]

    batch = make_batch([0.5, *np.ones(len(TERMS[name](0.5, 1.0, 1.0)))], scatter([1.7], 3), [1.3, 4.0])
    solution = Reference("taylor").solve(make_system(rhs, batch), batch, 1e-11)
    assert_allclose(solution.y[..., 1], by_scipy(rhs, batch, 1, np.arange(0, 4, 0.5)), rtol=1e-9, atol=1e-9)
    assert solution.methods == {"taylor": 3} and solution.work.max() < 12 * 40


# The right-hand side, and the solution from 1. At the start, each has a series that says too little.
MISLEADING = {
    "every fifth term": (lambda t, y, k: -k * t**4 * y, lambda t, k: np.exp(-k * t**5 / 5)),
    "no term at all": (lambda t, y, k: k * (t**4) ** 4 / y, lambda t, k: np.sqrt(1 + 2 * k * t**17 / 17)),
    "a base of zero": (lambda t, y, k: -(t**k) * y, lambda t, k: np.exp(-(t ** (k + 1)) / (k + 1))),
    "a base of zero, later": (
        lambda t, y, k: [(t - 1) ** k if t > 1 else 0.0],
        lambda t, k: 1 + np.maximum(t - 1, 0) ** (k + 1) / (k + 1),
    ),
    "a root of zero": (lambda t, y, k: [k * np.sqrt(t)], lambda t, k: 1 + k * t**1.5 / 1.5),
}


@pytest.mark.parametrize("name", MISLEADING)
def test_a_series_that_misleads(name):
    rhs, exact = MISLEADING[name]
    batch = make_batch([1.0], [[0.4, 1.0, 2.0, 2.4]], [0.5, 1.5])
    solution = Reference().solve(make_system(rhs, batch), batch, 1e-10)
    assert_allclose(solution.y[:, 0], exact(batch.times, batch.args), rtol=1e-8)
    assert solution.methods == {"taylor": 4}


# Of the distance from the centre in widths, with the area under each.
PULSES = {
    "Gaussian": (lambda z: np.exp(-z * z), math.sqrt(math.pi)),
    "power of a number": (lambda z: 10.0 ** (-z * z), math.sqrt(math.pi / math.log(10))),
    "two steps": (lambda z: np.tanh(z + 1) - np.tanh(z - 1), 4),
    "two error functions": (lambda z: special.erf(z + 1) - special.erf(z - 1), 4),
    "rational": (lambda z: 1 / (1 + (z**4) ** 2), math.pi / 4 / math.sin(math.pi / 8)),
    "negative power": (lambda z: (1 + z * z) ** -6.0, 63 * math.pi / 256),
}


@pytest.mark.parametrize("name", PULSES)
def test_a_narrow_pulse_that_a_state_sets_off(name):
    """Nothing tells where it is, and it lasts for a millionth of the span."""
    shape, area = PULSES[name]

    def rhs(t, y, k):
        return [k * y[0], k * y[0] * shape((y[0] - 5) / 1e-5) / 1e-5]

    batch = make_batch([1.0, 1.0], scatter([1.0], 20), [3.0])
    solution = accurate(make_system(rhs, batch), batch, tolerance=1e-8)
    assert_allclose(solution.y[0, 1], 1 + area, rtol=1e-5)


def test_pulses_written_as_a_high_power():
    batch = make_batch([0.0], scatter([1.0], 5, 0.01), [40 * np.pi])
    system = make_system(lambda t, y, k: [k * np.sin(t) ** 2000], batch)
    solution = Reference().solve(system, batch, 1e-9)
    assert_allclose(solution.y[0, 0], 40 * batch.args[0] * special.beta(0.5, 1000.5), rtol=1e-6)
    assert solution.methods == {"taylor": 5} and solution.work.max() < 12 * 40 * 50


def test_infusions_and_doses():
    events = [("dose", 0, 1.0, 6.0, 2.0), ("dose", 0, 4.0, 5.0, 0.0)]
    batch = make_batch([0.0], scatter([0.7], 3), [2.0, 3.5, 6.0], events=events)
    solution = accurate(make_system(lambda t, y, k: -np.exp(np.log(k) + 0 * t) * y, batch), batch)
    t, k = batch.times, batch.args
    assert_allclose(solution.y[:, 0], infused(t, k, 1, 3, 3) + 5 * np.exp(-k * (t - 4)) * (t > 4), rtol=1e-9)
    assert solution.methods == {"taylor": 3} and solution.work.max() < 12 * 20


def test_a_draw_does_not_depend_on_its_neighbours():
    def rhs(t, y, lag, n):
        return [np.exp(-t) * (t > lag) - y[0] ** n / (1 + y[0] ** n)]

    batch = make_batch([1.0], scatter([1.0, 2.5], 37, 0.4), [0.7, 2.0, 5.0])
    system, order = make_system(rhs, batch), np.random.default_rng(0).permutation(37)[:20]
    whole, part = (Reference("taylor").solve(system, each, 1e-7) for each in (batch, batch.take(order)))
    assert_array_equal(whole.y[..., order], part.y)
    assert whole.methods == {"taylor": 37}


@pytest.mark.parametrize(("steepness", "method"), [(6, "taylor"), (600, "dop853")])
def test_a_logistic_switch_takes_few_steps_even_if_it_overflows(steepness, method):
    batch = make_batch([1.0], scatter([0.1], 4), [20.0, 100.0])
    system = make_system(lambda t, y, k: -k * y / (1 + np.exp(steepness * (t - 30))), batch)
    reference = tuning.tune(system, batch, "auto")
    solution = reference.solve(system, batch, 1e-9)
    assert_allclose(solution.y[:, 0], np.exp(-batch.args * [[20], [30]]), rtol=1e-7)
    assert reference.first(system) == method and solution.work.max() < 12 * 100


@pytest.mark.parametrize(
    "rhs",
    [
        lambda t, y, k: -k * np.minimum(y, 0.5),
        lambda t, y, k: -k * y * (np.sin(t) > 0.5),
        lambda t, y, k: -k * y * special.gamma(1 + t),
        lambda t, y, k: [-k * sum((i * y[0]) * (y[0] / i) for i in range(1, 40)) * 1e-2],
    ],
    ids=["a switch on a state", "a switch that must be searched for", "no series", "too many products"],
)
def test_other_systems_go_to_dop853(rhs):
    batch = make_batch([1.0], scatter([0.5], 3), [2.0])
    assert accurate(make_system(rhs, batch), batch, "taylor").methods == {"dop853": 3}
