"""Other libraries, each used in the fastest way that we know.

Each function takes a problem and the size of each state, and returns `run(y0, p, grid, tol)`. The
arrays have one row per solve, `grid` starts with t0, and the result is (solve, output, state).
"""

from functools import cache, partial

import numpy as np
from scipy.integrate import odeint, solve_ivp


def _row_by_row(one):
    return lambda y0, p, grid, tol: np.array(
        [one(*row, tol) for row in zip(y0, p.tolist(), grid, strict=True)]
    )


def scipy(method, problem, size):
    def slope(t, y, p):
        out = [0.0] * len(y)
        problem.rhs(y.tolist(), p, out)
        return out

    def one(y0, p, grid, tol):
        options = {"args": (p,), "rtol": tol, "atol": tol * size}
        if method == "odeint":
            return odeint(slope, y0, grid, tfirst=True, mxstep=100_000, **options)[1:]
        return solve_ivp(slope, grid[[0, -1]], y0, method, grid[1:], **options).y.T

    return _row_by_row(one)


def scikit_odes(problem, size):
    from scikits_odes_sundials.cvode import CVODE

    current = [None]

    def fill(t, y, out):
        problem.rhs(y.tolist(), current[0], out)

    @cache
    def solver(tol):
        return CVODE(fill, lmm_type="BDF", rtol=tol, atol=tol * size, max_steps=100_000, old_api=False)

    def one(y0, p, grid, tol):
        current[0] = p
        return solver(tol).solve(grid, y0).values.y[1:]

    return _row_by_row(one)


def numbalsoda(method, problem, size):
    import numba
    import numbalsoda

    rhs, integrate = numba.njit(problem.rhs, inline="always"), getattr(numbalsoda, method)
    callback = numba.cfunc(numbalsoda.lsoda_sig)(lambda t, y, out, p: rhs(y, p, out))

    @numba.njit
    def rows(address, y0, p, grid, rtol, atol):
        y = np.empty((len(y0), grid.shape[1] - 1, y0.shape[1]))
        for i in range(len(y0)):
            y[i] = integrate(address, y0[i], grid[i], p[i], rtol, atol, 100_000)[0][1:]
        return y

    # It takes one absolute tolerance for all states.
    return lambda y0, p, grid, tol: rows(callback.address, y0, p, grid, tol, tol * size.min())


def diffrax(method, problem, size):
    import diffrax
    import jax

    jax.config.update("jax_enable_x64", True)

    def slope(t, y, p):
        out = [0.0] * len(y)
        problem.rhs(y, p, out)
        return jax.numpy.stack(out)

    @jax.jit
    @partial(jax.vmap, in_axes=(0, 0, 0, None))
    def rows(y0, p, grid, tol):
        options = {"saveat": diffrax.SaveAt(ts=grid[1:]), "max_steps": 100_000, "throw": False}
        options["stepsize_controller"] = diffrax.PIDController(rtol=tol, atol=tol * size)
        solver = getattr(diffrax, method)()
        return diffrax.diffeqsolve(
            diffrax.ODETerm(slope), solver, grid[0], grid[-1], None, y0, p, **options
        ).ys

    return lambda *arguments: np.asarray(rows(*arguments))


def heyoka(lanes, problem, size):
    import heyoka

    n = len(problem.y0)
    states, slopes = heyoka.make_vars(*(f"y{i}" for i in range(n))), [0.0] * n
    problem.rhs(states, heyoka.par, slopes)

    @cache
    def integrator(tol):
        equations = list(zip(states, slopes, strict=True))
        return heyoka.taylor_adaptive_batch(equations, np.zeros((n, lanes)), tol=tol, fast_math=True)

    def run(y0, p, grid, tol):
        taylor, y = integrator(tol), np.empty((len(y0), grid.shape[1] - 1, n))
        state, pars = taylor.state, taylor.pars
        for first in range(0, len(y0), lanes):
            rows = slice(first, first + lanes)
            state[:], pars[:] = y0[rows].T, p[rows].T
            taylor.set_time(grid[first, 0])
            y[rows] = taylor.propagate_grid(np.ascontiguousarray(grid[rows].T))[-1][1:].transpose(2, 0, 1)
        return y

    return run


# name: (maker, solves to time at once)
NON_STIFF = {
    **{f"heyoka, batches of {lanes}": (partial(heyoka, lanes), 3200) for lanes in (4, 8, 16, 32)},
    "numbalsoda dop853": (partial(numbalsoda, "dop853"), 800),
    "diffrax Tsit5, jit and vmap": (partial(diffrax, "Tsit5"), 400),
    "diffrax Dopri8, jit and vmap": (partial(diffrax, "Dopri8"), 400),
    "SciPy `solve_ivp` DOP853": (partial(scipy, "DOP853"), 8),
}
STIFF = {
    "diffrax Kvaerno5, jit and vmap": (partial(diffrax, "Kvaerno5"), 8),
    "SciPy `solve_ivp` BDF": (partial(scipy, "BDF"), 4),
}
EITHER = {
    "numbalsoda lsoda": (partial(numbalsoda, "lsoda"), 200),
    "SciPy `odeint`": (partial(scipy, "odeint"), 16),
    "scikit-odes CVODE BDF": (scikit_odes, 16),
}
