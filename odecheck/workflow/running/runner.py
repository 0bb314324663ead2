"""Run a task over all blocks of a fit: from the cache, here, or on workers."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

from odecheck import progress
from odecheck.arrays import Array
from odecheck.errors import InputError
from odecheck.fits.fit import Fit
from odecheck.models.target import Target
from odecheck.workflow.running import parallel
from odecheck.workflow.running.blocks import Block, Result, Task, block_rows, blocks, combine, evaluate
from odecheck.workflow.running.cache import Cache

# Seconds of expected work below which starting workers costs more than it saves.
WORTH_FORKING, WORTH_SPAWNING = 2.0, 15.0
MANY_VALUES = 500_000  # to summarise, for that to be worth a process
IN_FLIGHT = 256  # blocks sent to an executor at once

T = TypeVar("T")


@dataclass(frozen=True)
class Workers:
    """Where blocks are run."""

    jobs: int | None = None
    scheduler: str | None = None
    executor: Any = None

    def __post_init__(self) -> None:
        if self.jobs is not None and (not isinstance(self.jobs, int) or self.jobs < 1):
            raise InputError(
                f"--jobs must be a whole number from 1, not {self.jobs!r}. Leave it out to use all cores."
            )
        if self.scheduler is not None and self.executor is not None:
            raise InputError("Give either scheduler or executor, not both.")

    def connected(self) -> AbstractContextManager[Any]:
        return nullcontext(self.executor) if self.scheduler is None else parallel.dask_client(self.scheduler)


@dataclass(eq=False)
class Runner:
    fit: Fit
    target: Target
    jobs: int | None = None
    executor: Any = None
    cache: Cache | None = None

    def run(self, task: Task, stride: int, expected_seconds: float, rows: Array | None = None) -> Result:
        """For all draws, or for those at the sorted `rows`."""
        parts: list[Any] = block_rows(self.fit, self.target)
        if rows is not None:
            parts = [rows[part] for part in parts if part.start < len(rows)]
        total = len(parts)
        jobs = min(self.jobs or self._default_jobs(expected_seconds), total)
        # A few draws in compiled lanes say too little of what many will take.
        progress.begin("Solving", None if self.target.cost.fast_reference else expected_seconds / jobs)
        work = blocks(self.fit, self.target, parts, stride)
        try:
            if self.executor is not None:
                submit = parallel.on_executor(self.executor, self.target)
                return combine(self._results(task, work, total, submit, IN_FLIGHT))
            if jobs > 1:
                with parallel.on_cores(jobs, self.target) as submit:
                    return combine(self._results(task, work, total, submit, 2 * jobs))
        except Exception as error:
            if isinstance(error, BrokenExecutor) or type(error).__name__ in (
                "KilledWorker",
                "CancelledError",
            ):
                raise InputError(
                    "The workers died or were lost, perhaps for lack of memory. Try again with --cache "
                    "to keep finished blocks, or with --jobs 1."
                ) from error
            raise
        return combine(self._results(task, work, total, None, 0))

    def aside(
        self, names: Sequence[str], function: Callable[[], T]
    ) -> AbstractContextManager[Callable[[], T]]:
        """Statistics of these variables: worked out meanwhile on a spare core, or else when asked for."""
        many = self.fit.size * sum(map(self.fit.entries, names)) > MANY_VALUES
        if not (many and parallel.can_fork() and (self.jobs or parallel.cores()) > 1):
            return nullcontext(function)
        self.fit.columns(names)  # read now, as an open file is not safe to share
        return parallel.forked(function)

    def _default_jobs(self, expected_seconds: float) -> int:
        if parallel.can_fork():
            return parallel.cores() if expected_seconds > WORTH_FORKING else 1
        if expected_seconds < WORTH_SPAWNING:
            return 1
        try:
            parallel.pack(self.target)
        except InputError:  # nobody asked for workers, so a model that cannot travel stays here
            return 1
        return parallel.cores()

    def _results(
        self, task: Task, work: Iterator[Block], total: int, submit: parallel.Submit | None, window: int
    ) -> Iterator[tuple[int, Result]]:
        pending: dict[Future[Result], tuple[int, str]] = {}
        done = 0

        def finished(number: int, key: str, result: Result) -> tuple[int, Result]:
            nonlocal done
            if self.cache and key:
                self.cache.put(key, result)
            done += 1
            progress.reached(done / total)
            return number, result

        def collect(leave: int) -> Iterator[tuple[int, Result]]:
            while len(pending) > leave:
                progress.beat()
                for future in wait(pending, progress.EVERY, FIRST_COMPLETED).done:
                    yield finished(*pending.pop(future), future.result())

        try:
            for number, block in enumerate(work):
                key = self.cache.key(task, block) if self.cache else ""
                if self.cache and (result := self.cache.get(key)) is not None:
                    yield finished(number, "", result)
                elif submit is None:
                    yield finished(number, key, evaluate(self.target, task, block))
                else:
                    pending[submit(task, block)] = number, key
                    yield from collect(window)
            yield from collect(0)
        finally:
            if self.executor is not None:
                for future in pending:
                    future.cancel()
