"""How finely a fit's numbers were stored, told from the numbers themselves."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from odecheck.arrays import Array, spread

FULL = 15


@dataclass(frozen=True)
class Precision:
    digits: int = FULL  # significant
    decimals: int | None = None  # a spreadsheet rounds to these instead
    single: bool = False

    def __str__(self) -> str:
        return (
            "float32" if self.single else "full precision" if self.digits >= FULL else f"{self.digits} digits"
        )

    def unit(self, values: Array) -> Array:
        """The gap between neighbouring numbers that the file could have held."""
        size = np.abs(np.nan_to_num(values, posinf=0, neginf=0))
        unit = 10.0 ** (np.floor(np.log10(np.maximum(size, 1e-280))) - self.digits + 1)
        if self.single:
            unit = np.maximum(unit, size * 2.0**-23)
        return unit if self.decimals is None else np.maximum(unit, 10.0**-self.decimals)

    def jitter(self, values: Array, rng: np.random.Generator) -> Array:
        """Numbers that would have been stored as `values`. Counts and constants were stored exactly."""
        if values.dtype.kind != "f":
            return values
        exact = (values == values[:1]).all(axis=0) | (values == np.round(values)).all(axis=0)
        return values + ~exact * self.unit(values) * rng.uniform(-0.5, 0.5, values.shape)


def precision_of(arrays: Iterable[Array]) -> Precision:
    samples = [flat[spread(len(flat), 100)] for array in arrays if len(flat := np.ravel(array))]
    values = np.concatenate([np.empty(0), *samples])
    values = np.unique(values[np.isfinite(values) & (values != 0)])
    if len(values) < 5:
        return Precision()
    values = values[spread(len(values), 2000)]
    with np.errstate(over="ignore"):
        single = bool((values.astype(np.float32) == values).all() and (values != np.round(values)).any())
    parts = [np.format_float_scientific(value, unique=True, trim="-").split("e") for value in np.abs(values)]
    lengths = np.array([len(mantissa.replace(".", "")) for mantissa, _ in parts])
    digits = int(lengths.max())
    if digits >= FULL:
        return Precision(single=single)
    # float32 written as text reads back as itself.
    if digits >= 8 and not single:
        with np.errstate(over="ignore"):
            pairs = list(zip(values.astype(np.float32), values, strict=True))
        single = all(value in (float(str(near)), float(f"{near:.{digits}g}")) for near, value in pairs)
    decimals = int((lengths - 1 - [int(exponent) for _, exponent in parts]).max())
    return Precision(digits, decimals, single)
