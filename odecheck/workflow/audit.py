"""One audit, as the steps of the method."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Any

from odecheck import progress
from odecheck.checks import balance, baseline, chains, coverage, model, reference, variants, weights
from odecheck.checks.comparison import Comparison
from odecheck.checks.evidence import Evidence
from odecheck.checks.verdict import decide, spread_of, voids_weights
from odecheck.findings import PASSING, Note
from odecheck.fits.fit import Fit
from odecheck.workflow import advice, figures, record
from odecheck.workflow.ladder import Plan, climb
from odecheck.workflow.repair import steps as repair
from odecheck.workflow.running.runner import Runner
from odecheck.workflow.summaries import Summary

# What a pass rests on. Those before solving need only a few draws.
BEFORE_SOLVING = (baseline.check, model.check, coverage.divergences)
AFTER_SOLVING = (
    baseline.support,
    reference.check,
    balance.check,
    weights.check,
    coverage.check,
    chains.check,
)


@dataclass(frozen=True)
class Request:
    ladder: Sequence[Any] | None
    baseline: str | None
    summary: Summary
    repair: bool = False


def run(runner: Runner, plan: Plan, request: Request) -> tuple[dict[str, Any], Evidence, Fit | None]:
    """The record, what it was made from, and any repaired draws."""
    with ExitStack() as stack:
        return _run(runner, plan, request, stack)


def _run(
    runner: Runner, plan: Plan, request: Request, stack: ExitStack
) -> tuple[dict[str, Any], Evidence, Fit | None]:
    fit, summary = runner.fit, request.summary
    names = runner.target.summarised(fit)
    r_hats = stack.enter_context(runner.aside(names, partial(chains.r_hats, fit, names)))

    # 1. Recover what the sampler saw, and compare the model with what the fit stores.
    stated = Comparison(fit, runner.target, plan.first[-1], forced=request.baseline is not None)
    comparison, findings = variants.identify(stated, request.baseline)
    runner.target = target = comparison.target
    chosen = baseline.choose(comparison, request.baseline)
    evidence = Evidence(fit, target, comparison, chosen, fixed_ladder=request.ladder is not None)
    findings += [*map(Note, fit.warnings), *target.doubts(comparison.draws)]
    for check in BEFORE_SOLVING:
        findings += check(evidence)

    # 2. Solve every draw at tighter and tighter rungs, weigh them, and check the outcome.
    if not voids_weights(findings):
        findings += climb(runner, plan, evidence)
    progress.begin("Checking")
    evidence.r_hats = r_hats()
    weighed = partial(summary.table, fit, evidence.log_weight, evidence.r_hats)
    table = weighed if voids_weights(findings) else stack.enter_context(runner.aside(summary.names, weighed))
    for check in AFTER_SOLVING:
        if not voids_weights(findings):
            findings += check(evidence)

    # 3. Decide, and give corrected summaries, or repaired draws, or what to do.
    decision = decide(findings, spread_of(evidence))
    if decision.verdict in PASSING:
        findings += figures.saved_output_notes(evidence)
    attempt = repair.consider(evidence, request.repair) if decision.verdict == "resample" else None
    if attempt and attempt.fit:
        return (
            record.of_repaired(evidence, findings, decision, summary, attempt),
            evidence,
            attempt.fit,
        )
    found = record.of(evidence, findings, decision, summary)
    if decision.verdict in PASSING:
        found["summary"] = table()
    elif attempt:
        found["recommendation"] = advice.advise(evidence, failed=True)
        found["advice"], found["repair"] = found["recommendation"].pop("advice"), attempt.entry()
    else:
        found["recommendation"] = {"message": decision.remedy}
    return found, evidence, None
