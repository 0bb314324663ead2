"""Read a record's entries, any of which may be null, for tables, prose and plots."""

import math
from typing import Any, TypeAlias, TypeGuard

from odecheck.findings import PASSING

Record: TypeAlias = dict[str, Any]

MISSING = "–"


def known(value: Any) -> TypeGuard[float]:
    return isinstance(value, int | float) and math.isfinite(value)


def short(value: Any, digits: int = 3) -> str:
    """A number to so many significant digits. Text, such as a named accuracy, is left as it is."""
    if isinstance(value, str):
        return value
    if not known(value):
        return MISSING
    if 10**digits - 0.5 <= abs(value) < 1e6:
        return f"{value:.0f}"
    mantissa, _, exponent = f"{value + 0.0:.{digits}g}".partition("e")
    return f"{mantissa}e{int(exponent)}" if exponent else mantissa


def accuracy(value: Any) -> str:
    """Tolerances all read alike: 1e-4 beside 1e-6, not 0.0001."""
    if known(value) and 0 < value <= 1e-3:
        mantissa, _, exponent = f"{value:.3e}".partition("e")
        return f"{float(mantissa):g}e{int(exponent)}"
    return short(value, 6) if value is None or isinstance(value, int | float) else str(value)


def fixed(value: Any, decimals: int = 2, sign: str = "") -> str:
    return f"{value:{sign}z.{decimals}f}" if known(value) and abs(value) < 1e6 else short(value)


def whole(value: Any) -> str:
    return f"{value:,.0f}" if known(value) else MISSING


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def to_scale(value: Any, sd: Any) -> str:
    """A value to the third digit of its sd, so that a mean of 1000.02 with sd 0.01 keeps its point."""
    if not (known(value) and known(sd) and sd > 0):
        return short(value, 4)
    decimals = 2 - math.floor(math.log10(sd))
    if decimals <= 6 and max(abs(value), sd) < 1e6:
        return fixed(value, max(decimals, 0))
    digits = decimals + 1 + math.floor(math.log10(abs(value) or sd))
    return short(value, min(max(digits, 1), 15))


def summary(record: Record) -> dict[str, Record]:
    """The corrected summaries, or nothing where the verdict discredits them."""
    return (record.get("summary") or {}) if record["verdict"] in PASSING else {}


def outcome(record: Record) -> str:
    """What the summaries are called."""
    return "repaired" if record["verdict"] == "repaired" else "corrected"


def repair_note(record: Record) -> str | None:
    return (record.get("repair") or {}).get("message")


def most_moved(rows: dict[str, Record], limit: int) -> list[str]:
    """The entries whose means moved most, in the fit's order."""
    size = {name: abs(row["shift"]) if known(row.get("shift")) else 0.0 for name, row in rows.items()}
    chosen = set(sorted(size, key=lambda name: -size[name])[:limit])
    return [name for name in rows if name in chosen]


def interval_columns(record: Record) -> tuple[str, str]:
    stem = f"{record.get('ci_kind') or 'eti'}{(record.get('ci_prob') or 0.89) * 100:g}"
    return f"{stem}_lb", f"{stem}_ub"


def interval_label(record: Record) -> str:
    kind = "highest-density" if record.get("ci_kind") == "hdi" else "equal-tailed"
    return f"{(record.get('ci_prob') or 0.89) * 100:g}% {kind} interval"


def model(record: Record, field: str, default: str = "") -> Any:
    return (record.get("model") or {}).get(field) or default
