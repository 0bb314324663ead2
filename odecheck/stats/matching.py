"""Moment matching (Paananen, Piironen, Bürkner and Vehtari, 2021), with tempered weights."""

import numpy as np
from scipy import optimize, special

from odecheck.arrays import Array
from odecheck.stats.moves import LogDensity, Shape

KEPT = 0.15  # the share of effective draws that tempering leaves
PASSES, PATIENCE = 80, 4


def tempered(log_ratio: Array) -> tuple[Array, float]:
    """Weights from the highest power of the ratios that keeps enough draws, and that power."""
    possible = np.isfinite(log_ratio)
    centred = np.where(possible, log_ratio - log_ratio[possible].max(), 0.0)

    def weights(power: float) -> Array:
        return np.asarray(special.softmax(np.where(possible, power * centred, -np.inf)))

    def surplus(log_power: float) -> float:
        return float(1 / (weights(np.exp(log_power)) ** 2).sum() - KEPT * possible.sum())

    if surplus(0) >= 0 or surplus(-200) <= 0:
        return weights(float(surplus(0) >= 0)), float(surplus(0) >= 0)
    power = float(np.exp(optimize.brentq(surplus, -200, 0, xtol=1e-3)))
    return weights(power), power


def match(points: Array, log_source: Array, log_density: LogDensity) -> tuple[Array, Array, int]:
    """Map draws of `log_source` affinely towards `log_density`: the best points, their weights, the passes.

    An affine map changes the source's density by a constant, so it need not be evaluated again.
    """
    best, stalled, passes = (-np.inf, points, np.full(len(points), 1 / len(points))), 0, 0
    while passes < PASSES and stalled < PATIENCE:
        density, passes = log_density(points), passes + 1
        if np.isfinite(log_ratio := density - log_source).sum() < 20:
            break
        weights, power = tempered(log_ratio)
        # The ratios' mean rises as the mapped draws near the target, once the map's volume is allowed for.
        before = Shape.of(points)
        score = np.median(np.nan_to_num(log_ratio, nan=-np.inf)) + np.log(np.diag(before.factor)).sum()
        stalled = 0 if score > best[0] + 0.1 else stalled + 1
        if score > best[0] or power == 1:
            best = score, points, weights
        if power == 1:
            break
        after = Shape.of(points, weights)
        if power < 0.3:  # weights this far out cover one edge of the draws, whose spread says little
            after = Shape(after.mean, (after.factor + before.factor) / 2)
        points = after.colour(before.whiten(points))
    return best[1], best[2], passes
