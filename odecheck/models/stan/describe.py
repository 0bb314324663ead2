"""What a program's calls say of the solver that a fit used."""

from typing import Any

from odecheck.models.stan.calls import Call
from odecheck.models.stan.program import Program
from odecheck.solver import Solver

_CONTROLS = {"newton": ("step", "ftol"), "powell": ("rtol", "ftol"), "adjoint": ("rtol",)}


def describe(program: Program, call: Call) -> dict[str, Any]:
    """A call with the values of its tolerances, or None for those that the data does not fix."""
    texts = dict(zip(_CONTROLS.get(call.form.method, ("rtol", "atol")), call.controls, strict=False))
    values = {name: program.value(text) for name, text in texts.items()}
    shown = ", ".join(f"{n}={texts[n] if value is None else f'{value:g}'}" for n, value in values.items())
    name = call.name
    return {"function": name.text, "place": name.place, **values, "text": f"{name.text}({shown})"}


def main_call(calls: list[Call]) -> Call:
    """The one that advice is about."""
    return next((call for call in calls if call.is_ode), calls[0])


def solver_of(program: Program, call: Call) -> Solver:
    found = describe(program, call)
    rtol = found["ftol" if call.form.method == "newton" else "rtol"] or 1e-6
    name = f"stan:{call.form.method}" if call.form.kind in ("ode", "old_ode") else "other"
    return Solver(name, rtol=rtol, atol=found.get("atol") or rtol)


def call_with(call: Call, solver: Solver) -> str:
    controls, method = list(call.controls), call.form.method
    controls[0] = f"{solver.atol if method == 'newton' else solver.rtol:g}"
    if method == "adjoint":
        controls[1] = f"rep_vector({solver.atol:g}, size({call.before[1]}))"
    elif len(controls) > 1 and method != "powell":
        controls[1] = f"{solver.atol:g}"
    return call.text(controls)
