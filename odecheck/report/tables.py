"""The report's tables. One with no rows is left out of the report."""

from collections.abc import Callable
from itertools import zip_longest
from typing import Any

from odecheck.report import entries
from odecheck.report.document import Code, Table, Text, sentence
from odecheck.report.entries import MISSING, Record, accuracy, fixed, known, model, short, to_scale, whole

_BASELINES = {
    "lp": "the log density that the sampler stored",
    "log_likelihood": "the log-likelihood stored in the fit",
    "replay": "the fit's solver, run again",
}

_CLAIMS = {
    "baseline": "The baseline is what the sampler saw",
    "model": "The model is the one that was sampled",
    "reference": "The reference is the exact model",
    "coverage": "The draws cover the true posterior",
    "chains": "The chains have mixed",
}
_NOTES = ("used", "safe", "recommended")

# field: heading, format
_RUNG: dict[str, tuple[str, Callable[[Any], str]]] = {
    "mae": ("MAE", lambda value: short(value, 4)),
    "max_log_ratio": ("largest log ratio", short),
    "change": ("change", lambda value: short(value, 2)),
    "failed": ("failed", whole),
    "seconds": ("seconds", fixed),
    "k_hat": ("Pareto k̂", fixed),
    "ess": ("ESS", whole),
    "relative_efficiency": ("efficiency", lambda value: fixed(value, 3)),
    "shift_bound": ("shift bound", lambda value: short(value, 2)),
}


def overview(record: Record) -> Table:
    source = "the fit saved" if record.get("mae_source") == "stored" else "the fit's solver gives"
    threshold = fixed(record.get("k_hat_threshold"))
    bound, zeros = short(record.get("shift_bound"), 2), whole(record.get("zero_weights") or None)
    figures = [
        ("Shift bound", bound, "the most that reweighting moves any mean, in sds"),
        ("Pareto k̂", fixed(record.get("k_hat")), f"uneven weights can be trusted up to {threshold}"),
        ("ESS of the weights", whole(record.get("ess")), f"of {whole(record.get('draws'))} draws"),
        ("MAE", short(record.get("mae")), f"the largest error in what {source}"),
        ("Largest R-hat", fixed(record.get("r_hat"), 3), "near 1 if the chains have mixed"),
        ("Zero weights", zeros, "draws whose accurate likelihood is zero"),
    ]
    if record["verdict"] == "inconclusive":  # good weights would read as reassurance
        figures = figures[3:]
    elif record["verdict"] == "repaired":
        repair = record["repair"]
        figures = [
            ("Pareto k̂ of the repair", fixed(repair["k_hat"]), "on fresh draws, which no fitting saw"),
            ("ESS of the repair", whole(repair["ess"]), f"of {whole(repair['draws'])} fresh draws"),
            ("Drift", short(repair["drift"], 2), "the most that further steps moved any mean, in sds"),
            ("Pareto k̂ of the fit", fixed(record.get("k_hat")), "of the weights of its own draws"),
            figures[3],
        ]
    return Table("", ["figure", "value", "meaning"], "lrl", [row for row in figures if row[1] != MISSING])


def rungs(record: Record, caption: str, fields: list[str]) -> Table:
    """Some columns of the ladder, less those with nothing to say."""
    ladder = record.get("ladder") or []
    fields = [field for field in fields if any(known(rung.get(field)) for rung in ladder)]
    fields = [field for field in fields if field != "failed" or any(rung.get(field) for rung in ladder)]
    rows = [[accuracy(rung.get("accuracy")), *(_RUNG[f][1](rung.get(f)) for f in fields)] for rung in ladder]
    header = [model(record, "accuracy_name", "accuracy"), *(_RUNG[field][0] for field in fields)]
    return Table(caption, header, "l" + "r" * len(fields), rows if fields else [])


def summaries(record: Record, limit: int) -> Table:
    found = entries.summary(record)
    bounds = entries.interval_columns(record)
    rows = []
    for name in entries.most_moved(found, limit):
        row = found[name]
        scaled = [to_scale(row.get(f), row.get("sd")) for f in ("mean", "sd", *bounds, "mean_uncorrected")]
        mcse = row.get("mcse_mean")
        error = [to_scale(mcse, mcse and 10 * mcse), whole(row.get("ess"))]
        rows.append([name, *scaled[:4], *error, scaled[4], fixed(row.get("shift"), 3, "+")])
    caption = (
        f"{entries.outcome(record).capitalize()} summaries, with the {entries.interval_label(record)}. "
        "“Before” is the fit's own mean, and the shift from it is in posterior sds."
    )
    if len(found) > limit:
        caption += f" These are the {limit} of {len(found):,} entries that moved most."
    header = ["", "mean", "sd", "lower", "upper", "MCSE", "ESS", "before", "shift"]
    return Table(caption, header, "l" + "r" * 8, rows)


def errors(record: Record) -> Table:
    names = ["ODE", "state"] if model(record, "kind") == "ode" else ["variable", "entry"]
    found = (record.get("errors") or [])[:10]
    rows = [[str(e.get("group") or ""), str(e["name"]), short(e.get("x"), 4)] for e in found]
    rows = [[*row, short(e.get("error"))] for row, e in zip(rows, found, strict=True)]
    groups = {row[0] for row in rows}
    skip = not any(groups) or (len(groups) < 2 and model(record, "kind") != "ode")
    header = [*names, model(record, "x_name", "index"), "error"]
    return Table("Where the error is largest.", header[skip:], "llrr"[skip:], [row[skip:] for row in rows])


def failures(record: Record) -> Table:
    rows = [
        [whole(f.get("chain")), whole(f.get("draw")), short(f.get("ode") or None), short(f.get("time"), 4)]
        for f in (record.get("failures") or [])[:10]
    ]
    caption = "The first reference solves that failed. Chains and draws are counted from 0."
    return Table(caption, ["chain", "draw", "ODE", "stopped at"], "rrlr", rows)


def breakpoints(record: Record) -> Table:
    found = model(record, "breakpoints") or []
    rows = []
    for entry in found[:10]:
        times = ", ".join(short(time, 4) for time in entry["times"][:8])
        times += ", …" if entry["count"] > 8 else ""
        times += " (vary by draw)" if entry["varies"] else ""
        rows.append([str(entry["ode"]), whole(entry["count"]), times])
    some = f", for the first 10 of {len(found):,} ODEs" if len(found) > 10 else ""
    skip = not any(row[0] for row in rows)  # a lone ODE has no label
    caption = f"Discontinuities at which the reference restarts{some}."
    return Table(caption, ["ODE", "count", "times"][skip:], "lrl"[skip:], [row[skip:] for row in rows])


def _setting(record: Record, solver: Record) -> str:
    fields = ("tol",) if solver.get("tol") else ("rtol", "atol", "steps", "step_size")
    given = {field: accuracy(solver[field]) for field in fields if known(solver.get(field))}
    if solver["name"] == "other" and model(record, "kind") != "ode" and given:
        return f"{model(record, 'accuracy_name', 'accuracy')} = {next(iter(given.values()))}"
    return f"{solver['name']}({', '.join(f'{field}={value}' for field, value in given.items())})"


def advice(record: Record) -> Table:
    tried = record.get("advice") or []
    # A long run of failures says no more than its last, which shows where the margin begins.
    trials = [
        trial
        for trial, after in zip_longest(tried, tried[1:])
        if any(trial.get(note) for note in _NOTES)
        or after is None
        or after.get("safe")
        or after["solver"]["name"] != trial["solver"]["name"]
    ]
    evaluations = all(known(trial.get("evaluations")) for trial in trials)
    rows = [
        [
            _setting(record, trial["solver"]),
            trial["verdict"],
            # Larger bounds come from a few draws, and only their being large is known.
            "over 3" if (trial.get("shift_bound") or 0) > 3 else short(trial.get("shift_bound"), 2),
            short(trial.get("roughness"), 2),
            whole(trial["evaluations"]) if evaluations else short(1000 * (trial.get("seconds") or 0), 2),
            ", ".join(note for note in _NOTES if trial.get(note)),
        ]
        for trial in trials
    ]
    caption = (
        f"{len(trials)} of the {len(tried)} settings tried, as predicted from these draws. "
        "Roughness is the noise in the log-likelihood, and cost is "
        f"{'evaluations of the right-hand side' if evaluations else 'milliseconds'} per draw."
    )
    return Table(caption, ["setting", "verdict", "shift bound", "roughness", "cost", ""], "llrrrl", rows)


def claims(record: Record) -> Table:
    outcome = {True: "holds", False: "FAILS", None: "not shown"}
    rows: list[list[Text]] = [
        [_CLAIMS[row["claim"]], outcome[row["holds"]], sentence("; ".join(row["evidence"]) or MISSING)]
        for row in record.get("claims") or []
    ]
    return Table("What a pass rests on.", ["claim", "result", "evidence"], "lll", rows)


def checks(record: Record) -> Table:
    outcome = {True: "passed", False: "FAILED", None: "not run"}
    rows: list[list[Text]] = [
        [str(check["name"]), outcome[check.get("passed")], sentence(check.get("detail") or "")]
        for check in record.get("checks") or []
    ]
    return Table("", ["check", "result", "detail"], "lll", rows)


def provenance(record: Record) -> Table:
    source = record.get("provenance") or {}
    versions = {name: source.get(name.lower()) for name in ("odecheck", "Python")}
    versions |= source.get("packages") or {}
    solves = (model(record, "methods") or {}).items()
    baseline = record.get("baseline")
    floor = record.get("noise_floor") or 0
    facts = {
        "Fit's solver": model(record, "description"),
        "Calls": "; ".join(f"{call['text']} at {call['place']}" for call in model(record, "calls") or []),
        "Reference": record.get("ladder") and model(record, "reference"),
        "Solves at the last rung": ", ".join(f"{whole(number)} by {method}" for method, number in solves),
        "Baseline": f"{baseline}: {_BASELINES[baseline]}" if baseline in _BASELINES else baseline,
        "Precision of the fit": record.get("precision"),
        "Noise floor": f"rounding adds an sd of {short(floor, 2)} to the log ratios"
        if floor > 1e-9
        else None,
        "Created (UTC)": source.get("created"),
        "Software": ", ".join(f"{name} {version}" for name, version in versions.items() if version),
    }
    return Table("", ["item", "value"], "ll", [[item, str(value)] for item, value in facts.items() if value])


def inputs(record: Record) -> Table:
    rows = [
        [str(item["role"]), str(item["name"]), Code(item["sha256"]) if item.get("sha256") else MISSING]
        for item in (record.get("provenance") or {}).get("inputs") or []
    ]
    return Table("", ["input", "name", "SHA-256"], "lll", rows)
