"""Choose the baseline, the log-likelihood that the sampler saw, and check the model against the fit."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.fits.fit import Fit
from odecheck.models.target import Target
from odecheck.stats.verdict import Decision
from odecheck.workflow.blocks import draws_of
from odecheck.workflow.evidence import Total, stored_log_density, stored_log_likelihood
from odecheck.workflow.model_check import Check, Checker

BASELINES = ("lp", "log_likelihood", "replay")
TWO_SOLVES = (
    "Stan's adaptive solvers save log_lik from a second solve, which is not the one that the sampler saw"
)


@dataclass(eq=False)
class Baseline:
    checker: Checker
    name: str | None = None
    stored: Total | None = None  # unless it is replayed
    log_likelihood: Total | None = None
    checks: list[Check] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    stop: Decision | None = None


def _obstacles(fit: Fit, target: Target, lp: Total | None, likelihood: Total | None) -> dict[str, str]:
    own_numerics = "an Approximation is always replayed" * (target.kind == "approximation")
    return {
        "lp": own_numerics or target.no_prior or f"{fit.label} stores no log density" * (lp is None),
        "log_likelihood": own_numerics
        or f"{fit.label} stores no log-likelihood" * (likelihood is None)
        or "a Stan program gives only its whole density" * (target.kind == "stan")
        or TWO_SOLVES * target.two_solves,
        "replay": target.no_replay,
    }


def choose_baseline(fit: Fit, target: Target, accuracy: Any, forced: str | None) -> Baseline:
    lp, likelihood = stored_log_density(fit), stored_log_likelihood(fit)
    obstacles = _obstacles(fit, target, lp, likelihood)
    if forced is not None and obstacles[forced]:
        raise InputError(f"--baseline {forced} cannot be used: {obstacles[forced]}. Leave the option out.")
    result = Baseline(Checker(fit, target, accuracy))
    result.name = forced or next((name for name in BASELINES if not obstacles[name]), None)
    if result.name is None:
        remedy = (
            "Give the model a `log_prior`"
            if lp
            else "Save the log density or the log-likelihood with the fit"
        )
        reason = "What the sampler saw cannot be recovered: " + "; ".join(obstacles.values()) + "."
        result.stop = Decision("inconclusive", "no_baseline", reason, f"{remedy}, and audit again.")
        return result
    for name, total in (("lp", lp), ("log_likelihood", likelihood)):
        if total is not None and total.problem and name == result.name:
            others = [other for other in BASELINES if other != name and not obstacles[other]]
            option = f", or use --baseline {others[0]}" if others else ""
            raise InputError(
                f"The baseline is {total.name}, but {total.problem}. If that observation is missing, "
                f"save the fit without its term{option}."
            )
    if likelihood is not None and likelihood.problem:
        result.warnings.append(f"The stored log-likelihood is not checked, as {likelihood.problem}.")
        likelihood = None
    result.log_likelihood = likelihood
    if target.kind == "approximation":
        _check_either(result, lp, likelihood, forced)
    else:
        _check_all(result, None if obstacles["lp"] else lp, likelihood)
    if failed := [check for check in result.checks if not check.passed]:
        reason = f"The model does not reproduce the fit: {'; '.join(check.detail for check in failed)}."
        result.stop = Decision("inconclusive", "model_check", reason, _remedy(target, result.checks))
    elif not result.checks:
        why = "the fit stores nothing that the model can be compared with"
        if not result.checker.possible:
            why = f"{target.description} can be neither replayed nor imitated; give its tolerance"
        result.warnings.append(
            f"The model could not be checked against the fit: {why}. The verdict takes it on trust."
        )
    return result


def _check_all(result: Baseline, lp: Total | None, likelihood: Total | None) -> None:
    checker, target = result.checker, result.checker.target
    if checker.possible and target.stored:
        result.checks.append(checker.solution())
    if checker.possible and likelihood is not None and not target.whole_density:
        result.checks.append(checker.log_likelihood(likelihood))
    # Without lp__, only log_lik can show that the observations are the fit's.
    if lp is None and likelihood and (check := checker.generated_log_likelihood(likelihood)):
        result.checks.append(check)
    if result.name == "log_likelihood":
        result.stored = likelihood
    # Forcing another baseline is the way round a `log_prior` that is in doubt.
    if lp is not None and (result.name == "lp" or target.kind == "stan" or not result.checks):
        check, adjusted, note = checker.log_density(lp, likelihood)
        result.checks += [check] if check else []
        result.warnings += [note] if note and (check is None or check.passed) else []
        if result.name == "lp":
            result.stored = adjusted


def _check_either(result: Baseline, lp: Total | None, likelihood: Total | None, forced: str | None) -> None:
    """An Approximation may give the likelihood or the whole density, and need only match one."""
    checks = [result.checker.log_likelihood(likelihood)] if likelihood else []
    if lp is not None and (check := result.checker.log_density(lp, None)[0]):
        checks.append(check)
    passed = [check for check in checks if check.passed]
    result.checks = passed if passed or forced else checks


def _remedy(target: Target, checks: list[Check]) -> str:
    if target.kind == "stan":
        return "Give the very program and data, tolerances included, that the fit was sampled with."
    if target.kind == "approximation":
        return (
            "Check `used`, and have `evaluate` return the log-likelihood or log density that the fit stores. "
            "If it rightly returns something else, --baseline replay goes on without this check."
        )
    if [check.name for check in checks if not check.passed] == ["lp"]:
        stan = " For a Stan fit, auditing the .stan file needs no `log_prior`." * target.two_solves
        first = "Correct" if len(checks) > 1 else "Check the solver setting and the model, and above all"
        return f"{first} `log_prior`: it is all of lp that is not likelihood, Jacobian included.{stan}"
    return (
        "A slip in a retyped model looks like solver error. Check the solver and its setting, then the "
        "equations, times, initial state and data, against the model that was sampled."
    )


def rounding_noise(baseline: Baseline, accuracy: Any, log_ratio: Array) -> tuple[float, float]:
    """What the fit's rounding adds to a log ratio: its sd, and its largest effect on an extreme draw."""
    checker = baseline.checker
    fit, target = checker.fit, checker.target
    stored = 0.0 if baseline.stored is None else float(np.sqrt(np.mean(baseline.stored.rounding**2)))
    if not checker.rounded:
        return stored, stored
    order = np.argsort(log_ratio)
    usual = checker.rows[::4]
    rows = np.union1d(usual, [*order[:5], *order[-5:]])
    draws, rng = draws_of(fit, target, rows), np.random.default_rng(1)

    def ratio(draws: Any) -> Array:
        own = target.as_sampled(draws).log_density if baseline.stored is None else 0.0
        prior = target.log_prior(draws) if baseline.name == "lp" else 0.0
        return np.asarray(target.accurate(draws, accuracy).log_density + prior - own)

    with np.errstate(invalid="ignore"):
        exact = ratio(draws)
        moves = [
            ratio({n: checker.precision.jitter(x, rng) for n, x in draws.items()}) - exact for _ in range(2)
        ]
    noise = np.nan_to_num(np.abs(moves), nan=0.0, posinf=1e3)
    # The median of |N(0, 1)| is 0.674.
    return float(np.hypot(np.median(noise[:, np.isin(rows, usual)]) / 0.674, stored)), float(
        max(noise.max(), stored)
    )
