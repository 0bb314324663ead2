"""ArviZ's statistics on arrays, without its densities, LOO and plotting."""

from importlib import import_module
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special  # noqa: F401  (first, so that they do not meet the stand-ins)

from odecheck.imports import import_alone


def _rankdata(values: Any, *args: Any, **options: Any) -> Any:
    if args or options != {"method": "average", "nan_policy": "omit"}:
        return import_module("scipy.stats").rankdata(values, *args, **options)
    return pd.Series(np.ravel(values)).rank().to_numpy()


# Importing scipy.stats takes a quarter of a small audit, and ArviZ needs it only to rank draws.
array_stats = import_alone(
    "arviz_stats.base.array",
    ("scipy.signal", "scipy.signal.windows", "scipy.interpolate", "scipy.stats"),
    {"scipy.stats.rankdata": _rankdata, "scipy.stats.norm": SimpleNamespace(ppf=special.ndtri)},
).array_stats
