"""The claim that the chains have mixed."""

from collections.abc import Sequence

import numpy as np

from odecheck.arrays import Array
from odecheck.checks import warm_up
from odecheck.checks.evidence import Evidence
from odecheck.checks.verdict import UNEVEN
from odecheck.digits import apart
from odecheck.findings import Check, Fault, Finding, Note
from odecheck.fits.fit import Fit, Particles
from odecheck.stats.psis import k_hat_threshold, smooth
from odecheck.stats.summary import independence, r_hat

MIN_DRAWS = 100
MAX_R_HAT = 1.05
STRETCHES = (8, 16, 32)
MAX_SHIFT, MAX_WIDENING = 0.15, 1.25  # that warm-up may cause: in a mean, in sds; and in an sd


def _varying(fit: Fit, names: Sequence[str]) -> dict[str, Array]:
    # A constant that was computed, such as a sum of shares, varies only by rounding.
    return {label: x for label, x in fit.columns(names).items() if np.ptp(x) > 1e-12 * np.abs(x).max()}


def _between_stretches(chain: Array) -> Array:
    """R-hat of (draw, column) cut into short chains, where that is far more than their length explains.

    What is stored as one chain may be many, one after another, and its halves can then look alike.
    """
    worst = np.full(chain.shape[1], np.nan)
    for count in STRETCHES:
        if (length := len(chain) // count) < 25:
            break
        parts = chain[: count * length].reshape(count, length, -1)
        found = r_hat(parts)
        for j in np.flatnonzero(found > MAX_R_HAT):
            x = parts[..., j]
            both = x, np.abs(x - np.median(x))
            ess = length * min(1.0, *(np.median([independence(part[None]) for part in y]) for y in both))
            if ess >= 20 and found[j] ** 2 - 1 > 8 / ess:
                worst[j] = np.fmax(worst[j], found[j])
    return worst


def r_hats(fit: Fit, names: Sequence[str]) -> dict[str, float]:
    found: dict[str, float] = {}
    for labels, values in fit.stacked(_varying(fit, names)):
        own = r_hat(values) if len(values) > 1 else np.fmax(r_hat(values), _between_stretches(values[0]))
        found |= zip(labels, own.tolist(), strict=True)
    return {label: value for label, value in found.items() if not np.isnan(value)}


def check(evidence: Evidence) -> list[Finding]:
    fit = evidence.fit
    found = [] if fit.particles is None else _particles(fit.particles)
    if fit.particles and fit.particles.independent:
        if fit.shape[0] == 1:
            return found + _enough(fit.size)
    else:
        found += _warm_up(warm_up.find(fit, _varying(fit, evidence.target.summarised(fit))))
    if not evidence.r_hats and fit.shape[1] < 16:
        return [*found, Note("The chains are too short to tell whether they have mixed."), *_enough(fit.size)]
    # With no R-hat at all, no parameter ever moved.
    return found + mixing(evidence.r_hats or {"every parameter": np.inf}, fit.size, fit.shape[0])


def _particles(particles: Particles) -> list[Finding]:
    """Weighted rows have no chains to mix. They are the posterior if their weights have a light tail."""
    limit = k_hat_threshold(particles.log_weights.shape[1])
    for weights in map(smooth, particles.log_weights):
        if weights.shift_bound > UNEVEN and weights.k_hat > limit:
            figure, most = apart(weights.k_hat, limit)
            detail = f"Pareto k of the fit's own weights `{particles.name}` is {figure}, above {most}"
            reason = f"The weighted draws rest on a few rows, and may miss part of the posterior: {detail}."
            remedy = "Sample with more particles, more tempering steps or a wider proposal."
            return [
                Check("chains", "own_weights", False, detail),
                Fault("chains", "own_weights", reason, remedy),
            ]
    detail = f"the fit's own weights `{particles.name}` do not rest on a few rows"
    return [Check("chains", "own_weights", True, detail)]


def _warm_up(found: warm_up.WarmUp | None) -> list[Finding]:
    if found is None:
        return []
    seen = f"The first draws look like warm-up: {found.sign}."
    remedy = f"Drop them with --warmup {found.draws}."
    if found.shift <= MAX_SHIFT and found.widening <= MAX_WIDENING:
        return [Note(f"{seen} {remedy}")]
    harm = (
        f"move a mean by {found.shift:.2g} sd"
        if found.shift > MAX_SHIFT
        else f"make an sd {found.widening:.2g} times as large"
    )
    return [
        Check("chains", "warm_up", False, f"the first {found.draws} draws of each chain {harm}"),
        Note(f"{seen} {remedy}"),
        Fault("chains", "warm_up", f"The fit seems to include warm-up, and those draws {harm}.", remedy),
    ]


def _enough(draws: int) -> list[Finding]:
    if draws >= MIN_DRAWS:
        return []
    reason = f"The fit has only {draws} draws, and weights cannot be judged on fewer than {MIN_DRAWS}."
    return [Fault("chains", "few_draws", reason, "Sample for longer.")]


def mixing(found: dict[str, float], draws: int, chains: int = 1) -> list[Finding]:
    worst = max(found, key=found.__getitem__)
    figure, limit = apart(found[worst], MAX_R_HAT)
    if found[worst] <= MAX_R_HAT:
        over = f"{chains} chains" if chains > 1 else "the parts of one chain"
        return [Check("chains", "r_hat", True, f"R-hat is at most {figure}, over {over}"), *_enough(draws)]
    detail = f"R-hat of {worst} is {figure}, above {limit}"
    reason = (
        f"The chains have not mixed: {detail}. Weights say nothing of regions that the sampler did not reach."
    )
    remedy = (
        "Sample until the chains agree. A solver that is too loose, or that steps over a dose, can "
        "itself trap them: tighten it, and restart it at each discontinuity."
    )
    return [Check("chains", "r_hat", False, detail), Fault("chains", "r_hat", reason, remedy)]
