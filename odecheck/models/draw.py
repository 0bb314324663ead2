"""One draw, as a model's functions see it."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from odecheck.arrays import Array, Draws
from odecheck.errors import InputError
from odecheck.fits.fit import Fit

# Sent along in case a branch that no pilot draw took needs them.
SPARE_ENTRIES, SPARE_TOTAL = 32, 256


class MissingVariable(InputError, AttributeError):
    pass


class Draw:
    """`p.alpha` or `p["lambda"]`. Arrays are copies, so a model may change them."""

    __slots__ = ("_get",)

    def __init__(self, get: Callable[[str], Any]) -> None:
        self._get = get

    def __getitem__(self, name: str) -> Any:
        return self._get(name)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "_get":
            raise AttributeError(name)
        return self._get(name)

    def __iter__(self) -> Iterator[Any]:
        raise TypeError("a draw holds variables by name: write p.alpha, p.beta, and so on")


def draw_at(draws: Draws, row: int) -> Draw:
    def get(name: str) -> Any:
        try:
            return draws[name][row].copy()
        except KeyError:
            raise MissingVariable(
                f"The model asks for `{name}` on only a few draws, and it was not loaded. Check that the fit "
                "has it, and read it at the top of that function, outside any branch."
            ) from None

    return Draw(get)


class Pilot(Mapping[str, Array]):
    """A few draws of a fit, which reads variables as a model asks for them and remembers which."""

    def __init__(self, fit: Fit, rows: Array) -> None:
        self.fit, self.rows = fit, rows
        self._read: dict[str, Array] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self._read:
            if not isinstance(name, str):
                raise MissingVariable(
                    f"A draw holds variables by name, not by position: p[{name!r}] is not one."
                )
            try:
                self._read[name] = self.fit.parameter(name)[self.rows]
            except InputError as error:
                raise MissingVariable(str(error)) from None
        return self._read[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._read)

    def __len__(self) -> int:
        return len(self._read)

    def used(self) -> list[str]:
        """What has been asked for, in the fit's order."""
        if not self._read:
            raise InputError(
                "The model uses no variable of the fit. Its functions should read them from `p`."
            )
        return [name for name in self.fit.names() if name in self._read]

    def with_spares(self) -> list[str]:
        fit = self.fit
        spare = [n for n in fit.names() if n not in self._read and fit.entries(n) <= SPARE_ENTRIES]
        spare.sort(key=fit.entries)
        within = np.cumsum([fit.entries(name) for name in spare]) <= SPARE_TOTAL
        return self.used() + [name for name, fits in zip(spare, within, strict=True) if fits]
