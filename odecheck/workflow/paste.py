"""A solver setting as the line to put in a model."""

from odecheck.models.target import Target
from odecheck.solver import FIXED_STEP, Solver

_LINES = {
    "scipy:odeint": "odeint(rhs, y0, times, args=args, rtol={rtol}, atol={atol})",
    "scipy": 'solve_ivp(rhs, span, y0, method="{method}", t_eval=times, args=args, rtol={rtol}, atol={atol})',
    "stan": "ode_{method}_tol(rhs, y0, t0, ts, {rtol}, {atol}, 1000000, ...)",
    "cvode": 'CVODE(rhs, method="{method}", rtol={rtol}, atol={atol})',
    "odes": 'ode("cvode", rhs, rtol={rtol}, atol={atol})',
    "diffrax": "stepsize_controller=diffrax.PIDController(rtol={rtol}, atol={atol})",
    "jax": "odeint(rhs, y0, times, *args, rtol={rtol}, atol={atol})",
    "sunode": 'solve_ivp(..., solver_kwargs={{"reltol": {rtol}, "abstol": {atol}}})',
}


def paste_line(target: Target, solver: Solver) -> str | None:
    if target.kind == "stan" and target.extrapolates:
        return f'"{target.accuracy_name}": {solver.steps or solver.step_size}'
    library, _, method = solver.name.partition(":")
    if solver.name in FIXED_STEP or solver.rtol is None:
        if solver.steps:
            return f"n_steps = {solver.steps}  # of {solver.name}, between one output time and the next"
        return (
            f"{'dt0' if library == 'diffrax' else 'h'} = {solver.step_size:g}" if solver.step_size else None
        )
    numbers = {"rtol": f"{solver.rtol:g}", "atol": f"{solver.atol:g}"}
    if line := target.call_with(solver):
        return line
    line = _LINES.get(solver.name) or _LINES.get(library, "rtol={rtol}, atol={atol}")
    return line.format(
        method={"bdf": "BDF", "adams": "Adams"}[method] if library == "cvode" else method, **numbers
    )
