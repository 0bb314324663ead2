"""What a gap between a stored density and a model's would do to the posterior."""

import numpy as np

from odecheck.arrays import Array, Draws, count

ERRORS = 3.0  # standard errors that are put down to chance


def columns(draws: Draws, names: list[str]) -> Array:
    """The entries that vary, standardised: (draw, entry)."""
    n = count(draws)
    x = np.hstack([np.empty((n, 0)), *(draws[name].reshape(n, -1) for name in names if name in draws)])
    x = x[:, x.std(axis=0) > 1e-12 * np.abs(x).max(axis=0)]
    return np.asarray((x - x.mean(axis=0)) / x.std(axis=0))


def spread_of(gap: Array) -> float:
    """Its sd; infinite if it is unknown for many draws."""
    known = np.isfinite(gap)
    return float(gap[known].std()) if known.mean() > 0.9 else np.inf


def pull(gap: Array, z: Array) -> float:
    """How far weights from `gap` move a mean, or a log sd, beyond chance. Noise has no pull; a slip has."""
    known = np.isfinite(gap)
    if known.sum() < 8 or not z.size:
        return 0.0
    gap, z = gap[known] - gap[known].mean(), z[known] - z[known].mean(axis=0)
    if 5 * z.shape[1] <= len(z):  # a slip may act along a narrow direction that no one entry shows
        vectors, sizes, _ = np.linalg.svd(z, full_matrices=False)
        z = np.hstack([z, vectors[:, sizes > 1e-8 * sizes[0]] * np.sqrt(len(z))])
    effects = np.hstack([z, (z**2 - (z**2).mean(axis=0)) / 2]) * gap[:, None]
    return float((np.abs(effects.mean(axis=0)) - ERRORS * effects.std(axis=0) / np.sqrt(len(z))).max())


def roughness(values: Array, z: Array) -> float:
    """The sd of what no low polynomial in the draws explains; NaN if they are too few to tell."""
    known = np.isfinite(values)
    z, terms = z[known], [np.ones((known.sum(), 1))]
    pairs = np.triu_indices(z.shape[1])
    for more in (z, z**2, z[:, pairs[0]] * z[:, pairs[1]], z**3, z**4, z**5, z**6):
        if 2 * (sum(term.shape[1] for term in terms) + more.shape[1]) <= len(z):
            terms.append(more)
    if len(terms) < 3:
        return np.nan
    basis = np.hstack(terms)
    return float((values[known] - basis @ np.linalg.lstsq(basis, values[known])[0]).std())
