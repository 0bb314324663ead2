"""Try other solver settings on a fit's draws, and pick the cheapest that is safe."""

import time
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from odecheck.arrays import Array, Draws, spread, take
from odecheck.checks.evidence import Evidence
from odecheck.checks.verdict import Spread, decide
from odecheck.models.target import Adjustable, CrossChecked, Target, draws_of
from odecheck.solvers.replay import is_fixed_step
from odecheck.solvers.setting import Solver, like
from odecheck.stats.psis import NEGLIGIBLE_SHIFT, smooth

SAFE_K_HAT = 0.5
# Shift bounds. After a failed fit the draws are not where the posterior is, so more is asked.
SAFE_BOUND, SAFE_BOUND_AFTER_FAILURE = 0.3, 0.1
# Between the TMDD tolerance that triples NUTS's leapfrog steps and one that adds none: see docs/paper.md.
ROUGH = 0.05
SLICES, POINTS, SPACING = 48, 7, 0.05
SCREEN = 24


@dataclass(frozen=True)
class Trial:
    solver: Solver
    verdict: str
    k_hat: float
    relative_efficiency: float
    shift_bound: float
    roughness: float
    evaluations: float  # of the right-hand side, per draw; NaN where the solver does not tell
    seconds: float  # per draw
    safe: bool


class _Bench:
    def __init__(self, evidence: Evidence, adjustable: Adjustable, failed: bool) -> None:
        fit, target, density = evidence.fit, evidence.target, evidence.rungs[-1].density
        self._size, self._target, self._failed = fit.size, adjustable, failed
        in_python = not (target.baselines.two_solves or target.cost.fast_replay)
        solves = 200 if in_python else 1000
        rows = spread(fit.size, max(SCREEN, solves // (1 if target.cost.fast_replay else target.cost.solves)))
        rows = rows[np.isfinite(density[rows])] if np.isfinite(density[rows]).sum() >= SCREEN else rows
        self._draws, self._density = draws_of(fit, target, rows), density[rows]
        self._log_weight = np.zeros(len(rows)) if failed else evidence.log_weight[rows]
        self._slices = self._make_slices(max(2, SLICES // target.cost.solves // (3 if in_python else 1)))
        self._smooth = target.accurate(self._slices, evidence.rungs[-1].accuracy).log_density

    def _make_slices(self, slices: int) -> Draws:
        """Short lines from one draw towards another, with points about a leapfrog step's tenth apart."""
        ends = np.resize(np.random.default_rng(0).permutation(len(self._density)), (2, slices))
        lines = {}
        for name, values in self._draws.items():
            start, end = (np.repeat(values[rows], POINTS, axis=0) for rows in ends)
            along = np.tile(SPACING * np.arange(POINTS), slices).reshape(-1, *[1] * (values.ndim - 1))
            lines[name] = start + along * (end - start) if values.dtype.kind == "f" else start
        return lines

    def _roughness(self, solver: Solver) -> float:
        """The sd of the noise in the log-likelihood, from third differences, which a smooth error passes."""
        with np.errstate(invalid="ignore"):
            error = (self._target.under(self._slices, solver).log_density - self._smooth).reshape(-1, POINTS)
            jumps = np.diff(error, n=3, axis=1) / np.sqrt(20)
        jumps = jumps[np.isfinite(jumps)]
        return float(np.sqrt(np.mean(jumps**2))) if len(jumps) else np.nan

    def _bound(self, log_ratio: Array, log_weight: Array) -> float:
        """Under the candidate's posterior, 1 + bound^2 is E[w] E[1/w] under the accurate one."""
        if not np.isfinite(log_ratio).all():
            return np.inf
        log_weight = log_weight - logsumexp(log_weight)
        spread_ = logsumexp(log_weight + log_ratio) + logsumexp(log_weight - log_ratio)
        return float(np.sqrt(np.expm1(np.clip(spread_, 0, 700))))

    def try_(self, solver: Solver) -> Trial:
        everything = np.arange(len(self._density))
        for rows in (spread(len(everything), SCREEN), everything):  # a hopeless setting shows on a few draws
            draws = take(self._draws, rows)
            start = time.process_time()
            found = self._target.under(draws, solver)
            seconds = (time.process_time() - start) / len(rows)
            with np.errstate(invalid="ignore"):
                log_ratio = self._density[rows] - found.log_density
            bound = self._bound(log_ratio, self._log_weight[rows])
            if bound > 3:
                break
        k_hat = smooth(log_ratio).k_hat if len(rows) > SCREEN and bound < np.inf else np.nan
        efficiency = 1 / (1 + bound**2)
        spread_ = Spread(self._size, bound, np.inf if bound > 3 else k_hat, efficiency * self._size)
        verdict = decide([], spread_).verdict
        roughness = self._roughness(solver) if bound <= 3 else np.nan
        allowed = SAFE_BOUND_AFTER_FAILURE if self._failed else SAFE_BOUND
        correctable = bound <= allowed and k_hat <= SAFE_K_HAT and verdict != "resample"
        accurate = bound <= NEGLIGIBLE_SHIFT / 2 or correctable
        safe = accurate and not roughness > ROUGH and not (self._failed and solver == self._target.solver)
        work = np.nan if found.work is None else float(found.work.mean())
        return Trial(solver, verdict, k_hat, efficiency, bound, roughness, work, seconds, bool(safe))


def _scan(
    bench: _Bench, family: list[Solver], own: Solver | None, give_up: float
) -> tuple[list[Trial], Trial | None]:
    """From loose to tight, until two in a row are safe: one alone may be luck."""
    trials: list[Trial] = []
    for solver in family:
        trials.append(bench.try_(solver))
        if len(trials) > 1 and trials[-2].safe and trials[-1].safe:
            skipped = [bench.try_(own)] if own in family[len(trials) :] and own else []
            return trials + skipped, trials[-2]
        if trials[-1].evaluations > give_up:
            break
    return trials, trials[-1] if trials[-1].safe else None


def advise(evidence: Evidence, failed: bool) -> dict[str, Any]:
    """The trials and the recommendation."""
    target = evidence.target
    if not isinstance(target, Adjustable):
        return {"advice": [], "message": target.remedy("resample") if failed else "Keep the setting."}
    bench, own = _Bench(evidence, target, failed), target.solver
    first, *others = target.candidates()
    if failed and own in first:
        first = first[first.index(own) :]
    trials, best = _scan(bench, first, own, np.inf)
    tried = [trial for trial in trials if trial.solver != own] or trials
    least = min(trial.shift_bound for trial in tried)
    fallback = [trial for trial in tried if trial.shift_bound <= 1.5 * least][-1]
    for family in others:
        limit = 4 * best.evaluations if best and best.evaluations > 0 else 5000 * target.cost.solves
        more, cheapest = _scan(bench, family, None, limit)
        trials += more
        # An adaptive solver protects the tails and the warm-up, which these draws do not show.
        rival = best is not None and is_fixed_step(best.solver.name)
        saving = 2 if best and own and best.solver.name == own.name else 1
        if cheapest and (best is None or (rival and cheapest.evaluations * saving < best.evaluations)):
            best = cheapest
    chosen = best or fallback
    rows = [asdict(trial) | {"recommended": trial is chosen, "used": trial.solver == own} for trial in trials]
    name, line = target.words_for(chosen.solver)
    used = next((trial for trial in trials if trial.solver == own), None)
    message = _message(target, name, chosen, used, failed)
    return {"advice": rows, "message": message, "solver": asdict(chosen.solver), "paste": line}


def _message(target: Target, name: str, chosen: Trial, own: Trial | None, failed: bool) -> str:
    if not chosen.safe:
        parts = [f"No setting tried is safe; the best is {name}. Sample with it or better, and audit again."]
    elif chosen is own:
        parts = [f"Keep {name}: no cheaper setting has a safe margin."]
    elif failed or own is None or not own.safe:
        when = "Sample again" if failed else "For a wider margin, make the next fit"
        parts = [f"{when} with {name}, and audit the result."]
    else:
        parts = [f"{name} is enough, and cheaper than {target.description}. Audit each fit made with it."]
    if not target.baselines.replayable and own and chosen.solver.name == own.solver.name:
        parts.append(f"It was judged by a like method, {like(chosen.solver)}.")
    if switches := target.describe().get("breakpoints"):
        times = ", ".join(f"{t:g}" for t in switches[0]["times"][:4])
        times += ", ..." if switches[0]["count"] > 4 else ""
        where = "at times that depend on the draw" if switches[0]["varies"] else f"at t = {times}"
        parts.append(f"The right-hand side switches {where}: restart the solver there, or it can step over.")
    elif failed and (not chosen.safe or (isinstance(target, CrossChecked) and target.hidden_switches)):
        parts.append(
            "If the right-hand side has a switch or a pulse, restart the solver there, or limit its step."
        )
    return " ".join(parts)
