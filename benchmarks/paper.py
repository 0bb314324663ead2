"""Reproduce the experiments of Timonen et al. (arXiv 2205.09059). It prints the tables of docs/paper.md.

OPENBLAS_NUM_THREADS=1 python benchmarks/paper.py tmdd --warmup 2000 --draws 2000
"""

import argparse
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr

import odecheck
from odecheck import Solver

FIXTURES = Path(__file__).resolve().parent.parent / "fixtures"
sys.path.insert(0, str(FIXTURES))

from make import sample_lynx_hare, sample_tmdd  # noqa: E402

# The last of each is Stan's default, which is the accurate fit that the others are compared with.
SETTINGS = {
    "tmdd": [Solver("stan:bdf", tol=tol) for tol in (0.05, 0.03, 0.02, 1e-2, 1e-3, 1e-4, 1e-6, 1e-10)],
    "lynx_hare": [
        Solver("midpoint", steps=3),
        Solver("rk4", steps=2),
        Solver("stan:rk45", tol=1e-3),
        Solver("stan:rk45", tol=1e-6),
    ],
}
FAILING = {"tmdd": [], "lynx_hare": [Solver("euler", steps=4)]}
# From the paper's start, some chains stick far from the mode, even at 1e-6, and Euler cannot start.
NEAR_THE_MODE = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024, "sigma": [0.3, 0.3]}


@dataclass
class Run:
    solver: Solver
    fit: xr.DataTree
    audit: odecheck.Audit
    audit_seconds: float

    @property
    def passed(self):
        return self.audit.verdict in ("reliable", "corrected")

    @property
    def seconds(self):
        return self.fit.attrs["cpu_seconds"] + self.audit_seconds


class Experiment:
    def __init__(self, name, folder, **options):
        self.name, self.folder, self.options = name, folder, options
        self.model = FIXTURES / name / "model.py"

    def sample(self, solver, seed):
        stem = "_".join(
            map(str, (self.name, solver.name, solver.tol or solver.steps, *self.options.values()))
        )
        kept = self.folder and self.folder / f"{stem.replace(':', '-')}_{seed}.nc"
        if kept and kept.exists():
            return xr.load_datatree(kept, engine="h5netcdf")
        start = time.process_time()
        if self.name == "tmdd" and solver.name == "stan:bdf":
            fit = sample_tmdd(solver.tol, seed=seed, **self.options)
        elif self.name == "lynx_hare":
            method, accuracy = solver.name.removeprefix("stan:"), solver.tol or solver.steps
            fit = sample_lynx_hare(method, accuracy, inits=NEAR_THE_MODE, seed=seed, **self.options)
        else:
            raise SystemExit(f"The Stan program of {self.name} cannot be sampled with {solver}.")
        fit.attrs["cpu_seconds"] = time.process_time() - start
        if kept:
            kept.parent.mkdir(parents=True, exist_ok=True)
            fit.to_netcdf(kept, engine="h5netcdf")
        return fit

    def run(self, solver, seed):
        print(f"{self.name}: {solver}", file=sys.stderr, flush=True)
        fit = self.sample(solver, seed)
        start = time.process_time()
        audit = odecheck.audit(
            fit, self.model, jobs=1, quiet=True
        )  # one job, so that all CPU time is counted
        return Run(solver, fit, audit, time.process_time() - start)


def largest_gap(run, accurate):
    """The largest gap between a corrected mean and the accurate fit's, in their joint MCSE."""
    if run is accurate or not (run.passed and accurate.passed):
        return np.nan
    ours, theirs = run.audit.summary(), accurate.audit.summary()
    error = np.hypot(ours["mcse_mean"], theirs["mcse_mean_uncorrected"])
    return ((ours["mean"] - theirs["mean_uncorrected"]) / error).abs().max()


def show(title, rows):
    print(f"\n{title}\n\n| {' | '.join(rows[0])} |\n|{'---|' * len(rows[0])}")
    for row in rows:
        print(
            f"| {' | '.join('' if cell.startswith('nan') else cell for cell in row.values())} |", flush=True
        )


def describe(run, accurate):
    found, audit = run.audit.to_dict(), run.audit
    compared = run.passed and run is not accurate
    speed_up = accurate.fit.attrs["cpu_seconds"] / run.seconds if compared else np.nan
    return {
        "solver": f"`{run.solver}`",
        "leapfrog steps": f"{run.fit['sample_stats']['n_steps'].mean().item():.0f}",
        "R-hat": f"{found['r_hat']:.3f}",
        "sampling, s": f"{run.fit.attrs['cpu_seconds']:.1f}",
        "audit, s": f"{run.audit_seconds:.2f}",
        "speed-up": f"{speed_up:.1f}",
        "verdict": f"`{audit.verdict}`",
        "k̂": f"{audit.k_hat:.2f}",
        "efficiency": f"{audit.ess / found['draws']:.3f}",
        "gap, MCSE": f"{largest_gap(run, accurate):.1f}",
    }


def follow_advice(experiment, run, accurate, seed):
    advice = odecheck.advise(run.fit, experiment.model, jobs=1, quiet=True)
    if advice.solver is None:
        print(f"\nNo advice after {run.solver}. {advice.message}")
        return
    figures = ("k_hat", "shift_bound", "roughness")
    trials = [
        {"solver": f"`{trial['solver']}`", "predicted": f"`{trial['verdict']}`"}
        | {name: f"{trial[name]:.2g}" for name in figures}
        | {"safe": "yes" if trial["safe"] else "no"}
        for trial in advice.table.astype(dict.fromkeys(figures, float)).to_dict("records")
    ]
    show(f"Advice after {run.solver}: {advice.message}", trials)
    again = experiment.run(advice.solver, seed)
    show("Sampling again as advised", [describe(run, accurate), describe(again, accurate)])


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model", choices=SETTINGS)
    parser.add_argument("--warmup", type=int, default=2000, help="per chain; the default is the paper's")
    parser.add_argument("--draws", type=int, default=2000, help="per chain; the default is the paper's")
    parser.add_argument("--fits", type=Path, help="a folder in which to keep the fits and their CPU times")
    args = parser.parse_args()
    experiment = Experiment(args.model, args.fits, warmup=args.warmup, draws=args.draws)

    # Imports are paid once, and would otherwise be charged to the first row.
    odecheck.audit(FIXTURES / "tmdd/fit.nc", FIXTURES / "tmdd/model.py", jobs=1, quiet=True)
    # Each fit has its own seed: a joint MCSE holds only for independent fits.
    runs = [experiment.run(solver, seed) for seed, solver in enumerate(SETTINGS[args.model], 1)]
    accurate = runs[-1]
    show(f"{args.model}, 4 x ({args.warmup} + {args.draws})", [describe(run, accurate) for run in runs])
    failed = [experiment.run(solver, seed) for seed, solver in enumerate(FAILING[args.model], 100)]
    for seed, run in enumerate([accurate, *failed], 200):
        follow_advice(experiment, run, accurate, seed)


if __name__ == "__main__":
    main()
