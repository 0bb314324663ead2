"""One audit, from a bound model to its record."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from odecheck.arrays import Array
from odecheck.models.stan.target import REFINE_HINT
from odecheck.models.target import Evaluation
from odecheck.stats.psis import NEGLIGIBLE_SHIFT, k_hat_threshold
from odecheck.stats.summary import independence
from odecheck.stats.verdict import UNEVEN, Decision, decide
from odecheck.workflow import advice, findings, ladder, record, summaries
from odecheck.workflow.baseline import Baseline, choose_baseline, rounding_noise
from odecheck.workflow.blocks import Result, Task, replay_stride
from odecheck.workflow.runner import Runner

# Rounding that adds more than this to the log ratios (in sd, or to any one) is worth a replay.
NOISY, FRAGILE = 0.01, 0.1
LONG = 120  # seconds
SLOW_SOLVE = 5e-4  # seconds for a replay that is not compiled, as a guess at whether to start workers


@dataclass(frozen=True)
class Request:
    ladder: Sequence[Any] | None
    baseline: str | None
    names: list[str]  # to summarise
    ci_prob: float
    ci_kind: str


class Auditor:
    def __init__(self, runner: Runner, plan: ladder.Plan, request: Request) -> None:
        self.fit, self.target = runner.fit, runner.target
        self._runner, self._plan, self._request = runner, plan, request
        self.rungs: list[ladder.Rung] = []
        self._result: Result = {}
        self._seen: Array = np.empty(0)  # the baseline, for each draw
        self._too_coarse = False
        self._r_hats: dict[str, float] = {}
        self.record = record.blank()
        self._warnings: list[str] = self.record["warnings"]

    def run(self) -> None:
        fit, target, request, found = self.fit, self.target, self._request, self.record
        baseline = choose_baseline(fit, target, self._plan.first[-1], request.baseline)
        self._warnings += [*fit.warnings, *target.notes, *baseline.warnings]
        self._r_hats = summaries.r_hats(fit, summaries.default_names(fit, target))
        decision = (
            baseline.stop or self._out_of_reach(baseline) or self._climb(baseline) or self._judge(baseline)
        )
        found |= {"verdict": decision.verdict, "cause": decision.cause, "reason": decision.reason}
        found |= {"baseline": baseline.name, "checks": [check._asdict() for check in baseline.checks]}
        found |= {"chains": fit.shape[0], "draws": fit.size, "k_hat_threshold": k_hat_threshold(fit.size)}
        found |= {
            "r_hat": max(self._r_hats.values(), default=None),
            "precision": str(baseline.checker.precision),
        }
        found |= {"ci_prob": request.ci_prob, "ci_kind": request.ci_kind, "model": self._model()}
        self._warnings += target.notes_on(found["model"]["methods"])
        if self.rungs:
            self._describe_ladder()
        if decision.verdict == "inconclusive":
            found["recommendation"] = {"message": decision.remedy}
        elif decision.verdict == "resample":
            found["recommendation"] = self.advise()
            found["advice"] = found["recommendation"].pop("advice")
        else:
            self._warnings += findings.saved_output_warnings(baseline, self.rungs[-1], self._result)
            found["summary"] = summaries.table(
                fit, request.names, self.log_weight, request.ci_prob, request.ci_kind, self._r_hats
            )

    @property
    def log_ratio(self) -> Array:
        return self.rungs[-1].log_ratio if self.rungs else np.full(self.fit.size, np.nan)

    @property
    def log_weight(self) -> Array:
        weights = self.rungs[-1].weights if self.rungs else None
        return np.full(self.fit.size, np.nan) if weights is None else weights.log_weight

    def advise(self) -> dict[str, Any]:
        sound = self.record["verdict"] in ("reliable", "corrected")
        last = self.rungs[-1]
        return advice.advise(
            self.fit, self.target, last.accuracy, last.density, self.log_weight if sound else None
        )

    def _out_of_reach(self, baseline: Baseline) -> Decision | None:
        """Whether the ladder would miss the numerics that matter."""
        unrefined = self.target.unrefined
        if reason := self.target.untouched(baseline.checker.draws):
            return Decision("inconclusive", "unchanged", reason, unrefined[1] if unrefined else REFINE_HINT)
        return Decision("inconclusive", "own_solver", *unrefined) if unrefined else None

    def _weigh(self, baseline: Baseline, result: Result) -> Decision | None:
        """The first rungs against the baseline in `result`, and the noise that rounding gives them."""
        stored = baseline.stored
        self._seen = result["sampled"] if stored is None else stored.values - result.get("prior", 0.0)
        self.rungs.clear()
        if len(unknown := np.flatnonzero(~np.isfinite(self._seen))):
            what = "`log_prior`" if stored else f"Under {self.target.description} the model"
            return Decision(
                "inconclusive",
                "model_check",
                f"{what} gives no finite density for {len(unknown)} draws that the sampler accepted, first "
                f"at {self.fit.where(unknown[0])}.",
                "Check the model and the solver against those that were sampled.",
            )
        ladder.add_rungs(self.rungs, self._plan.first, self._result, self._seen, self.target.extrapolates)
        noise, worst = rounding_noise(baseline, self._plan.first[-1], self.log_ratio)
        self.record["noise_floor"], self._too_coarse = noise, noise > NOISY or worst > FRAGILE
        return None

    def _climb(self, baseline: Baseline) -> Decision | None:
        """Solve all draws until the ladder has converged, or say why that cannot be done."""
        fit, target, plan, rungs = self.fit, self.target, self._plan, self.rungs
        # A solve that fails has first used up every budget, and the verdict is known already.
        if plan.pilot.failed.any() and plan.seconds > LONG:
            return self._failed(plan.rows, plan.pilot)
        task = Task(tuple(plan.first), sampled=baseline.stored is None, prior=baseline.name == "lp")
        stride = replay_stride(fit, target, free=task.sampled)
        replaying = (task.sampled or stride) and not target.fast_replay
        expected = plan.seconds + bool(replaying) * SLOW_SOLVE * fit.size * target.solves
        self._result = self._runner.run(task, stride, expected)
        stop = self._weigh(baseline, self._result)
        # A draw that was rounded onto a bound has no finite prior.
        coarse = self._too_coarse or (stop is not None and baseline.checker.rounded)
        if coarse and baseline.stored and not target.no_replay and self._request.baseline is None:
            self._warnings.append(
                f"Rounding in the fit keeps {baseline.stored.name} from being the baseline, so its solver "
                "was replayed."
            )
            baseline.name, baseline.stored = "replay", None
            stop = self._weigh(baseline, self._runner.run(Task((), sampled=True), 0, expected))
        if stop:
            return stop
        for accuracy in plan.later:
            early = target.extrapolates and ladder.hopeless(rungs) and self._decide().verdict == "resample"
            # Tighter does not mend a failure, but it can mend a state that dipped below zero.
            undefined = (np.isnan(rungs[-1].density) & ~rungs[-1].failed).any()
            stuck = rungs[-1].failed.any() and not target.extrapolates
            if early or stuck or (ladder.settled(rungs, target.extrapolates) and not undefined):
                break
            self._result = self._runner.run(Task((accuracy,)), stride, expected)
            ladder.add_rungs(rungs, [accuracy], self._result, self._seen, target.extrapolates)
        return None

    def _decide(self) -> Decision:
        weights = self.rungs[-1].weights
        if weights is None:
            return Decision("inconclusive", "failed_solves", "")
        worst = max(self._r_hats, key=self._r_hats.__getitem__, default="")
        mixing = independence(self.log_ratio.reshape(self.fit.shape))
        # With no R-hat at all, no parameter ever moved.
        unmoved = np.inf if self.fit.shape[1] >= 16 else 1.0
        return decide(weights, self._r_hats.get(worst, unmoved), worst or "every parameter", mixing)

    def _judge(self, baseline: Baseline) -> Decision:
        fit, target, last = self.fit, self.target, self.rungs[-1]
        if len(undefined := last.undefined):
            ladder.refuse_undefined(fit, target, last.accuracy, undefined, len(undefined))
        if last.failed.any():
            stopped, failed_in = self._result["stopped"], self._result["failed_in"]
            found = Evaluation(last.density, np.empty(0), last.failed, stopped=stopped, failed_in=failed_in)
            return self._failed(np.arange(fit.size), found)
        decision = self._decide()
        self.record["converged"] = ladder.settled(self.rungs, target.extrapolates)
        if self.record["converged"]:
            check = findings.cross_check(fit, target, last)
            baseline.checks += [check] if check else []
            if check and not check.passed:
                reason = f"An independent solver does not confirm the reference: {check.detail}."
                remedy = (
                    "One may step over a pulse or a switch. Declare its times as `breakpoints` in model.py."
                )
                return Decision("inconclusive", "cross_check", reason, remedy)
        elif target.extrapolates and ladder.hopeless(self.rungs) and decision.verdict == "resample":
            self._warnings.append(
                "The ladder stopped short of converging, as no further rung could change the verdict."
            )
        else:
            return self._not_converged()
        if decision.verdict == "corrected" and last.weights and last.weights.shift_bound > UNEVEN:
            self._warnings.append(
                "The weights lose over half of the draws, so sds and tails are less sure than means. For a "
                "final fit, sample with a better solver: `odecheck advise` names one."
            )
        if zeros := int(np.isneginf(last.density).sum()):
            self._warnings.append(
                f"The accurate likelihood is zero for {zeros} of {fit.size} draws, which get no weight."
            )
        if (noise := self.record["noise_floor"]) > NEGLIGIBLE_SHIFT / 5:
            self._warnings.append(
                f"Rounding in the fit ({baseline.checker.precision}) adds noise of sd {noise:.2g} to the log "
                "ratios, which can pass for solver error. Save more digits (CmdStan: sig_figs)."
            )
        return decision

    @property
    def _other_reference(self) -> str:
        return {"ode": "; or try another --reference", "stan": "; or write it as a model.py"}.get(
            self.target.kind, ""
        )

    def _failed(self, rows: Array, found: Evaluation) -> Decision:
        first, *_ = self.record["failures"] = findings.failures(self.fit, self.target, rows, found)
        where = f"chain {first['chain']}, draw {first['draw']}" + f", in {first['ode']}" * bool(first["ode"])
        where += "" if np.isnan(first["time"]) else f", at t = {first['time']:.6g}"
        return Decision(
            "inconclusive",
            "failed_solves",
            f"The reference solve failed for {found.failed.sum()} of {len(rows)} draws tried "
            f"(first: {where}), so their weights are unknown.",
            "See whether the solution blows up or leaves its domain there; a loose solver can step past "
            f"that. If it is sound, try a --ladder that ends less tightly{self._other_reference}.",
        )

    def _not_converged(self) -> Decision:
        last = self.rungs[-1]
        reason = "One rung cannot show that the reference is accurate."
        if len(self.rungs) > 1:
            what = (
                f"the log ratios by {last.change:.2g}"
                if last.change > ladder.SETTLED
                else "the MAE or Pareto k"
            )
            reason = f"The ladder did not converge: its last rung still changed {what}."
        remedy = "Add tighter rungs to the ladder."
        if self._request.ladder is None and self.target.kind != "approximation":
            remedy = f"Look for a discontinuity that is not declared, or for chaos{self._other_reference}."
        return Decision("inconclusive", "not_converged", reason, remedy)

    def _model(self) -> dict[str, Any]:
        target = self.target
        prefix = "sum:method:"
        return {
            **{
                name: getattr(target, name)
                for name in ("kind", "description", "reference", "accuracy_name", "x_name")
            },
            "solver": target.solver and asdict(target.solver),
            "methods": {
                key.removeprefix(prefix): n for key, n in self._result.items() if key.startswith(prefix)
            },
            "variables": self._request.names,
            **{key: value for key, value in target.details.items() if key != "term_shape"},
        }

    def _describe_ladder(self) -> None:
        fit, target, found, last = self.fit, self.target, self.record, self.rungs[-1]
        found["ladder"] = [rung.row() for rung in self.rungs]
        found |= {
            name: found["ladder"][-1][name]
            for name in ("k_hat", "ess", "relative_efficiency", "shift_bound", "mae")
        }
        found["zero_weights"] = np.isneginf(last.density).sum()
        if compared := np.isfinite(last.error).sum():
            found |= {"mae_source": "stored" if target.stored else "replayed", "mae_draws": compared}
        found["errors"] = findings.errors(target, self._result)
        found["figures"] = {
            "trajectories": findings.trajectories(fit, target, last, self._result),
            "slice": findings.likelihood_slice(fit, target, last),
        }
