"""ArviZ's statistics on arrays, without its densities, LOO and plotting."""

from odecheck.imports import import_alone

array_stats = import_alone("arviz_stats.base.array", ("scipy.signal", "scipy.signal.windows")).array_stats
