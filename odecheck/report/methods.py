"""The methods paragraph. Each sentence is written only if the record shows that it is true."""

from odecheck.report.entries import Record, accuracy, counted, fixed, known, model, short, whole

REFERENCE = (
    "Timonen, Siccha, Bales, Lähdesmäki and Vehtari, “An importance sampling approach for reliable and "
    "efficient inference in Bayesian ordinary differential equation models”, arXiv:2205.09059."
)
MOMENT_MATCHING = (
    "Paananen, Piironen, Bürkner and Vehtari, “Implicitly adaptive importance sampling”, Statistics and "
    "Computing 31, 16 (2021)."
)

_BASELINES = {
    "lp": "the log density that the sampler stored",
    "log_likelihood": "the log-likelihood stored in the fit",
    "replay": "the one recomputed at the setting used for sampling",
}


def methods(record: Record) -> str:
    version = (record.get("provenance") or {}).get("odecheck") or ""
    sentences = [
        _sampling(record),
        f"We assessed the effect of numerical error on the posterior with odecheck {version}".strip()
        + ", which follows the importance sampling workflow of Timonen et al. (arXiv:2205.09059).",
    ]
    if record.get("ladder"):
        sentences += [_ladder(record), _error(record), _weights(record)]
    return " ".join(filter(None, [*sentences, _conclusion(record)]))


def references(record: Record) -> list[str]:
    cited = [REFERENCE, MOMENT_MATCHING] if record["verdict"] == "repaired" else [REFERENCE]
    return [f"Reference: {work}" for work in cited]


def _solver(record: Record) -> str:
    solver = model(record, "solver") or {}
    if model(record, "kind") != "ode" or not solver.get("name"):
        return model(record, "description", "a numerical approximation")
    name = "a solver" if solver["name"] == "other" else f"the solver {solver['name']}"
    if solver.get("steps"):
        return f"{name} with {counted(solver['steps'], 'step')} between output times"
    if solver.get("step_size"):
        return f"{name} with step size {accuracy(solver['step_size'])}"
    if known(solver.get("rtol")):
        rtol, atol = accuracy(solver["rtol"]), accuracy(solver.get("atol"))
        both = f"and absolute tolerance {rtol}"
        if rtol != atol:
            both = f"tolerance {rtol} and absolute tolerance {atol}"
        return f"{name} at relative {both}"
    return name


def _sampling(record: Record) -> str:
    size = ""
    if record.get("draws") and record.get("chains"):
        size = f" ({counted(record['draws'], 'draw')} from {counted(record['chains'], 'chain')})"
    # A failed model check means that the fit may not have used this solver at all.
    verb = "was taken to have been" if record.get("cause") == "model_check" else "was"
    how = {"stan": "from a Stan program that uses", "approximation": "with the approximation"}
    return f"The posterior {verb} sampled{size} {how.get(model(record, 'kind'), 'using')} {_solver(record)}."


def _ladder(record: Record) -> str:
    rungs, name = record["ladder"], model(record, "accuracy_name", "accuracy")
    first, last = accuracy(rungs[0].get("accuracy")), accuracy(rungs[-1].get("accuracy"))
    reference = model(record, "reference")
    same = model(record, "kind") == "approximation" or reference in ("", "the same, refined")
    setting = f"taking {name} from {first} to {last}" if len(rungs) > 1 else f"with {name} set to {last}"
    if len(rungs) > 1 and record.get("converged"):
        setting += ", by which point the results had converged"
    return f"The draws were evaluated again with {'the same method' if same else reference}, {setting}."


def _error(record: Record) -> str:
    if not known(record.get("mae")) or record["verdict"] == "inconclusive":
        return ""
    what = "solution" if model(record, "kind") == "ode" else "numerical output"
    source = (
        "saved in the fit" if record.get("mae_source") == "stored" else "at the setting used for sampling"
    )
    some = record.get("mae_draws") and record["mae_draws"] != record.get("draws")
    over = f" over {counted(record['mae_draws'], 'draw')}" if some else ""
    return f"The maximum absolute error (MAE) of the {what} {source} was {short(record['mae'])}{over}."


def _weights(record: Record) -> str:
    if record["verdict"] == "inconclusive":  # a good k-hat would read as reassurance
        return ""
    baseline = _BASELINES.get(record.get("baseline") or "", "the one that the sampler saw")
    density = "log-likelihood" if record.get("baseline") == "log_likelihood" else "log density"
    k_hat, threshold = record.get("k_hat"), record.get("k_hat_threshold")
    shape = "no estimable Pareto shape k̂"
    if known(k_hat):
        shape = f"k̂ = {fixed(k_hat)}" + (f" (threshold {fixed(threshold)})" if known(threshold) else "")
    ess = f" and an effective sample size of {whole(record['ess'])}" if known(record.get("ess")) else ""
    return (
        f"Importance ratios compared the accurate {density} with {baseline}. "
        f"Pareto-smoothed importance sampling gave {shape}{ess}."
    )


def _repair(repair: Record) -> str:
    return (
        f"we moved the draws by moment matching (Paananen et al., 2021; {repair['passes']} passes) and by "
        f"{repair['steps']} Markov steps under the accurate density. From a Student t fitted to them we took "
        f"{counted(repair['draws'], 'new draw')}, whose importance weights had k̂ = {fixed(repair['k_hat'])} "
        f"and an effective sample size of {whole(repair['ess'])}. After resampling, the last of those steps "
        f"moved no mean by more than {short(repair['drift'], 2)} posterior standard deviations. We report "
        "summaries of the resulting draws."
    )


def _conclusion(record: Record) -> str:
    verdict, bound = record["verdict"], record.get("shift_bound")
    if verdict == "inconclusive":
        return f"The assessment was inconclusive. {record.get('reason') or ''}".replace("`", "").strip()
    fault = "These weights are too uneven to correct the draws"
    if record.get("cause") == "cut_off":
        fault = "However, the solver had kept the sampler out of part of the accurate posterior"
    if verdict == "resample":
        return f"{fault}, so the posterior has to be sampled again at a higher accuracy."
    if verdict == "repaired":
        return f"{fault}, so {_repair(record['repair'])}"
    size = (
        f"{short(max(bound, 0.001), 2)} posterior standard deviations" if known(bound) else "a small amount"
    )
    if verdict == "corrected":
        return (
            f"Reweighting can move a posterior mean by up to {size}, so we report importance-weighted "
            "summaries, with Monte Carlo standard errors that allow for the weights and for autocorrelation."
        )
    k_hat, threshold = record.get("k_hat"), record.get("k_hat_threshold")
    high = known(k_hat) and known(threshold) and k_hat > threshold
    lead = (
        "Although k̂, which ignores the scale of the weights, is high, reweighting" if high else "Reweighting"
    )
    return f"{lead} moves no posterior mean by more than {size}, so the draws were used as they are."
