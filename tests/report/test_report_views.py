"""Synthetic results for the tests of plots and pages, and a check that they are what they claim."""

import json

import numpy as np
import pytest

from odecheck.checks.chains import mixing
from odecheck.checks.verdict import Spread, decide
from odecheck.report.view import View
from odecheck.stats.psis import k_hat_threshold, smooth
from odecheck.stats.summary import summarise

VERDICTS = ("reliable", "corrected", "resample", "inconclusive")
HOSTILE = ("<b>", "a|b", "k_on", "y0[hare]", "$x^$", r"\input", "σ_β", "速度", "[1]*", "50%&#{~}", "é--`a`")


def make_view(verdict="corrected", names=("alpha", "beta"), draws=400, **changes):
    """The log ratio follows the last name. `changes` replace fields of the record."""
    rng = np.random.default_rng(1)
    values = rng.normal(5, 1, (2, draws // 2, len(names)))
    log_ratio = {"reliable": 0.002, "resample": 3.0}.get(verdict, 0.2) * values[..., -1]
    weights = smooth(log_ratio)
    decision = decide(
        mixing({names[0]: 1.4 if verdict == "inconclusive" else 1.0}, draws), Spread.of(weights)
    )
    figures = {
        "mae": 0.64,
        "k_hat": weights.k_hat,
        "ess": weights.ess,
        "relative_efficiency": weights.ess / draws,
        "shift_bound": weights.shift_bound,
    }
    summary = None
    if verdict in ("reliable", "corrected"):
        columns = summarise(values, weights.log_weight, 0.89, "eti")
        summary = {
            name: {field: column[i] for field, column in columns.items()} for i, name in enumerate(names)
        }
    rung = figures | {"max_log_ratio": 0.7, "failed": 0, "seconds": 0.1}
    x = np.array([3.0, 1.0, 2.0, 4.0])
    curve = {"x": list(x), "used": list(1.1 * x), "accurate": list(x), "error": list(0.1 * x)}
    record = figures | {
        "format_version": 1,
        "verdict": decision.verdict,
        "reason": decision.reason,
        "cause": decision.cause,
        "recommendation": None
        if summary
        else {"message": "Sample again with `--tol 1e-6`.", "paste": "f(x_1, 1e-6)"},
        "baseline": "lp",
        "k_hat_threshold": k_hat_threshold(draws),
        "mae_source": "stored",
        "mae_draws": draws,
        "chains": 2,
        "draws": draws,
        "r_hat": 1.4 if verdict == "inconclusive" else 1.0,
        "ladder": [rung | {"accuracy": 1e-4, "change": None}, rung | {"accuracy": 1e-8, "change": 1e-5}],
        "converged": True,
        "summary": summary,
        "ci_prob": 0.89,
        "ci_kind": "eti",
        "checks": [{"name": "lp", "passed": True, "detail": f"`{names[0]}` agrees with {names[-1]}."}],
        "errors": [{"group": names[0], "name": names[-1], "x": 4.0, "error": 0.4}],
        "failures": [],
        "model": {
            "kind": "ode",
            "solver": {"name": "stan:bdf", "rtol": 0.02, "atol": 0.001},
            "description": "stan:bdf(rtol=0.02, atol=0.001)",
            "reference": "dop853",
            "accuracy_name": "tolerance",
            "x_name": "time",
            "methods": {"dop853": draws},
            "breakpoints": [{"ode": names[0], "count": 1, "times": [2.5], "varies": False}],
        },
        "figures": {
            "trajectories": [curve | {"group": names[0], "name": names[-1]}],
            "slice": curve | {"parameter": names[-1]},
        },
        "warnings": [f"{name} is odd." for name in names[:12]],
        "provenance": {
            "odecheck": "1.2.3",
            "python": "3.11.9",
            "packages": {"numpy": "2.4.0"},
            "created": "2025-01-02T03:04:05Z",
            "inputs": [{"role": "fit", "name": "my_fit.nc", "sha256": "0123456789abcdef" * 4}],
        },
    }
    by_name = {name: values[..., i].ravel() for i, name in enumerate(names)}
    record = json.loads(json.dumps(record | changes, allow_nan=False))
    return View(record, log_ratio.ravel(), weights.log_weight.ravel(), by_name)


def stopped_view():
    """An audit that stopped before the ladder: every figure is null."""
    record = dict.fromkeys(make_view().record)
    return View(record | {"verdict": "inconclusive", "cause": "model_check", "reason": "The model differs."})


@pytest.mark.parametrize("verdict", VERDICTS)
def test_each_view_earns_its_verdict(verdict):
    assert make_view(verdict).record["verdict"] == verdict
