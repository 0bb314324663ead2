"""Which of a fit's variables are summarised, and their table."""

import re
from collections.abc import Sequence

import numpy as np

from odecheck.arrays import Array
from odecheck.errors import InputError, listing, suggestion
from odecheck.fits.fit import LOG_DENSITY_NAMES, LOG_LIKELIHOOD_NAME, Fit
from odecheck.models.target import Target
from odecheck.stats.summary import r_hat, summarise

# A larger variable that the model does not read is most likely a solution or a prediction.
UNREAD_ENTRIES = 8
DERIVED_ENTRIES = 500  # a transformed parameter that the numerics leave alone
COLUMNS_AT_ONCE = 128


def default_names(fit: Fit, target: Target) -> list[str]:
    if target.kind == "stan":
        derived = [
            n for n in target.parameters if n not in target.variables and fit.entries(n) <= DERIVED_ENTRIES
        ]
        kept = {*target.variables, *(name for name in derived if np.isfinite(fit.values(name)).all())}
        return [name for name in target.parameters if name in kept]
    skipped = {*target.outputs, *LOG_DENSITY_NAMES, LOG_LIKELIHOOD_NAME}
    small = (name for name in fit.names() if name not in skipped and fit.entries(name) <= UNREAD_ENTRIES)
    chosen = {*target.parameters, *(name for name in small if np.isfinite(fit.values(name)).all())}
    return [name for name in fit.names() if name in chosen]


def select(
    fit: Fit, default: list[str], var_names: str | Sequence[str] | None, filter_vars: str | None
) -> list[str]:
    """As in ArviZ: names, substrings or patterns, and `~name` to leave one out."""
    if filter_vars not in (None, "like", "regex"):
        raise InputError(f"filter_vars must be 'like', 'regex' or None, not {filter_vars!r}.")
    given = [var_names] if isinstance(var_names, str) else list(var_names or ())

    def matches(pattern: str) -> list[str]:
        try:
            expression = re.compile(pattern if filter_vars == "regex" else re.escape(pattern))
        except re.error as error:
            raise InputError(f"`{pattern}` is not a regular expression: {error}.") from None
        found = [n for n in fit.names() if (expression.search if filter_vars else expression.fullmatch)(n)]
        if not found:
            raise InputError(
                f"--var-names asks for `{pattern}`, which {fit.label} does not have."
                f"{suggestion(pattern, fit.names())} It has {listing(fit.names())}."
            )
        return found

    wanted = [name for pattern in given if not pattern.startswith("~") for name in matches(pattern)]
    unwanted = {name for pattern in given if pattern.startswith("~") for name in matches(pattern[1:])}
    return [name for name in dict.fromkeys(wanted or default) if name not in unwanted]


def check_interval(ci_prob: float, ci_kind: str) -> None:
    if not (isinstance(ci_prob, int | float) and 0 < ci_prob < 1):
        raise InputError(f"--ci-prob must be between 0 and 1, such as 0.89, not {ci_prob!r}.")
    if ci_kind not in ("eti", "hdi"):
        raise InputError(f"--ci-kind must be eti or hdi, not {ci_kind!r}.")


def entries(fit: Fit, names: Sequence[str]) -> dict[str, Array]:
    """The draws of each entry, by its label."""
    found: dict[str, Array] = {}
    for name in names:
        found |= zip(fit.labels(name), fit.values(name).reshape(fit.size, -1).T, strict=True)
    return found


def _pieces(columns: dict[str, Array]) -> list[list[str]]:
    labels = list(columns)
    return [labels[i : i + COLUMNS_AT_ONCE] for i in range(0, len(labels), COLUMNS_AT_ONCE)]


def _stack(fit: Fit, columns: dict[str, Array], labels: list[str]) -> Array:
    return np.stack([columns[label] for label in labels], axis=-1, dtype=float).reshape(*fit.shape, -1)


def r_hats(fit: Fit, names: Sequence[str]) -> dict[str, float]:
    # A constant that was computed, such as a sum of shares, varies only by rounding.
    columns = {label: x for label, x in entries(fit, names).items() if np.ptp(x) > 1e-12 * np.abs(x).max()}
    found: dict[str, float] = {}
    for labels in _pieces(columns):
        found |= zip(labels, r_hat(_stack(fit, columns, labels)).tolist(), strict=True)
    return {label: value for label, value in found.items() if not np.isnan(value)}


def table(
    fit: Fit, names: Sequence[str], log_weight: Array, ci_prob: float, ci_kind: str, r_hat: dict[str, float]
) -> dict[str, dict[str, float]]:
    columns = entries(fit, names)
    rows = {}
    for labels in _pieces(columns):
        found = summarise(_stack(fit, columns, labels), log_weight.reshape(fit.shape), ci_prob, ci_kind)
        for i, label in enumerate(labels):
            rows[label] = {name: float(column[i]) for name, column in found.items()} | {
                "r_hat": r_hat.get(label, np.nan)
            }
    return rows
