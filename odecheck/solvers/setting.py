"""The setting of a solver: a name and its accuracy."""

import math
from dataclasses import KW_ONLY, asdict, dataclass
from numbers import Real
from typing import Any

from odecheck.errors import InputError
from odecheck.solvers import catalogue

STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024)
TOLERANCES = (0.05, 0.02, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12)


@dataclass(frozen=True)
class Solver:
    """The solver that a fit was sampled with.

    Parameters
    ----------
    name
        Such as ``"stan:bdf"``, ``"scipy:RK45"``, ``"rk4"`` or ``"diffrax:tsit5"``.
    tol
        Sets `rtol` and `atol` together.
    rtol, atol
        Tolerances of an adaptive solver. Left out, they are its library's defaults.
    steps
        For a fixed-step solver, the number of equal steps between output times.
    step_size
        For a fixed-step solver, the step; the last before each output is shortened.
    max_steps
        The step limit that the solver ran under.
    """

    name: str
    _: KW_ONLY
    tol: float | None = None
    rtol: float | None = None
    atol: float | None = None
    steps: int | None = None
    step_size: float | None = None
    max_steps: int | None = None

    def __post_init__(self) -> None:
        row = catalogue.row(self.name)
        fields: dict[str, Any] = {"name": row.name}
        for field in ("tol", "rtol", "atol", "steps", "step_size", "max_steps"):
            fields[field] = _positive(field, getattr(self, field))
        name, tol = fields["name"], fields["tol"]
        adaptive = any(fields[f] is not None for f in ("tol", "rtol", "atol"))
        fixed = [f for f in ("steps", "step_size") if fields[f] is not None]
        if tol is not None and {fields["rtol"], fields["atol"]} - {None, tol}:
            raise InputError("Give either tol, or rtol and atol, not both.")
        if row.tableau and (adaptive or len(fixed) != 1):
            raise InputError(
                f"{name} takes fixed steps and no tolerance: give one of --steps (between output times) "
                "and --step-size."
            )
        if fixed and (row.defaults or adaptive or len(fixed) > 1):
            raise InputError(f"{name} takes either tolerances or one step setting: drop {fixed[0]}.")
        for field, default in zip(("rtol", "atol"), row.defaults or (None, None), strict=True):
            if fields[field] is None:
                fields[field] = default if tol is None else tol
        if (fields["rtol"] is None) != (fields["atol"] is None):
            raise InputError(f"{name} has no default tolerances: give both --rtol and --atol, or --tol.")
        fields["tol"] = fields["rtol"] if fields["rtol"] == fields["atol"] else None
        for field, value in fields.items():
            object.__setattr__(self, field, value)

    def __str__(self) -> str:
        shown = ("tol",) if self.tol else ("rtol", "atol", "steps", "step_size")
        settings = [f"{f}={getattr(self, f):g}" for f in shown if getattr(self, f) is not None]
        return f"{self.name}({', '.join(settings)})" if settings else self.name


def _positive(field: str, value: Any) -> float | int | None:
    if value is None:
        return None
    if getattr(value, "size", None) == 1:
        value = value.item()
    whole = field in ("steps", "max_steps")
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    allowed = 0 < number < math.inf or (field == "atol" and number == 0)
    if not allowed or (whole and not number.is_integer()):
        kind = "whole number" if whole else "number"
        raise InputError(f"The solver's {field} must be one positive {kind}, not {value!r}.")
    return int(number) if whole else number


def override(declared: Solver | None, given: Solver | str | None, **settings: Any) -> Solver | None:
    """The model's solver with the caller's options on top."""
    settings = {field: value for field, value in settings.items() if value is not None}
    if isinstance(given, Solver):
        declared = given
    elif given is not None and (declared is None or catalogue.row(given).name != declared.name):
        return Solver(given, **settings)
    if declared is None:
        if settings:
            flag = "--" + next(iter(settings)).replace("_", "-")
            raise InputError(f"{flag} needs a solver to apply to. Name it with --solver.")
        return None
    kept: dict[str, Any] = asdict(declared) | {"tol": None}
    if "tol" in settings:
        kept |= {"rtol": None, "atol": None}
    if settings.keys() & {"steps", "step_size"}:
        kept |= {"steps": None, "step_size": None}
    return Solver(**(kept | settings))


def like(solver: Solver) -> Solver | None:
    """A solver that runs here and errs about as much as `solver`; None if its accuracy is not known."""
    row = catalogue.row(solver.name)
    if solver.steps or solver.step_size:
        return Solver(row.like_fixed, steps=solver.steps, step_size=solver.step_size)
    return None if solver.rtol is None else Solver(row.like, rtol=solver.rtol, atol=solver.atol)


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


def line_to_paste(solver: Solver) -> str | None:
    row = catalogue.row(solver.name)
    if solver.steps:
        return f"n_steps = {solver.steps}  # of {solver.name}, between one output time and the next"
    if solver.step_size:
        return f"{row.step_name} = {solver.step_size:g}"
    return None if solver.rtol is None else row.line.format(rtol=f"{solver.rtol:g}", atol=f"{solver.atol:g}")


def named(solver: Solver, accuracy: str) -> str:
    """A setting of a model's own solver goes by the name of its `accuracy`."""
    if solver.name != "other":
        return str(solver)
    value = solver.steps or solver.step_size or solver.rtol
    return f"{accuracy} = {value:g}" if value else "a better accuracy"
