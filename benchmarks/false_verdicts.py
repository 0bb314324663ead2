"""How often is a verdict wrong? `python benchmarks/false_verdicts.py [FITS]` prints the table in docs/."""

import sys
from collections import Counter
from pathlib import Path

import numpy as np

import odecheck

sys.path.insert(0, str(Path(__file__).parent.parent / "fixtures"))
from known import MODELS, Problem, rounded

STEPS = {"euler": (1, 2, 4, 8, 16, 32, 64, 128), "midpoint": (1, 1, 2, 3, 4, 8), "rk4": (1, 1, 2, 8)}
BANDS = {"under 0.05": 0.05, "0.05 to 0.25": 0.25, "0.25 to 1": 1, "1 to 5": 5, "over 5": np.inf}
SOUND = 0.25  # the weights then keep 94% of the draws
VERDICTS = ("reliable", "corrected", "resample", "inconclusive")


def one(seed):
    """The true shift bound, the verdict, and whether the means to report, or the fit's own, are wrong."""
    rng = np.random.default_rng(seed)
    problem = Problem(str(rng.choice(list(MODELS))), 10 ** rng.uniform(-2.2, -0.8), seed)
    method = str(rng.choice(list(STEPS), p=[0.45, 0.35, 0.2]))
    solver = odecheck.Solver(method, steps=int(rng.choice(STEPS[method])))
    store = [("lp",), ("log_lik",), ("lp", "log_lik"), ()][rng.integers(4)]
    draws, correlation = int(rng.choice([250, 1000])), rng.choice([0, 0.5, 0.7])
    fit = problem.fit(solver, draws=draws, correlation=correlation, store=store)
    storage = rng.integers(3)
    if storage:
        fit = rounded(fit, 6) if storage == 1 else fit.map_over_datasets(lambda g: g.astype("float32"))
    result = odecheck.audit(fit, problem.model(solver, unit=10.0 ** rng.integers(-7, 10)), jobs=1, quiet=True)
    wrong = False
    if result.verdict in VERDICTS[:2]:
        # After `reliable` it is the fit's own means that get reported.
        own = "_uncorrected" if result.verdict == "reliable" else ""
        table = result.summary()
        wrong = any(
            abs(table.loc[name, f"mean{own}"] - mean) > 0.1 * sd + 3 * table.loc[name, f"mcse_mean{own}"]
            for name, (mean, sd) in problem.exact().items()
        )
    return problem.true_bound(solver), result.verdict, wrong


def main(fits):
    rows = {band: Counter() for band in BANDS}
    sound = alarms = 0
    for seed in range(fits):
        bound, verdict, wrong = one(seed)
        alarm = bound <= SOUND and verdict in VERDICTS[2:]
        rows[next(band for band, top in BANDS.items() if bound <= top)].update({verdict: 1, "wrong": wrong})
        sound, alarms = sound + (bound <= SOUND), alarms + alarm
        if wrong or alarm:
            print(f"seed {seed}: {verdict} at a true bound of {bound:.3g}", file=sys.stderr)
    print(f"| true shift bound | fits | {' | '.join(VERDICTS)} | wrong means |\n{'|---' * 7}|")
    for band, row in rows.items():
        cells = [sum(row[v] for v in VERDICTS), *(row[v] for v in VERDICTS), row["wrong"]]
        print(f"| {band} | {' | '.join(map(str, cells))} |")
    print(f"\nWrong means: {sum(row['wrong'] for row in rows.values())} of {fits} fits.")
    print(f"False alarms: {alarms} of {sound} sound fits.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
