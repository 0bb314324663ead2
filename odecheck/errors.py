"""The one exception that odecheck raises on purpose, and help in wording it."""

import difflib
from collections.abc import Iterable


class InputError(ValueError):
    """The fit, model, data or an option cannot be used. The message names the cause and the remedy."""


def listing(names: Iterable[object], limit: int = 12) -> str:
    """Join names for a message, cutting a long list short."""
    items = [str(name) for name in names]
    rest = f" and {len(items) - limit} more" if len(items) > limit else ""
    return ", ".join(items[:limit]) + rest if items else "nothing"


def suggestion(name: str, known: Iterable[object]) -> str:
    """A ' Did you mean ...?' for a near miss, or nothing."""
    close = difflib.get_close_matches(name, [str(k) for k in known], n=1, cutoff=0.75)
    return f" Did you mean `{close[0]}`?" if close else ""
