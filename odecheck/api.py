"""`audit`, and the functions built on it."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import pandas as pd
from arviz_base import rcParams

from odecheck.errors import InputError
from odecheck.fits.data import data_sources, read_data
from odecheck.fits.read import fit_paths, read_fit
from odecheck.models.declared import Approximation
from odecheck.models.load import Choices, load_target
from odecheck.models.target import Target
from odecheck.outputs import Outputs, PathLike, as_path, set_aside
from odecheck.report import terminal
from odecheck.result import Audit
from odecheck.solver import Solver
from odecheck.version import __version__
from odecheck.workflow import parallel, record, summaries
from odecheck.workflow.audit import Auditor, Request
from odecheck.workflow.baseline import BASELINES
from odecheck.workflow.blocks import draws_of
from odecheck.workflow.cache import Cache
from odecheck.workflow.ladder import plan
from odecheck.workflow.runner import Runner


def audit(
    fit: Any,
    model: Any,
    *,
    data: Any = None,
    solver: Solver | str | None = None,
    tol: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    steps: int | None = None,
    step_size: float | None = None,
    max_steps: int | None = None,
    reference: str = "auto",
    ladder: Sequence[Any] | None = None,
    baseline: str | None = None,
    refine: str | None = None,
    var_names: str | Sequence[str] | None = None,
    filter_vars: str | None = None,
    ci_prob: float | None = None,
    ci_kind: str | None = None,
    json: PathLike | None = None,
    output: PathLike | None = None,
    resampled: PathLike | None = None,
    report: PathLike | Sequence[PathLike] | None = None,
    plots: PathLike | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    executor: Any = None,
    cache: PathLike | None = None,
    quiet: bool = False,
) -> Audit:
    """Find out whether solver error changed a posterior, and what the posterior is without it.

    Parameters
    ----------
    fit
        A file, a folder or a list of chain files; a `DataTree`, an `InferenceData` or a cmdstanpy fit.
    model
        The path of a model.py or model.stan, a `Model`, an `Approximation`, or a function of the
        data that returns one. A model.py is code, and is run.
    data
        A JSON, R dump or CSV file, a mapping, or a list of those. It goes on top of the fit's own.
    solver, tol, rtol, atol, steps, step_size, max_steps
        The solver that the fit was sampled with. They override the model's.
    reference
        The accurate solver: ``"auto"``, ``"dop853"``, or any solver that can be replayed.
    ladder
        The accuracies to solve at, loosest first. By default they tighten until nothing changes.
    baseline
        ``"lp"``, ``"log_likelihood"`` or ``"replay"``. By default, the first that there is.
    refine
        For a Stan program with its own solver, the data variable that sets its accuracy.
    var_names, filter_vars, ci_prob, ci_kind
        What to summarise and with which interval, as in ArviZ, whose defaults apply.
    json, output, resampled, report, plots
        Files to write: the record; the fit with its weights; corrected draws; reports; a folder of plots.
    jobs
        Processes to use. By default all cores, if the work is long enough to gain by it.
    scheduler, executor
        The address of a Dask scheduler; or a Dask client or `concurrent.futures` executor.
    cache
        A folder for finished blocks, from which an interrupted audit resumes.
    quiet
        Show no progress bar. There is only ever one on a terminal.

    Raises
    ------
    InputError
        If an input or option cannot be used. A fit that cannot be judged is not an error: its
        verdict is ``"inconclusive"``.
    """
    reports = [report] if isinstance(report, str | os.PathLike) else report or ()
    outputs = Outputs(
        json=as_path(json),
        output=as_path(output),
        resampled=as_path(resampled),
        reports=tuple(Path(path).expanduser() for path in reports),
        plots=as_path(plots),
        cache=as_path(cache),
    )
    if outputs.json:
        set_aside(outputs.json)
    data_files = [source for source in data_sources(data) if isinstance(source, Path)]
    model_file = [Path(model).expanduser()] if isinstance(model, str | os.PathLike) else []
    outputs.check([*(fit_paths(fit) or ()), *data_files, *model_file])
    ci_prob = rcParams["stats.ci_prob"] if ci_prob is None else ci_prob
    ci_kind = rcParams["stats.ci_kind"] if ci_kind is None else ci_kind
    summaries.check_interval(ci_prob, ci_kind)
    if baseline not in (None, *BASELINES):
        raise InputError(f"--baseline must be one of {', '.join(BASELINES)}, not {baseline!r}.")
    if jobs is not None and (not isinstance(jobs, int) or jobs < 1):
        raise InputError(
            f"--jobs must be a whole number from 1, not {jobs!r}. Leave it out to use all cores."
        )

    draws = read_fit(fit)
    summaries.select(draws, [], var_names, filter_vars)
    settings = dict(tol=tol, rtol=rtol, atol=atol, steps=steps, step_size=step_size, max_steps=max_steps)  # noqa: C408
    choices = Choices(solver, settings, reference, refine)
    loaded = load_target(model, draws, read_data(data, draws.data()), choices)
    target = loaded.target
    outputs.check([*draws.files, *loaded.files])
    names = summaries.select(draws, summaries.default_names(draws, target), var_names, filter_vars)
    request = Request(_rungs(ladder, target), baseline, names, ci_prob, ci_kind)
    first = plan(draws, target, request.ladder)
    with _workers(scheduler, executor) as workers, terminal.progress_bar(quiet) as progress:
        blocks = None
        if outputs.cache:
            identity = __version__, record.packages(), loaded.identity, choices, first.pilot.log_density
            blocks = Cache(outputs.cache, identity)
        auditor = Auditor(Runner(draws, target, jobs, workers, blocks, progress), first, request)
        auditor.run()
    files = {"fit": draws.files, "model": loaded.files, "data": data_files}
    auditor.record["provenance"] = record.provenance(files, draws_of(draws, target, slice(None)))
    inputs = [path for paths in files.values() for path in paths]
    result = Audit(
        record.strict(auditor.record), draws, auditor.log_ratio, auditor.log_weight, auditor, inputs
    )
    outputs.write(result)
    return result


def _rungs(ladder: Sequence[Any] | None, target: Target) -> list[Any] | None:
    if ladder is None:
        return None
    rungs = list(ladder) if hasattr(ladder, "__iter__") and not isinstance(ladder, str) else []
    if target.kind == "approximation" and rungs:
        whole = all(isinstance(accuracy, int) for accuracy in target.accuracies())
        return [int(r) if whole and isinstance(r, float) and r.is_integer() else r for r in rungs]
    counts = isinstance(target.accuracies()[0], int)
    expected = (
        "whole numbers that grow, such as 8,16,32" if counts else "numbers that shrink, such as 1e-6,1e-8"
    )
    try:
        numbers = [float(rung) for rung in rungs]
    except (TypeError, ValueError):
        numbers = []
    least = 1e-15 if target.accuracy_name == "tolerance" else 0
    sound = all(x.is_integer() and 1 <= x <= 1e6 if counts else least < x < float("inf") for x in numbers)
    # Rungs too close together agree without being accurate.
    apart = all((b / a if counts else a / b) >= 1.5 for a, b in pairwise(numbers)) if sound else False
    if not numbers or not apart:
        raise InputError(
            f"--ladder must be {expected}, each at least 1.5 times better than the last, not {ladder!r}."
        )
    return [int(x) if counts else x for x in numbers]


@contextmanager
def _workers(scheduler: str | None, executor: Any) -> Iterator[Any]:
    if scheduler is not None and executor is not None:
        raise InputError("Give either scheduler or executor, not both.")
    with ExitStack() as stack:
        yield executor if scheduler is None else stack.enter_context(parallel.dask_client(scheduler))


@dataclass(frozen=True, eq=False, repr=False)
class Advice:
    """Which solver setting to sample with.

    Attributes
    ----------
    audit
        The audit of the fit, which the advice rests on.
    solver
        The cheapest setting with a safe margin; None if the audit gave nothing to judge by.
    message, paste
        The advice in words, and as a line of code.
    table
        One row for each setting that was tried.
    """

    audit: Audit
    solver: Solver | None
    message: str
    paste: str | None
    table: pd.DataFrame

    def __repr__(self) -> str:
        return terminal.as_text(
            terminal.advice(self.audit.to_dict(), self.table.to_dict("records"), self.message, self.paste)
        )


def advise(fit: Any, model: Any, **options: Any) -> Advice:
    """Replay other solver settings on a fit's draws, and recommend the cheapest that is safe.

    It takes the arguments of `audit`, which it runs first.
    """
    result = audit(fit, model, **options)
    found = result._advice()
    rows = [row | {"solver": Solver(**row["solver"])} for row in found.get("advice", ())]
    solver = Solver(**found["solver"]) if "solver" in found else None
    return Advice(result, solver, found["message"], found.get("paste"), pd.DataFrame(rows))


@dataclass(frozen=True, eq=False)
class ReliableFit:
    """The last fit of `fit_reliably`, its audit, and a (solver, audit) for every round."""

    fit: Any
    audit: Audit
    history: list[tuple[Solver, Audit]]


def fit_reliably(
    sample: Callable[[Solver], Any], model: Any, solver: Solver, *, max_rounds: int = 4, **options: Any
) -> ReliableFit:
    """Sample, audit, and sample again with a better solver until the verdict is not `resample`.

    Parameters
    ----------
    sample
        ``sample(solver)`` runs your sampler under that setting, and returns a fit.
    model
        As for `audit`. A Stan program must take its accuracy from the data, so `data` may here be a
        function of the solver.
    solver
        The setting to start with.
    max_rounds
        The most fits to make. The last is returned whatever its verdict: check ``.audit.verdict``.
    **options
        For `audit`.
    """
    if not isinstance(max_rounds, int) or max_rounds < 1:
        raise InputError(f"max_rounds must be a whole number from 1, not {max_rounds!r}.")
    if not callable(sample) or not isinstance(solver, Solver):
        raise InputError("Call fit_reliably(sample, model, solver) with a function and an odecheck.Solver.")
    history: list[tuple[Solver, Audit]] = []
    while True:
        fit, current, given = sample(solver), model, dict(options)
        if callable(given.get("data")):
            given["data"] = given["data"](solver)
        if isinstance(model, Approximation):
            used = solver if isinstance(model.used, Solver) else solver.steps or solver.rtol
            current = replace(model, used=used)
        elif not str(model).lower().endswith(".stan"):
            given["solver"] = solver
        result = audit(fit, current, **given)
        history.append((solver, result))
        if result.verdict != "resample" or len(history) == max_rounds:
            return ReliableFit(fit, result, history)
        assert result.recommendation is not None
        solver = Solver(**result.recommendation["solver"])
        if any(solver == earlier for earlier, _ in history):
            return ReliableFit(fit, result, history)
