"""The stored form of a result. docs/results.md describes it."""

import hashlib
import math
import platform
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from odecheck.arrays import Draws
from odecheck.checks.evidence import Evidence
from odecheck.checks.verdict import Decision
from odecheck.findings import Check, Finding, Note
from odecheck.models.target import Adjustable
from odecheck.stats.psis import k_hat_threshold
from odecheck.version import __version__
from odecheck.workflow import figures
from odecheck.workflow.summaries import Summary

FORMAT_VERSION = 1
_OF_LAST_RUNG = ("k_hat", "ess", "relative_efficiency", "shift_bound", "mae")
_PACKAGES = ("numpy", "scipy", "xarray", "arviz-stats", "llvmlite", "stanli", "scikit-sundae")


def blank() -> dict[str, Any]:
    """Every field, in order, as it stands when an audit stops before it gets there."""
    fields = """verdict cause reason recommendation baseline k_hat k_hat_threshold ess relative_efficiency
        shift_bound mae mae_source mae_draws chains draws r_hat zero_weights precision noise_floor summary
        ci_prob ci_kind advice model provenance"""
    lists = ("ladder", "checks", "errors", "failures", "warnings")
    return {
        "format_version": FORMAT_VERSION,
        **dict.fromkeys(fields.split()),
        "converged": False,
        **{name: [] for name in lists},
        "figures": {"trajectories": [], "slice": None},
    }


def of(
    evidence: Evidence, findings: Sequence[Finding], decision: Decision, summary: Summary
) -> dict[str, Any]:
    fit, target, solved = evidence.fit, evidence.target, evidence.solved
    found = blank() | {name: getattr(decision, name) for name in ("verdict", "cause", "reason")}
    found |= {name: getattr(evidence, name) for name in ("noise_floor", "failures", "converged")}
    found |= {"baseline": evidence.baseline.name, "precision": str(evidence.comparison.precision)}
    found |= {"chains": fit.shape[0], "draws": fit.size, "k_hat_threshold": k_hat_threshold(fit.size)}
    found |= {"ci_prob": summary.ci_prob, "ci_kind": summary.ci_kind}
    found["r_hat"] = max(evidence.r_hats.values(), default=None)
    found["checks"] = [check._asdict() for check in findings if isinstance(check, Check)]
    found["warnings"] = [note.text for note in findings if isinstance(note, Note)]
    found["model"] = target.describe() | {
        "description": target.description,
        "reference": target.ladder.reference,
        "accuracy_name": target.ladder.name,
        "x_name": target.quantities.x_name,
        "solver": asdict(target.solver) if isinstance(target, Adjustable) else None,
        "methods": {key[11:]: n for key, n in solved.items() if key.startswith("sum:method:")},
        "variables": summary.names,
    }
    if evidence.rungs:
        last, found["ladder"] = evidence.rungs[-1], [rung.row() for rung in evidence.rungs]
        found |= {n: found["ladder"][-1][n] for n in _OF_LAST_RUNG}
        found["zero_weights"] = np.isneginf(last.density).sum()
        if compared := np.isfinite(last.error).sum():
            found["mae_source"] = "stored" if target.quantities.stored else "replayed"
            found["mae_draws"] = compared
        found["errors"] = figures.errors(target, solved)
        found["figures"] = {
            "trajectories": figures.trajectories(fit, target, last, solved),
            "slice": figures.likelihood_slice(fit, target, last),
        }
    return found


def strict(value: Any) -> Any:
    """As JSON can hold it: plain types, and None for what is not finite."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): strict(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _file_hash(path: Path) -> str:
    sha = hashlib.sha256()
    for file in sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]:
        with file.open("rb") as stream:
            hashlib.file_digest(stream, lambda: sha)
    return sha.hexdigest()


def packages() -> dict[str, str]:
    versions = {}
    for name in _PACKAGES:
        try:
            versions[name] = metadata.version(name)
        except metadata.PackageNotFoundError:  # scikit-sundae, where it has no wheel
            continue
    return versions


def provenance(files: Mapping[str, Sequence[Path]], draws: Draws) -> dict[str, Any]:
    named = [(role, path) for role, paths in files.items() for path in paths]
    inputs = [{"role": role, "name": path.name, "sha256": _file_hash(path)} for role, path in named]
    if not files["fit"]:
        sha = hashlib.sha256(b"".join(np.ascontiguousarray(values).tobytes() for values in draws.values()))
        inputs.insert(0, {"role": "fit", "name": "draws in memory", "sha256": sha.hexdigest()})
    return {
        "odecheck": __version__,
        "python": platform.python_version(),
        "packages": packages(),
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "inputs": inputs,
    }
