"""What an audit learns beyond its weights: where the error is, and whether the reference holds."""

from typing import Any

import numpy as np

from odecheck.arrays import Array, spread
from odecheck.errors import InputError
from odecheck.fits.fit import Fit
from odecheck.models.target import Evaluation, Series, Target
from odecheck.workflow.baseline import Baseline
from odecheck.workflow.blocks import Result, draws_of
from odecheck.workflow.ladder import Rung
from odecheck.workflow.model_check import Check

AGREEMENT = 0.01  # in the log-likelihood
NOTABLE_ERROR = 2e-3  # of a state's largest value
NOTABLE_LOG_LIKELIHOOD = 0.05
SHOWN = 6


def cross_check(fit: Fit, target: Target, rung: Rung) -> Check | None:
    """Solve the draws that weigh most by an independent method. None if there is none to be had."""
    n = 1 if target.solves > 20 else 3
    order = np.argsort(rung.log_ratio)
    # A draw whose pulse the reference stepped over may have any weight, so the others are sampled too.
    others = [order[0], *spread(fit.size, 2 * n)] if target.hidden_switches else []
    rows = np.unique([*order[-n:], *others])
    found = target.cross_check(draws_of(fit, target, rows), rung.accuracy)
    if found is None:
        return None
    method, other = found
    known = ~np.isnan(other.log_density)
    if not known.any():
        return Check(
            "reference", not target.hidden_switches, f"{method} could not finish, so nothing confirms it"
        )
    own = rung.density[rows][known]
    with np.errstate(invalid="ignore"):
        gap = np.where(own == other.log_density[known], 0.0, np.abs(own - other.log_density[known]))
    depth = np.nan_to_num(rung.log_ratio[order[-1]] - rung.log_ratio[rows][known], posinf=0)
    passed = bool((gap <= AGREEMENT * np.maximum(1, depth / 30)).all())
    return Check(
        "reference",
        passed,
        f"{method} differs by up to {gap.max():.2g} in log-likelihood on {known.sum()} draws",
    )


def failures(fit: Fit, target: Target, rows: Array, found: Evaluation) -> list[dict[str, Any]]:
    """The first failed solves among the draws at `rows`."""
    odes = list(dict.fromkeys(series.group for series in target.series)) if target.kind == "ode" else [""]
    return [
        {
            **dict(zip(("chain", "draw"), divmod(int(rows[i]), fit.shape[1]), strict=True)),
            "ode": "" if found.failed_in is None else odes[min(found.failed_in[i], len(odes) - 1)],
            "time": np.nan if found.stopped is None else found.stopped[i],
        }
        for i in np.flatnonzero(found.failed)[:20]
    ]


def _ranked(target: Target, result: Result) -> list[tuple[Series, int, float]]:
    """Curves, the place of their largest error, and that error over their size; the worst first."""
    found = []
    for series in target.series if "max:error" in result else ():
        error = result["max:error"][series.index]
        if not np.isnan(error).all():
            worst = int(np.nanargmax(error))
            found.append((series, worst, error[worst] / (np.nanmax(result["max:size"][series.index]) or 1.0)))
    return sorted(found, key=lambda item: -result["max:error"][item[0].index[item[1]]])


def errors(target: Target, result: Result) -> list[dict[str, Any]]:
    return [
        {"group": s.group, "name": s.name, "x": s.x[worst], "error": result["max:error"][s.index[worst]]}
        for s, worst, _ in _ranked(target, result)[:20]
    ]


def saved_output_warnings(baseline: Baseline, rung: Rung, result: Result) -> list[str]:
    """A sound posterior can come with trajectories and a log_lik that are not fit to use."""
    checker = baseline.checker
    target, parts = checker.target, []
    ranked = _ranked(target, result)
    if (relative := max((share for _, _, share in ranked), default=0.0)) > NOTABLE_ERROR:
        what = "saved solution" if target.stored else "solution"
        parts.append(f"{what} is off by up to {rung.mae:.3g} ({relative:.1%} of a state's size)")
    if baseline.log_likelihood is not None and target.kind != "approximation":
        rows, accurate = checker.rows, rung.density[checker.rows]
        if target.whole_density:
            terms = target.pointwise(checker.draws, rung.accuracy)
            accurate = np.full(len(rows), np.nan) if terms is None else terms.sum(axis=0)
        gap = (baseline.log_likelihood.values[rows] - accurate)[np.isfinite(accurate)]
        if len(gap) and gap.std() > NOTABLE_LOG_LIKELIHOOD:
            parts.append(f"saved log-likelihood is off by {gap.std():.2g} (sd over draws)")
    if not parts:
        return []
    return [
        f"The fit's {' and its '.join(parts)}. "
        "For plots and LOO, use the result's trajectories() and log_likelihood()."
    ]


def trajectories(fit: Fit, target: Target, rung: Rung, result: Result) -> list[dict[str, Any]]:
    compared = not np.isnan(rung.error).all()
    rows = np.array([np.nanargmax(rung.error) if compared else np.argmin(rung.failed)])
    draws = draws_of(fit, target, rows)
    accurate = target.accurate(draws, rung.accuracy).values[:, 0]
    used = (
        (target.saved(fit, rows) if target.stored else target.as_saved(draws).values)[:, 0]
        if compared
        else None
    )
    curves = []
    for series in ([s for s, _, _ in _ranked(target, result)] or list(target.series))[:SHOWN]:
        order = np.argsort(series.x, kind="stable")[spread(len(series.x), 400)]
        index = series.index[order]
        curves.append(
            {
                "group": series.group,
                "name": series.name,
                "x": series.x[order],
                "used": None if used is None else used[index],
                "accurate": accurate[index],
                "error": None if used is None else result["max:error"][index],
            }
        )
    return curves


def _moves_solution(fit: Fit, target: Target, rung: Rung, row: int, name: str, entry: int) -> bool:
    """Along a noise scale, say, the solver's error never changes, and there is nothing to see."""
    draws = draws_of(fit, target, np.full(2, row))
    draws[name].reshape(2, -1)[1, entry] = fit.values(name).reshape(fit.size, -1)[:, entry].mean()
    try:
        values = target.accurate(draws, rung.accuracy).values
    except InputError:
        return False
    return bool((values[:, 0] != values[:, 1]).any())


def likelihood_slice(fit: Fit, target: Target, rung: Rung) -> dict[str, Any] | None:
    """Through a typical draw, along the parameter that the log ratio depends on most."""
    known = np.isfinite(rung.log_ratio)
    names = [n for n in target.parameters if n in target.variables and fit.values(n).dtype.kind == "f"]
    if known.sum() < 10 or not names:
        return None
    ratio = rung.log_ratio[known] - rung.log_ratio[known].mean()
    scores = {}
    for name in names:
        x = fit.values(name).reshape(fit.size, -1)[known]
        if x.size:
            score = np.where(np.ptp(x, axis=0) > 0, np.abs(ratio @ x) / (x.std(axis=0) + 1e-300), -1)
            scores[name, int(score.argmax())] = score.max()
    row = np.flatnonzero(known)[np.argsort(rung.density[known])[known.sum() * 3 // 4]]
    ranked = sorted(scores, key=scores.__getitem__, reverse=True)
    name, entry = next(
        (key for key in ranked[:8] if _moves_solution(fit, target, rung, row, *key)), ranked[0]
    )
    column = fit.values(name).reshape(fit.size, -1)[:, entry]
    low, high = np.clip(column[row] + column.std() * np.array([-0.5, 0.5]), column.min(), column.max())
    x = np.linspace(low, high, 61 if target.solves <= 20 or target.fast_replay else 15)
    draws = draws_of(fit, target, np.full(len(x), row))
    draws[name] = draws[name].copy()
    draws[name].reshape(len(x), -1)[:, entry] = x
    try:
        used = None if target.no_replay else target.as_sampled(draws).log_density
        accurate = target.accurate(draws, rung.accuracy).log_density
    except InputError:  # one entry of a simplex, say, cannot move alone
        return None
    return {"parameter": fit.labels(name)[entry], "x": x, "used": used, "accurate": accurate}
