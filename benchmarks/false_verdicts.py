"""How often is a verdict wrong? `python benchmarks/false_verdicts.py [FITS]` prints the table in docs/."""

import inspect
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from study_fits import KINDS

import odecheck

COLUMNS = ("fits", "passed", "wrong passes", "sound", "false alarms", "resample", "repaired", "wrong repairs")
# Older releases are studied too.
REPAIR = {"repair": True} if "repair" in inspect.signature(odecheck.audit).parameters else {}


def is_wrong(result, truth):
    """A mean off by over 0.1 sd and 3 MCSE, or an sd by over 20%. After `reliable` the fit's own count."""
    own, table = "_uncorrected" if result.verdict == "reliable" else "", result.summary()
    return any(
        abs(table.loc[name, f"mean{own}"] - mean) > 0.1 * sd + 3 * table.loc[name, f"mcse_mean{own}"]
        or abs(table.loc[name, f"sd{own}"] / sd - 1) > 0.2
        for name, (mean, sd) in truth.items()
    )


def one(kind, seed):
    with tempfile.TemporaryDirectory() as folder:
        case = kind(np.random.default_rng(seed), Path(folder))
        try:
            result = odecheck.audit(case.fit, case.model, jobs=1, quiet=True, **REPAIR)
            verdict, reason = result.verdict, result.reason
        except odecheck.InputError as error:
            verdict, reason = "refused", str(error)
    passed, repaired = verdict in ("reliable", "corrected"), verdict == "repaired"
    wrong, alarm = (passed or repaired) and is_wrong(result, case.truth), case.sound and not passed
    if wrong or alarm:
        print(
            f"seed {seed}, {kind.__name__}: {'wrongly ' * wrong}{verdict}. {reason}",
            file=sys.stderr,
            flush=True,
        )
    counts = (
        1,
        passed,
        passed and wrong,
        case.sound,
        alarm,
        repaired or verdict == "resample",
        repaired,
        repaired and wrong,
    )
    return dict(zip(COLUMNS, map(int, counts), strict=True))


def main(fits):
    order = np.random.default_rng(0).permutation(
        [kind for kind, share in KINDS.items() for _ in range(share)]
    )
    rows = {kind.__name__.replace("_", " "): Counter() for kind in KINDS} | {"**all**": Counter()}
    try:
        for seed in range(fits):
            found = one(kind := order[seed % len(order)], seed)
            for name in (kind.__name__.replace("_", " "), "**all**"):
                rows[name].update(found)
    finally:  # so that Ctrl-C shows what there is
        print(f"| kind | {' | '.join(COLUMNS)} |\n|---{'|--:' * len(COLUMNS)}|")
        for name, row in rows.items():
            print(f"| {name} | {' | '.join(str(row[column]) for column in COLUMNS)} |")


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
