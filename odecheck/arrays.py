"""Array types and index arithmetic that all packages share."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]

# Variables of some draws, each with the draw as its first axis.
Draws: TypeAlias = Mapping[str, Array]


def count(draws: Draws) -> int:
    return len(next(iter(draws.values())))


def take(draws: Draws, rows: Array | slice) -> dict[str, Array]:
    return {name: values[rows] for name, values in draws.items()}


def spread(total: int, wanted: int) -> Array:
    """At most `wanted` indices, evenly spaced over `total`."""
    return np.unique(np.linspace(0, total - 1, min(total, wanted)).round().astype(int))
