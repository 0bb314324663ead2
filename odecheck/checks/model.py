"""The claim that the model is the one that was sampled."""

from odecheck.checks.comparison import Comparison
from odecheck.checks.evidence import Evidence
from odecheck.findings import Check, Fault, Finding, Note


def compare(comparison: Comparison, baseline: str, forced: bool) -> list[Check]:
    """The model against all that the fit stores."""
    density, likelihood = comparison.target.baselines.density, comparison.usable_likelihood
    if density == "either":  # it need only match one
        checks = [comparison.log_likelihood(likelihood)] if likelihood else []
        checks += [comparison.reading.check] if comparison.reading and comparison.reading.check else []
        passed = [check for check in checks if check.passed]
        return passed if passed or forced else checks
    checks = []
    if comparison.possible and comparison.target.quantities.stored:
        checks.append(comparison.solution())
    if comparison.possible and likelihood and density == "likelihood":
        checks.append(comparison.log_likelihood(likelihood))
    has_lp = comparison.lp is not None and not comparison.target.baselines.why_no_lp
    # Without lp, only the log-likelihood can show that the observations are the fit's.
    if not has_lp and likelihood and (generated := comparison.generated_log_likelihood(likelihood)):
        checks.append(generated)
    # Forcing another baseline is the way round a `log_prior` that is in doubt.
    if has_lp and (baseline == "lp" or density == "whole" or not checks) and comparison.reading:
        checks += [comparison.reading.check] if comparison.reading.check else []
    return checks


def check(evidence: Evidence) -> list[Finding]:
    target, comparison, checks = evidence.target, evidence.comparison, evidence.baseline.checks
    findings: list[Finding] = [*checks]
    if failed := [check for check in checks if not check.passed]:
        reason = f"The model does not reproduce the fit: {'; '.join(check.detail for check in failed)}."
        findings.append(Fault("model", "model_check", reason, target.remedy("model_check", checks)))
    elif evidence.baseline.name and not checks:
        why = "the fit stores nothing that the model can be compared with"
        if not comparison.possible:
            why = f"{target.description} can be neither replayed nor imitated; give its tolerance"
        note = f"The model could not be checked against the fit: {why}. The verdict takes it on trust."
        findings.append(Note(note))
    return findings
