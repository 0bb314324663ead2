"""The setting of a solver: a name and its accuracy."""

import math
from dataclasses import KW_ONLY, asdict, dataclass
from numbers import Real
from typing import Any

from odecheck.errors import InputError, listing, suggestion

FIXED_STEP = ("euler", "midpoint", "rk4")

# (rtol, atol) where none is given: each library's own.
_REPLAYABLE: dict[str, tuple[float, float]] = {
    **{f"scipy:{m}": (1e-3, 1e-6) for m in ("RK23", "RK45", "DOP853", "Radau", "BDF", "LSODA")},
    "scipy:odeint": (1.49012e-8, 1.49012e-8),
    "stan:rk45": (1e-6, 1e-6),
    "stan:ckrk": (1e-6, 1e-6),
    "stan:bdf": (1e-10, 1e-10),
    "stan:adams": (1e-10, 1e-10),
    "cvode:bdf": (1e-5, 1e-6),
    "cvode:adams": (1e-5, 1e-6),
    "odes:bdf": (1e-6, 1e-12),
}
_DEFAULTS = _REPLAYABLE | {
    "jax:odeint": (1.4e-8, 1.4e-8),
    "pymc:ode": (1.49012e-8, 1.49012e-8),
    "sunode": (1e-10, 1e-10),
}
_NAMES = {name.lower(): name for name in (*FIXED_STEP, *_DEFAULTS, "other")}


def canonical_name(name: object) -> str:
    key = name.strip().lower() if isinstance(name, str) else ""
    if key in _NAMES:
        return _NAMES[key]
    if key.startswith("diffrax:") and key[8:].isalnum():
        return key
    same_method = [known for lower, known in _NAMES.items() if lower.endswith(f":{key}")]
    hint = f" Did you mean {' or '.join(same_method)}?" if same_method else suggestion(key, _NAMES.values())
    raise InputError(
        f"There is no solver named {name!r}.{hint} "
        f"Choose from {listing([*_NAMES.values(), 'diffrax:<method>'], limit=40)}."
    )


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
        fields: dict[str, Any] = {"name": canonical_name(self.name)}
        for field in ("tol", "rtol", "atol", "steps", "step_size", "max_steps"):
            fields[field] = _positive(field, getattr(self, field))
        name, tol = fields["name"], fields["tol"]
        adaptive = any(fields[f] is not None for f in ("tol", "rtol", "atol"))
        fixed = [f for f in ("steps", "step_size") if fields[f] is not None]
        if tol is not None and {fields["rtol"], fields["atol"]} - {None, tol}:
            raise InputError("Give either tol, or rtol and atol, not both.")
        if name in FIXED_STEP and (adaptive or len(fixed) != 1):
            raise InputError(
                f"{name} takes fixed steps and no tolerance: give one of --steps (between output times) "
                "and --step-size."
            )
        if fixed and (name in _DEFAULTS or adaptive or len(fixed) > 1):
            raise InputError(f"{name} takes either tolerances or one step setting: drop {fixed[0]}.")
        for field, default in zip(("rtol", "atol"), _DEFAULTS.get(name, (None, None)), strict=True):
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


def replayable(name: str) -> bool:
    return name in FIXED_STEP or name in _REPLAYABLE


def override(declared: Solver | None, given: Solver | str | None, **settings: Any) -> Solver | None:
    """The model's solver with the caller's options on top."""
    settings = {field: value for field, value in settings.items() if value is not None}
    if isinstance(given, Solver):
        declared = given
    elif given is not None and (declared is None or canonical_name(given) != declared.name):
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
