"""The setting of a solver: a name and its accuracy."""

import math
from dataclasses import KW_ONLY, asdict, dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from odecheck.arrays import Array
from odecheck.errors import InputError, listing
from odecheck.solvers import catalogue

STEPS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512, 1024)
TOLERANCES = (0.05, 0.02, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10, 1e-12)
GRIDS = ("equal", "regular")
OPTIONS = ("max_step", "first_step", "t_end", "pid")  # that only some libraries have
_OF_CONTROLLER = ("max_step", "pid")
_ONE_ATOL = ("stan:", "pymc:", "scipy:dopri5")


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
        Tolerances of an adaptive solver. Left out, they are its library's defaults. `atol` may be
        a list with a number for each state.
    steps
        For a fixed-step solver, the number of equal steps between output times.
    step_size
        For a fixed-step solver, the step; the last before each output is shortened.
    max_steps
        The step limit that the solver ran under, as its library counts steps.
    max_step, first_step
        The longest step of an adaptive solver, and its first (``dt0`` in diffrax).
    t_end
        Where the span of the solve ended, if that was after the last output time.
    restarts
        Whether the solver was called afresh for each output time.
    pid
        ``(pcoeff, icoeff, dcoeff)`` of diffrax's controller.
    grid
        With `step_size`: ``"equal"`` for as many equal steps between outputs as keep within it, or
        ``"regular"`` for one grid of whole steps from which the outputs are interpolated.
    """

    name: str
    _: KW_ONLY
    tol: float | None = None
    rtol: float | None = None
    atol: Any = None  # a number, or a tuple of them
    steps: int | None = None
    step_size: float | None = None
    max_steps: int | None = None
    max_step: float | None = None
    first_step: float | None = None
    t_end: float | None = None
    restarts: bool | None = None
    pid: tuple[float, ...] | None = None
    grid: str | None = None

    def __post_init__(self) -> None:
        row = catalogue.row(self.name)
        fields: dict[str, Any] = {"name": row.name, "restarts": True if self.restarts else None}
        for field in ("tol", "rtol", "atol", "steps", "step_size", "max_steps", *OPTIONS):
            fields[field] = _numbers(field, getattr(self, field))
        name, tol = fields["name"], fields["tol"]
        adaptive = any(fields[f] is not None for f in ("tol", "rtol", "atol"))
        fixed = [f for f in ("steps", "step_size") if fields[f] is not None]
        if tol is not None and {fields["rtol"], fields["atol"]} - {None, tol}:
            raise InputError("Give either tol, or rtol and atol, not both.")
        if row.engine == "tableau" and (adaptive or len(fixed) != 1):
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
        self._check_options(row)

    def _check_options(self, row: catalogue.Row) -> None:
        allowed = [
            field for field in OPTIONS if field in row.options and (field == "t_end" or not self.fixed)
        ]
        for field in OPTIONS:
            if getattr(self, field) is not None and field not in allowed:
                others = f" It has {listing(allowed)}." if allowed else ""
                raise InputError(f"{self.name} has no {field} to set here: drop it.{others}")
        if self.grid is not None and (self.grid not in GRIDS or not self.step_size):
            raise InputError(f"The solver's grid is one of {listing(GRIDS)}, and goes with a step_size.")
        if isinstance(self.atol, tuple) and self.name.startswith(_ONE_ATOL):
            raise InputError(f"{self.name} takes one atol for all states, not a list.")

    @property
    def fixed(self) -> bool:
        """Whether it takes fixed steps."""
        return bool(self.steps or self.step_size)

    def end_of(self, stretch: Array, last_output: Array) -> Array:
        """Where a solve that must reach the end of a `stretch` was told to stop."""
        if self.t_end is None:
            return stretch
        return np.where(stretch == last_output, np.maximum(stretch, self.t_end), stretch)

    def __str__(self) -> str:
        hidden = ("name", "max_steps", *(("rtol", "atol") if self.tol else ()))
        given = {f: value for f, value in vars(self).items() if f not in hidden and value is not None}
        settings = ", ".join(f"{field}={_text(value)}" for field, value in given.items())
        return f"{self.name}({settings})" if settings else self.name


def _text(value: Any) -> str:
    if isinstance(value, tuple):
        return f"[{', '.join(map(_text, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _numbers(field: str, value: Any) -> Any:
    if value is None:
        return None
    if getattr(value, "size", None) == 1:
        value = value.item()
    several = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    if field == "pid" and not (several and len(value) == 3):
        raise InputError(f"The solver's pid must be (pcoeff, icoeff, dcoeff), not {value!r}.")
    if several and len(value) and field in ("atol", "pid"):
        numbers = tuple(_number(field, getattr(item, "tolist", lambda item=item: item)()) for item in value)
        return numbers if len(numbers) > 1 else numbers[0]
    return None if field == "max_step" and np.array_equal(value, math.inf) else _number(field, value)


def _number(field: str, value: Any) -> float | int:
    whole = field in ("steps", "max_steps")
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    allowed = number > 0 or field == "t_end" or (field in ("atol", "pid") and number == 0)
    if not (allowed and math.isfinite(number)) or (whole and not number.is_integer()):
        kind = "number" if field == "t_end" else "positive whole number" if whole else "positive number"
        raise InputError(f"The solver's {field} must be one {kind}, not {value!r}.")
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
    if "steps" in settings:
        kept |= {"grid": None}
    return Solver(**(kept | settings))


def like(solver: Solver) -> Solver | None:
    """A solver that runs here and errs about as much as `solver`; None if its accuracy is not known."""
    row = catalogue.row(solver.name)
    if solver.fixed:
        return Solver(row.like_fixed, steps=solver.steps, step_size=solver.step_size, grid=solver.grid)
    if solver.rtol is None:
        return None
    shared = {field: getattr(solver, field) for field in OPTIONS if field in catalogue.row(row.like).options}
    return Solver(row.like, rtol=solver.rtol, atol=solver.atol, restarts=solver.restarts, **shared)


def family(solver: Solver) -> list[Solver]:
    """The same method and options from loose to tight, with the given setting among them."""
    if solver.step_size:
        return [replace(solver, step_size=solver.step_size * 2.0**k) for k in range(3, -11, -1)]
    if solver.steps:
        counts = {*STEPS, solver.steps, *(solver.steps * 2**k for k in range(1, 5))}
        return [replace(solver, steps=steps) for steps in sorted(counts)]
    if catalogue.row(solver.name).line is None:
        return [solver]
    rtol, atol = solver.rtol or 1e-6, 1e-6 if solver.atol is None else solver.atol
    # A step limit that was lowered for one tolerance is no part of another.
    lowered = (solver.max_steps or math.inf) < (catalogue.row(solver.name).step_limit or 0)

    def at(relative: float, factor: float) -> Solver:
        if relative == solver.rtol and factor == 1:
            return solver
        absolute = [float(f"{each * factor:.3g}") for each in np.atleast_1d(atol)]
        limit = None if lowered else solver.max_steps
        return replace(solver, tol=None, rtol=relative, atol=absolute, max_steps=limit)

    # An absolute tolerance is in the states' units, so its ratio to the relative one is kept.
    tolerances = sorted({*TOLERANCES, rtol}, reverse=True)
    # For states so small that the absolute tolerance was what failed.
    smaller = [at(1e-10, tolerances[-1] / rtol * factor) for factor in (1e-3, 1e-6, 1e-9) if np.any(atol)]
    return [at(tolerance, tolerance / rtol) for tolerance in tolerances] + smaller


def line_to_paste(solver: Solver) -> str | None:
    row = catalogue.row(solver.name)
    if solver.steps:
        return f"n_steps = {solver.steps}  # of {solver.name}, between one output time and the next"
    if solver.step_size:
        return f"{row.step_name} = {solver.step_size:g}"
    if solver.rtol is None or row.line is None:
        return None
    parts = {"inner": "", "options": ""}
    for field, form in row.options.items():
        if (value := getattr(solver, field)) is not None:
            texts = map(_text, value if isinstance(value, tuple) else [value])
            parts["inner" if field in _OF_CONTROLLER else "options"] += form.format(*texts)
    limit = solver.max_steps or row.step_limit
    return row.line.format(rtol=_text(solver.rtol), atol=_text(solver.atol), max_steps=limit, **parts)


def named(solver: Solver, accuracy: str) -> str:
    """A setting of a model's own solver goes by the name of its `accuracy`."""
    if solver.name != "other":
        return str(solver)
    value = solver.steps or solver.step_size or solver.rtol
    return f"{accuracy} = {value:g}" if value else "a better accuracy"
