"""The claim that the baseline is what the sampler saw."""

from typing import Any

import numpy as np

from odecheck.arrays import Array
from odecheck.checks import model
from odecheck.checks.comparison import Comparison
from odecheck.checks.evidence import Baseline, Evidence
from odecheck.errors import InputError
from odecheck.findings import Check, Fault, Finding, Note
from odecheck.models.target import draws_of, log_prior

BASELINES = ("lp", "log_likelihood", "replay")
ONLY_WHOLE = "the model gives only its whole density"
TWO_SOLVES = "Stan's adaptive solvers save log_lik from a second solve, not the one that the sampler saw"


def _obstacles(comparison: Comparison) -> dict[str, str]:
    """Why each baseline that cannot be used cannot."""
    label, can = comparison.fit.label, comparison.target.baselines
    found = {}
    if comparison.lp is None or can.why_no_lp:
        found["lp"] = can.why_no_lp or f"{label} stores no log density"
    if comparison.likelihood is None:
        found["log_likelihood"] = f"{label} stores no log-likelihood"
    elif can.density == "whole" or can.two_solves:
        found["log_likelihood"] = ONLY_WHOLE if can.density == "whole" else TWO_SOLVES
    if can.density == "either":
        found = dict.fromkeys(("lp", "log_likelihood"), "an Approximation is always replayed")
    if can.why_no_replay:
        found["replay"] = can.why_no_replay
    return found


def choose(comparison: Comparison, forced: str | None) -> Baseline:
    obstacles = _obstacles(comparison)
    if forced is not None and forced in obstacles:
        raise InputError(f"--baseline {forced} cannot be used: {obstacles[forced]}. Leave the option out.")
    possible = [name for name in BASELINES if name not in obstacles]
    if not possible:
        return Baseline(None)
    name = forced or possible[0]
    stored = {"lp": comparison.lp, "log_likelihood": comparison.likelihood}.get(name)
    if stored is not None and stored.problem:
        option = next((f", or use --baseline {other}" for other in possible if other != name), "")
        raise InputError(
            f"The baseline is {stored.name}, but {stored.problem}. If that observation is missing, "
            f"save the fit without its term{option}."
        )
    if name == "lp" and comparison.reading:
        stored = comparison.reading.total
    return Baseline(name, stored, model.compare(comparison, name, forced is not None), forced is not None)


def check(evidence: Evidence) -> list[Finding]:
    comparison, baseline = evidence.comparison, evidence.baseline
    if baseline.name is None:
        reason = f"What the sampler saw cannot be recovered: {'; '.join(_obstacles(comparison).values())}."
        save = "Save the log density or the log-likelihood with the fit"
        remedy = "Give the model a `log_prior`" if comparison.lp else save
        return [Fault("baseline", "no_baseline", reason, f"{remedy}, and audit again.")]
    findings: list[Finding] = []
    if comparison.likelihood and (problem := comparison.likelihood.problem):
        findings.append(Note(f"The stored log-likelihood is not checked, as {problem}."))
    verified = {check.name: check.passed for check in baseline.checks}
    if verified.get("lp", baseline.name == "lp") and comparison.reading and comparison.reading.note:
        findings.append(Note(comparison.reading.note))
    return findings


def support(evidence: Evidence) -> list[Finding]:
    """Once the baseline is final, as rounding in the fit can change it."""
    baseline, solver = evidence.baseline, evidence.target.description
    if baseline.stored is not None:
        return [Check("baseline", "baseline", True, f"{baseline.stored.name} is the sampler's own")]
    exact = baseline.checks and not evidence.comparison.inexact
    detail = f"{solver} is replayed" + (", and gives what the fit stores" if exact else " as it was stated")
    return [Check("baseline", "baseline", True, detail)]


def rounding_noise(evidence: Evidence, accuracy: Any) -> tuple[float, float]:
    """What the fit's rounding adds to a log ratio: its sd, and its largest effect on an extreme draw."""
    fit, target, comparison, baseline = evidence.fit, evidence.target, evidence.comparison, evidence.baseline
    stored = 0.0 if baseline.stored is None else float(np.sqrt(np.mean(baseline.stored.rounding**2)))
    if not comparison.rounded:
        return stored, stored
    order = np.argsort(evidence.log_ratio)
    usual = comparison.rows[::4]
    rows = np.union1d(usual, [*order[:5], *order[-5:]])
    draws, rng = draws_of(fit, target, rows), np.random.default_rng(1)

    def ratio(draws: Any) -> Array:
        own = target.as_sampled(draws).log_density if baseline.stored is None else 0.0
        prior = log_prior(target, draws) if baseline.name == "lp" else 0.0
        return np.asarray(target.accurate(draws, accuracy).log_density + prior - own)

    with np.errstate(invalid="ignore"):
        exact = ratio(draws)
        jitter = comparison.precision.jitter
        moves = [ratio({n: jitter(x, rng) for n, x in draws.items()}) - exact for _ in range(2)]
    noise = np.nan_to_num(np.abs(moves), nan=0.0, posinf=1e3)
    # The median of |N(0, 1)| is 0.674.
    typical = np.median(noise[:, np.isin(rows, usual)]) / 0.674
    return float(np.hypot(typical, stored)), float(max(noise.max(), stored))
