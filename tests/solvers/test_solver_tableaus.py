"""The Runge-Kutta methods: their orders, and the libraries whose steps they take."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solver_cases import LV_ARGS, LV_TIMES, LV_Y0, by_scipy, lotka_volterra, make_batch, make_system

from odecheck.solvers.replay import replay
from odecheck.solvers.setting import Solver

BATCH = make_batch(LV_Y0, LV_ARGS[:, None], LV_TIMES)
SYSTEM = make_system(lotka_volterra, BATCH)
ORDERS = {"heun": 2, "ralston": 2, "rk38": 4, "diffrax:impliciteuler": 1, "diffrax:bosh3": 3}
ORDERS |= {"diffrax:tsit5": 5, "diffrax:dopri5": 5, "diffrax:dopri8": 8}
ORDERS |= {f"diffrax:kvaerno{order}": order for order in (3, 4, 5)}


@pytest.mark.parametrize(("name", "order"), ORDERS.items())
def test_error_falls_at_the_methods_order(name, order):
    batch, steps = make_batch(LV_Y0, LV_ARGS[:, None], [4.0]), 4 if order > 5 else 32
    exact = by_scipy(lotka_volterra, batch, 0)
    errors = [
        np.abs(replay(SYSTEM, batch, Solver(name, steps=n)).y[..., 0] - exact).max()
        for n in (steps, 2 * steps)
    ]
    assert order - 0.4 < np.log2(errors[0] / errors[1]) < order + 1.4


def test_a_regular_grid_is_interpolated_linearly():
    y, states = LV_Y0, [LV_Y0]
    for _ in range(154):
        states.append(y := y + 0.13 * np.array(lotka_volterra(0, y, *LV_ARGS)))
    expected = [np.interp(LV_TIMES, 0.13 * np.arange(155), column) for column in np.transpose(states)]
    found = replay(SYSTEM, BATCH, Solver("euler", step_size=0.13, grid="regular")).y[..., 0]
    assert_allclose(found.T, expected, rtol=1e-9)


@pytest.fixture
def jax():
    jax = pytest.importorskip("jax")
    with jax.enable_x64():
        yield jax


def by_diffrax(jax, method, dt0, t1=20.0, max_steps=4096, **controls):
    diffrax = pytest.importorskip("diffrax")
    term = diffrax.ODETerm(lambda t, y, _: jax.numpy.stack(lotka_volterra(t, y, *LV_ARGS)))
    controller = diffrax.PIDController(**controls) if controls else diffrax.ConstantStepSize()
    options = {
        "saveat": diffrax.SaveAt(ts=LV_TIMES),
        "stepsize_controller": controller,
        "max_steps": max_steps,
    }
    return diffrax.diffeqsolve(term, getattr(diffrax, method)(), 0.0, t1, dt0, LV_Y0, **options)


@pytest.mark.parametrize("method", ["Tsit5", "Dopri8", "Heun"])
def test_diffrax_and_its_step_limit(jax, method):
    found = by_diffrax(jax, method, 0.1, rtol=1e-3, atol=1e-4)
    solver, steps = (
        Solver(f"diffrax:{method}", rtol=1e-3, atol=1e-4, first_step=0.1),
        int(found.stats["num_steps"]),
    )
    assert_allclose(replay(SYSTEM, BATCH, solver, limit=steps).y[..., 0], found.ys, rtol=1e-7)
    assert replay(SYSTEM, BATCH, solver, limit=steps - 1).failed.all()


def test_diffrax_with_its_options(jax):
    found = by_diffrax(jax, "Dopri5", 0.5, 25.0, rtol=1e-3, atol=1e-4, pcoeff=0.3, icoeff=0.4, dtmax=1.5)
    options = {"first_step": 0.5, "t_end": 25, "pid": (0.3, 0.4, 0), "max_step": 1.5}
    solver = Solver("diffrax:dopri5", rtol=1e-3, atol=1e-4, **options)
    assert_allclose(replay(SYSTEM, BATCH, solver).y[..., 0], found.ys, rtol=1e-7)


def test_diffrax_at_a_step_that_misses_the_outputs(jax):
    found = replay(SYSTEM, BATCH, Solver("diffrax:bosh3", step_size=0.37)).y[..., 0]
    assert_allclose(found, by_diffrax(jax, "Bosh3", 0.37).ys, rtol=1e-10)


def test_jaxs_odeint(jax):
    from jax.experimental.ode import odeint

    def rhs(y, t):
        return jax.numpy.stack(lotka_volterra(t, y, *LV_ARGS))

    expected = odeint(rhs, LV_Y0, np.r_[0, LV_TIMES], rtol=1e-3, atol=1e-4)[1:]
    assert_allclose(
        replay(SYSTEM, BATCH, Solver("jax:odeint", rtol=1e-3, atol=1e-4)).y[..., 0], expected, rtol=1e-9
    )
