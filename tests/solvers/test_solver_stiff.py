"""The stiff method in lanes, and states that a switch holds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special
from solver_cases import accurate, by_scipy, infused, make_batch, make_system, robertson, scatter

from odecheck.solvers import tuning
from odecheck.solvers.compiled.lanes import Control
from odecheck.solvers.compiled.rodas import rodas, suits
from odecheck.solvers.timeline import integrate
from odecheck.solvers.trace.derivatives import jacobian


def hires(t, y, k):
    bound = k * y[5] * y[7]
    return [
        -1.71 * y[0] + 0.43 * y[1] + 8.32 * y[2] + 0.0007,
        1.71 * y[0] - 8.75 * y[1],
        -10.03 * y[2] + 0.43 * y[3] + 0.035 * y[4],
        8.32 * y[1] + 1.71 * y[2] - 1.12 * y[3],
        -1.745 * y[4] + 0.43 * y[5] + 0.43 * y[6],
        -bound + 0.69 * y[3] + 1.71 * y[4] - 0.43 * y[5] + 0.69 * y[6],
        bound - 1.81 * y[6],
        -bound + 1.81 * y[6],
    ]


def oregonator(t, y, s):
    return [
        s * (y[1] + y[0] * (1 - 8.375e-6 * y[0] - y[1])),
        (y[2] - (1 + y[0]) * y[1]) / s,
        0.161 * (y[0] - y[2]),
    ]


def ring(t, y, k):
    return k * (np.roll(y, 1) - 2 * y + np.roll(y, -1)) - y * y


PROBLEMS = {
    "Robertson": (robertson, [1, 0, 0], [0.04, 3e7, 1e4], [0.4, 40, 4e4]),
    "HIRES": (hires, [1, 0, 0, 0, 0, 0, 0, 0.0057], [280], [5, 321.8122]),
    "van der Pol": (lambda t, y, mu: [y[1], mu * ((1 - y[0] ** 2) * y[1] - y[0])], [2, 0], [1e4], [0.5, 1.0]),
    "Oregonator": (oregonator, [1, 2, 3], [77.27], [10, 30]),
    "a ring of 20": (ring, np.arange(1.0, 21), [1e3], [0.01, 2.0]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_standard_problems_against_scipy(name):
    rhs, y0, args, times = PROBLEMS[name]
    batch = make_batch(y0, scatter(args, 3), times)
    solution = accurate(make_system(rhs, batch), batch, "rodas5p")
    assert solution.methods == {"rodas5p": 3}
    assert_allclose(solution.y[..., 0], by_scipy(rhs, batch, 0, method="LSODA", atol=1e-16), rtol=2e-7)


def test_the_order_is_five_with_a_time_dependent_slope():
    batch = make_batch([1.0], [[1.0]], [2.0])
    system = make_system(lambda t, y, k: k * np.cos(t) * y, batch)
    steps = [lambda b, h=h: rodas(b, system.program, Control(1.0, np.ones(1), h, 1000)) for h in (0.1, 0.05)]
    errors = [abs(integrate(batch, step, "", None).y.item() - np.exp(np.sin(2))) for step in steps]
    assert 4.6 < np.log2(errors[0] / errors[1]) < 5.6


def test_doses_infusions_and_switches():
    def rhs(t, y, k):
        return [(3.0 if 4 < t < 4.001 else 0.0) - k * y[0], 1e6 * (y[0] - y[1])]

    times, k = np.array([1.5, 3.0, 5.0]), np.array([0.3, 0.5])
    batch = make_batch([0, 0], [k], times, events=[("dose", 0, 1.0, 2.0, 0.75), ("dose", 0, 2.0, 1.0, 0.0)])
    solution, t = accurate(make_system(rhs, batch), batch), times[:, None]
    exact = infused(t, k, 1, 1.75, 2 / 0.75) + infused(t, k, 4, 4.001, 3) + (t > 2) * np.exp(-k * (t - 2))
    assert solution.methods == {"rodas5p": 2}
    assert_allclose(solution.y[:, 0], exact, rtol=1e-8)


def test_a_draw_does_not_depend_on_its_neighbours():
    batch = make_batch([1, 0, 0], scatter([0.04, 3e7, 1e4], 19), [40.0])
    system = make_system(robertson, batch)
    reference = tuning.tune(system, batch, "auto")
    alone = reference.solve(system, batch.take(slice(17, 18)), 1e-8).y
    assert_array_equal(alone, reference.solve(system, batch, 1e-8).y[..., 17:18])


def test_the_jacobian_against_differences():
    def rhs(t, y, k):
        a, b = y
        smooth = np.tanh(a * t) + np.log1p(b) * np.sqrt(a) + np.arctan2(a, b) + special.erf(b) + np.tan(a / 3)
        return [
            smooth + a**k / (1 + b**a),
            np.where(a > b, np.exp(-a), np.sin(b * t)) + max(a, b) * abs(a - 2),
        ]

    batch = make_batch([1, 1], [[2.5]], [1.0])
    program = make_system(rhs, batch).program
    found, points = jacobian(program, 2), np.random.default_rng(0).uniform(0.2, 1.5, (4, 20))
    nudged = [
        program(points + 1e-6 * e[:, None], (20,)) - program(points - 1e-6 * e[:, None], (20,))
        for e in np.eye(4)
    ]
    expected = [nudged[state + 1][row] for row, state in found.pattern] + list(nudged[0])
    assert_allclose(found.program(points, (20,)), np.array(expected) / 2e-6, rtol=1e-6, atol=1e-8)


def test_a_large_dense_system_goes_to_cvode():
    matrix = np.random.default_rng(0).uniform(size=(40, 40)) - np.diag(np.geomspace(30, 1e7, 40))
    batch = make_batch(np.ones(40), [[1.0]], [1.0])
    system = make_system(lambda t, y, k: k * (matrix @ y) + 1, batch)
    assert not suits(system.program, 40)
    assert set(accurate(system, batch).methods) == {"cvode:bdf"}


HELD = {
    "branch": lambda t, y, k: [np.exp(-t) - (k if y[0] > 0 else 0.0)],
    "product": lambda t, y, k: [np.exp(-t) - k * (0 < y[0])],  # noqa: SIM300
    "where": lambda t, y, k: np.where(y <= 0, np.exp(-t), np.exp(-t) - k),
}


@pytest.mark.parametrize("name", HELD)
def test_zero_order_elimination_rests_at_zero(name):
    times, k = np.array([1.0, 2.0, 6.0, 9.0]), np.array([0.25, 0.3, 0.4])
    batch = make_batch([0.0], [k], times)
    y = accurate(make_system(HELD[name], batch), batch).y[:, 0]
    assert_allclose(y, np.maximum(-np.expm1(-times[:, None]) - k * times[:, None], 0), atol=1e-7)
    assert (y >= 0).all()


def test_a_thermostat_holds_its_level_until_it_no_longer_can():
    def rhs(t, y, k):
        power = 8.0 if y[0] < 20 else 0.0
        return [power - k * (y[0] - (10 if t < 5 else 0)), power]

    batch = make_batch([20.0, 0.0], [[0.5]], [4.0, 7.0])
    y = accurate(make_system(rhs, batch), batch).y[..., 0]
    assert_allclose(y, [[20, 20], [16 + 4 * np.exp(-1), 25 + 16]], rtol=1e-7)
