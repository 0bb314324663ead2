"""All that a report is made from."""

from dataclasses import dataclass
from typing import Any

from odecheck.arrays import Array


@dataclass(frozen=True, eq=False)
class View:
    record: dict[str, Any]  # as `--json` holds it; see docs/results.md
    log_ratio: Array | None = None  # (draw,); NaN where unknown; None if loaded from JSON
    log_weight: Array | None = None  # (draw,), normalised
    draws: dict[str, Array] | None = None  # (draw,) for each summarised entry, such as "y0[hare]"
    repaired: dict[str, Array] | None = None  # the same of the repaired draws
