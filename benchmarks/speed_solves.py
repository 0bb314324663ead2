"""Solvers side by side, each at the loosest tolerance that achieves the same error."""

import sys
from functools import partial

import numpy as np
import speed_peers
from speed_audits import best_cpu
from speed_population import DOSE, SECOND_DOSE
from speed_problems import PROBLEMS

from odecheck.solvers.batch import Batch, Event
from odecheck.solvers.system import System
from odecheck.solvers.tuning import tune

ERROR = 1e-8  # the largest, over the checked solves, relative to the largest value of each state
TOLERANCES = [float(10 ** (-k / 2)) for k in range(12, 28)]
CHECKED, TURNS = 4, 12
DOP853, ODES = "SciPy `solve_ivp` DOP853", "scikit-odes CVODE BDF"


def _ours(problem, method, parameters):
    """As an audit solves: one batch for each subject. Tracing and tuning, like compiling, are not timed."""
    n, states = len(parameters), len(problem.y0)

    def rhs(t, y, p):
        out = [0.0] * states
        problem.rhs(y, p, out)
        return out

    def across(values):
        return np.repeat(np.asarray(values)[..., None], n, axis=-1)

    dosing = ((Event("dose", 0),), across([[SECOND_DOSE, DOSE, 0]])) if problem.dosed else ()
    batches = [
        Batch(np.zeros(n), across(problem.y0), parameters[:, j].T.copy(), across(times), *dosing)
        for j, times in enumerate(problem.times)
    ]
    system, few = System(rhs, lambda p: (p,), states, len(problem.centre)), batches[0].take(slice(32))
    system.trace(few.t0, few.y0 + 0.1, few.args)
    references = [tune(system, batch.take(slice(32)), method) for batch in batches]

    def solve(tol):
        return [
            reference.solve(system, batch, tol).y
            for reference, batch in zip(references, batches, strict=True)
        ]

    return solve, lambda result: np.moveaxis(result, -1, 0)


def _matched(solve, as_array, truth, size):
    """The solve at the loosest tolerance that is accurate enough, or None if none is."""

    def enough(tol):
        return (np.abs(as_array(solve(tol))[: len(truth)] - truth) / size).max() <= ERROR

    if not (rough := next(filter(enough, TOLERANCES), None)):
        return None
    return partial(solve, next(filter(enough, (rough * 10 ** (k / 8) for k in (3, 2, 1))), rough))


def _by_turns(runs):
    """The least microseconds a draw of each. They take turns, as a shared machine's speed drifts."""
    best = dict.fromkeys(runs, np.nan)
    for _ in range(TURNS):
        for name, (solve, n) in runs.items():
            if solve:
                best[name] = np.fmin(best[name], best_cpu(solve, 2) / n * 1e6)
    return best


def measure(problem, only):
    """Microseconds per draw, by solver."""
    subjects = len(problem.times)
    checked = problem.parameters(-(-CHECKED // subjects))
    exact = speed_peers.scipy("Radau" if problem.stiff else "DOP853", problem, 1e-6)
    truth = problem.solve_with(exact, checked, 1e-12 if problem.stiff else 1e-13)
    size = np.abs(truth).max(axis=(0, 1, 2))
    runs = {}
    for name, method in (("odecheck", "auto"), ("odecheck, `cvode:bdf`", "cvode:bdf")):
        n = (
            -(-48 // subjects)
            if method != "auto"
            else 256
            if problem.stiff
            else 1008
            if subjects > 1
            else 4000
        )
        runs[name] = _matched(*_ours(problem, method, problem.parameters(n)), truth, size), n
    peers = (speed_peers.STIFF if problem.stiff else speed_peers.NON_STIFF) | speed_peers.EITHER
    for name, (make, solves) in peers.items():
        if only and not name.startswith(only):
            continue
        try:
            run = make(problem, size)
        except ImportError as error:
            print(f"{name} is left out: {error}", file=sys.stderr)
            continue
        n = -(-solves // subjects)
        solve = partial(problem.solve_with, run, problem.parameters(n))
        runs[name] = _matched(solve, np.asarray, truth, size), n
    return _by_turns(runs)


def _number(value, unit=""):
    return "" if np.isnan(value) else f"{float(f'{value:.3g}'):,g}{unit}"


def compiled(work):
    """The same with only the peers that compile to machine code, which are the fastest, and quick to time."""
    return solves(work, ("heyoka", "numbalsoda"))


def solves(work, only=()):
    results = [measure(problem, only) for problem in PROBLEMS]
    yield "µs per draw", *(problem.name for problem in PROBLEMS)
    for name in dict.fromkeys(name for found in results for name in found):
        yield name, *(_number(found.get(name, np.nan)) for found in results)
    for found in results:
        peers = [time for name, time in found.items() if not name.startswith("odecheck")]
        found["the fastest peer"] = np.nanmin(peers)
    for name in ("the fastest peer", *(() if only else (DOP853, ODES))):
        yield f"**against {name}**", *(_number(f.get(name, np.nan) / f["odecheck"], "x") for f in results)
