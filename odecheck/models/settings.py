"""Which solvers resemble a given one, and which settings are worth trying in its place."""

from odecheck.solver import FIXED_STEP, Solver

STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024)
TOLERANCES = (0.05, 0.02, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12)

# By the order and kind of the method.
_LIKE = {
    "scipy:RK23": ("heun", "midpoint", "ralston", "bosh3", "reversibleheun", "euler"),
    "scipy:DOP853": ("dopri8",),
    "scipy:BDF": ("kvaerno3", "kvaerno4", "kvaerno5", "kencarp3", "kencarp4", "kencarp5", "sil3"),
    "scipy:odeint": ("ode",),
    "cvode:bdf": ("sunode", "bdf", "impliciteuler"),
    "cvode:adams": ("adams",),
}
_LIKE_FIXED = {"euler": "euler", "impliciteuler": "euler", "other": "euler"}
_LIKE_FIXED |= dict.fromkeys(("heun", "midpoint", "ralston", "reversibleheun", "bosh3"), "midpoint")


def like(solver: Solver) -> Solver | None:
    """A solver that runs here and errs about as much as `solver`; None if its accuracy is not known."""
    method = solver.name.rpartition(":")[2].lower()
    if solver.steps or solver.step_size:
        name = solver.name if solver.name in FIXED_STEP else _LIKE_FIXED.get(method, "rk4")
        return Solver(name, steps=solver.steps, step_size=solver.step_size)
    if solver.rtol is None:
        return None
    name = next((name for name, methods in _LIKE.items() if method in methods), "scipy:RK45")
    return Solver(name, rtol=solver.rtol, atol=solver.atol)


def family(solver: Solver) -> list[Solver]:
    """The same method from loose to tight, with the given setting among them."""
    name = solver.name
    if solver.step_size:
        return [Solver(name, step_size=solver.step_size * 2.0**k) for k in range(3, -11, -1)]
    if solver.steps:
        counts = {*STEPS, solver.steps, *(solver.steps * 2**k for k in range(1, 5))}
        return [Solver(name, steps=steps) for steps in sorted(counts)]
    rtol, atol = solver.rtol or 1e-6, 1e-6 if solver.atol is None else solver.atol
    # An absolute tolerance is in the states' units, so its ratio to the relative one is kept.
    tolerances = sorted({*TOLERANCES, rtol}, reverse=True)
    pairs = [(tol, atol if tol == rtol else float(f"{tol * atol / rtol:.3g}")) for tol in tolerances]
    # For states so small that the absolute tolerance was what failed.
    pairs += [(1e-10, float(f"{pairs[-1][1] * factor:.3g}")) for factor in (1e-3, 1e-6, 1e-9) if atol]
    return [Solver(name, rtol=relative, atol=absolute) for relative, absolute in pairs]
