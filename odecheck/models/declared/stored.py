"""Match the solution that a fit saved to the outputs of the declared ODEs."""

from itertools import permutations

import numpy as np

from odecheck.arrays import Array
from odecheck.errors import InputError, listing, suggestion
from odecheck.fits.fit import Fit
from odecheck.models.quantities import Stored


def _readings(shape: tuple[int, ...], wanted: list[Array]) -> list[Array]:
    """Ways to read an array of `shape` as the ODEs' (time, state) outputs, one after another."""
    entries = np.arange(int(np.prod(shape))).reshape(shape).squeeze()
    times, states = sum(len(w) for w in wanted), wanted[0].shape[1]
    forms = {tuple(n for n in (times, states) if n != 1)}
    if len({w.shape for w in wanted}) == 1:
        forms.add(tuple(n for n in (len(wanted), *wanted[0].shape) if n != 1))
    readings = []
    for order in permutations(range(entries.ndim)) if entries.ndim <= 3 else ():
        turned = entries.transpose(order)
        if turned.shape in forms:
            readings.append(turned.ravel())
        elif len(wanted) == 1 and turned.ndim and turned[1:].shape in forms:
            readings.append(turned[1:].ravel())  # with the initial state first
    return [reading for reading in readings if len(reading) == sum(w.size for w in wanted)]


def match_stored(fit: Fit, rows: Array, accurate: Array, wanted: dict[str, list[Array]]) -> list[Stored]:
    """`wanted` has, by variable, the (time, state) positions in `accurate` of the ODEs that name it."""
    parts = []
    for name, places in wanted.items():
        if name not in fit.names():
            raise InputError(
                f"`stored` names `{name}`, which {fit.label} does not have.{suggestion(name, fit.names())} "
                f"The fit has {listing(fit.names())}. Correct `stored`, or leave it out."
            )
        readings = _readings(fit.entry_shape(name), places)
        if not readings:
            raise InputError(
                f"`stored` names `{name}`, which has shape {fit.entry_shape(name)}, but the solution has "
                f"shape {listing((p.shape for p in places), 3)} (time, state). Check `times` and `y0`, or "
                "leave out `stored`."
            )
        index = np.concatenate([place.ravel() for place in places])
        saved = fit.values(name, rows).reshape(len(rows), -1).T
        # Where the shape allows several readings, the values tell which is meant.
        gaps = [np.nansum(np.abs(saved[reading] - accurate[index])) for reading in readings]
        parts.append(Stored(name, readings[int(np.argmin(gaps))], index))
    return parts
