"""Drop warm-up that a file does not mark, and thin."""

from dataclasses import replace
from numbers import Integral

from odecheck.errors import InputError
from odecheck.fits.fit import Fit


def trimmed(fit: Fit, warmup: int | None, thin: int | None) -> Fit:
    for flag, value, least in (("--warmup", warmup, 0), ("--thin", thin, 1)):
        if value is not None and (not isinstance(value, Integral) or value < least):
            raise InputError(f"{flag} must be a whole number from {least}, not {value!r}.")
    first, step, length = int(warmup or 0), int(thin or 1), fit.shape[1]
    if (first, step) == (0, 1):
        return fit
    asked = " and ".join([f"--warmup {first}"] * (first > 0) + [f"--thin {step}"] * (step > 1))
    left = len(range(first, length, step))
    if left < 2:
        raise InputError(
            f"{fit.label} has {length} draws in each chain, and {asked} would leave {left}. Drop fewer."
        )
    kept = slice(first, None, step)
    groups = {name: fit.groups[name].isel(draw=kept) for name in fit.drawn_groups()}
    note = f"With {asked}, {left} of the {length} draws of each chain are used."
    return replace(fit, groups=fit.groups | groups, warnings=[*fit.warnings, note], netcdf=None)
