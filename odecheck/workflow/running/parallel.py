"""Ways to run blocks elsewhere: on this machine's cores, or on any executor."""

import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ProcessPoolExecutor
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from typing import Any, TypeVar

import cloudpickle

from odecheck.errors import InputError
from odecheck.models.target import Target
from odecheck.solvers.user_lines import is_users
from odecheck.version import __version__
from odecheck.workflow.running.blocks import Block, Result, Task, evaluate

T = TypeVar("T")
Submit = Callable[[Task, Block], "Future[Result]"]

_inherited: list[Target] = []
# Stan's models are not safe to share, so a worker's threads take turns.
_one_at_a_time = threading.Lock()


def cores() -> int:
    import loky

    return int(loky.cpu_count())  # which knows of a container's quota


def pack(target: Target) -> bytes:
    """The target with the user's code in it, for workers that do not have their files."""
    registered = cloudpickle.list_registry_pickle_by_value()
    own = [
        module
        for name, module in list(sys.modules.items())
        if is_users(file := vars(module).get("__file__") if hasattr(module, "__dict__") else None)
        and str(file).endswith(".py")
        and getattr(module, "__name__", None) == name
        and name not in registered
    ]
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        return bytes(cloudpickle.dumps(target))
    except (TypeError, pickle.PicklingError, AttributeError, ValueError) as error:
        raise InputError(
            f"The model cannot be sent to workers ({error}). Keep open files and handles out of its "
            "functions, or run it here with --jobs 1."
        ) from None
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


@lru_cache(maxsize=2)
def _unpack(packed: bytes) -> Target:
    return pickle.loads(packed)  # type: ignore[no-any-return]


def _run_packed(version: str, packed: bytes, work: bytes) -> Result:
    if version != __version__:
        raise InputError(
            f"A worker has odecheck {__version__}, and this is {version}. Install the same on both."
        )
    with _one_at_a_time:
        return evaluate(_unpack(packed), *pickle.loads(work))


def _run_inherited(task: Task, block: Block) -> Result:
    return evaluate(_inherited[-1], task, block)


def _start_worker(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)  # the parent was killed, and nothing else would end this process

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    threading.Thread(target=watch, daemon=True).start()


def can_fork() -> bool:
    """A forked worker starts at once, with its kernels compiled, but only one thread survives a fork."""
    alone = threading.active_count() == 1 and not {"jax", "torch", "tensorflow"} & sys.modules.keys()
    return sys.platform == "linux" and alone


@contextmanager
def forked(function: Callable[[], T]) -> Iterator[Callable[[], T]]:
    """Start on another core, with no thread here. If that fails it is run again here, to raise its error."""
    source, sink = os.pipe()
    if not (child := os.fork()):
        try:
            os.close(source)
            _start_worker(os.getppid())
            with open(sink, "wb") as pipe:
                pickle.dump(function(), pipe)
        finally:
            os._exit(0)
    os.close(sink)

    def result() -> T:
        try:
            return pickle.load(answer)  # type: ignore[no-any-return]
        except (EOFError, pickle.UnpicklingError):
            return function()

    with open(source, "rb") as answer:
        try:
            yield result
        finally:
            with suppress(ProcessLookupError, ChildProcessError):  # where SIGCHLD is ignored
                os.kill(child, signal.SIGKILL)
                os.waitpid(child, 0)


def on_executor(executor: Any, target: Target) -> Submit:
    packed = pack(target)
    if hasattr(executor, "get_executor"):  # a Dask client
        executor = executor.get_executor(pure=False)
    if not hasattr(executor, "submit"):
        raise InputError("executor must be a dask.distributed.Client or a concurrent.futures executor.")
    return lambda task, block: executor.submit(
        _run_packed, __version__, packed, cloudpickle.dumps((task, block))
    )


@contextmanager
def on_cores(jobs: int, target: Target) -> Iterator[Submit]:
    import loky

    options: dict[str, Any] = {"initializer": _start_worker, "initargs": (os.getpid(),)}
    forks = can_fork()
    _inherited.append(target)
    options |= {"mp_context": multiprocessing.get_context("fork")} if forks else {}
    pool: Any = (ProcessPoolExecutor if forks else loky.ProcessPoolExecutor)(jobs, **options)
    try:
        yield partial(pool.submit, _run_inherited) if forks else on_executor(pool, target)
    except BaseException:
        for process in list((pool._processes or {}).values()):  # or Ctrl-C would wait for their blocks
            process.terminate()
        raise
    finally:
        _inherited.pop()
        pool.shutdown()


@contextmanager
def dask_client(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask. Install odecheck's `dask` extra.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from None
    with client:
        try:
            client.wait_for_workers(1, timeout=120)
        except TimeoutError:
            raise InputError(f"The Dask scheduler at {address} has no workers. Start some.") from None
        yield client
