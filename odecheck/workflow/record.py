"""The stored form of a result. docs/results.md describes it."""

import hashlib
import math
import platform
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np

from odecheck.arrays import Draws
from odecheck.version import __version__

FORMAT_VERSION = 1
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
    inputs = [
        {"role": role, "name": p.name, "sha256": _file_hash(p)}
        for role, paths in files.items()
        for p in paths
    ]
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
