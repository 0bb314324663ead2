"""The files that an audit is asked to write."""

import contextlib
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from odecheck.files import check_outputs
from odecheck.findings import PASSING

PathLike = str | os.PathLike[str]


@dataclass(frozen=True)
class Outputs:
    json: Path | None = None
    output: Path | None = None
    resampled: Path | None = None
    plots: Path | None = None
    cache: Path | None = None
    reports: tuple[Path, ...] = ()

    @classmethod
    def of(cls, *paths: PathLike | None, reports: PathLike | Iterable[PathLike] | None) -> "Outputs":
        several = [reports] if isinstance(reports, str | os.PathLike) else reports or ()
        single: list[Any] = [None if path is None else Path(path).expanduser() for path in paths]
        return replace(cls(*single), reports=tuple(Path(path).expanduser() for path in several))

    def check(self, inputs: Iterable[Path]) -> None:
        from odecheck.report.pages import check_report  # late, so that --help answers at once

        for path in self.reports:
            check_report(path)
        files = [path for path in (self.json, self.output, self.resampled, *self.reports) if path]
        check_outputs(files, inputs, folders=[path for path in (self.plots, self.cache) if path])

    def write(self, result: Any) -> None:
        """The JSON comes last, so that if it is there, so is everything else."""
        if self.output:
            result.to_netcdf(self.output)
        if self.resampled and result.verdict in PASSING:
            from odecheck.fits.write import write_netcdf

            tree = result.resample(random_seed=0)
            write_netcdf(
                self.resampled, {node.path.strip("/") or "/": node.to_dataset() for node in tree.subtree}
            )
        for path in self.reports:
            result.report(path)
        if self.plots:
            result.save_plots(self.plots)
        if self.json:
            result.to_json(self.json)
            if _is_result(_aside(self.json)):
                _aside(self.json).unlink()


def _aside(path: Path) -> Path:
    return path.with_name(path.name + ".stale")


def _is_result(path: Path) -> bool:
    with contextlib.suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                start = file.read(4096)
            return start.lstrip().startswith(b"{") and b'"verdict"' in start
    return False


def set_aside(path: Path) -> None:
    """An earlier run's JSON must not pass for this one's if this one fails. It is kept until then."""
    if _is_result(path) and os.access(path, os.W_OK):
        with contextlib.suppress(OSError):  # a folder that cannot be written is refused by `check`
            path.resolve().replace(_aside(path))
