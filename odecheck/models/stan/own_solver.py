"""Judge numerics that are written in the program, which tightening Stan's calls would pass over."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from odecheck.arrays import Array
from odecheck.findings import Check, Fault, Finding, Note
from odecheck.models.refinement import MATTERS, effect_of, finer
from odecheck.models.stan.knobs import Knob, Source, equalities
from odecheck.models.stan.program import Change
from odecheck.models.stan.tokens import Tokens

FAR = 101  # times finer, on a grid that shares few points with the others
MOST = 16  # knobs that are tried
_NOISE = 1e-5

Density = Callable[[Change], Array]  # NaN where a change cannot be made


class Trial(NamedTuple):
    knob: Knob
    effect: float  # of refining it, as an sd of the log density over draws; NaN if it cannot be refined
    converges: bool


def refined(values: Mapping[Source, float], factor: float) -> Change:
    return tuple((source, finer(value, factor)) for source, value in values.items())


def try_(knob: Knob, density: Density) -> Trial:
    own, base = density(()), 10 if knob.kind == "tolerance" else 2
    if np.isnan(first := effect_of(density(refined(knob.values, base)), own)):
        return Trial(knob, np.nan, False)
    if knob.kind == "pair":  # its step alone would shorten the loop's span, and the count makes up for that
        alone = effect_of(density(refined(dict(list(knob.values.items())[1:]), base)), own)
        if not first < 0.3 * alone:
            return Trial(knob, first, False)
    densities = [density(refined(knob.values, base**k)) for k in (1, 2, 3)]
    effect = np.nanmax([effect_of(found, own) for found in densities])
    # A crude solver may not gain at its first refinement, so that one is left out.
    before, last = (effect_of(densities[k + 1], densities[k]) for k in (0, 1))
    if knob.kind in ("count", "step", "pair") and not (effect > MATTERS and last < 0.7 * before):
        # All of those may have stepped over a pulse, or have been too coarse to show their order.
        far = [density(refined(knob.values, factor)) for factor in (FAR, 2 * FAR + 1)]
        if (gap := effect_of(far[0], own)) > MATTERS and effect_of(far[1], far[0]) < 0.2 * gap:
            return Trial(knob, gap, True)
    return Trial(knob, float(effect), bool(last < max(0.7 * before, _NOISE)))


def best_guess(knobs: Sequence[Knob], density: Density) -> Trial:
    """Of several readings of one loop, the one that converges nearest to the fit."""
    trials = [try_(knob, density) for knob in knobs]
    return min(
        trials, key=lambda t: (not t.converges, t.knob.kind == "repeats", np.nan_to_num(t.effect, nan=np.inf))
    )


def is_named(knob: Knob, names: Collection[str]) -> bool:
    return not {*knob.name.split(","), str(knob.loop.line)}.isdisjoint(names)


def doubts(knobs: Sequence[Knob], density: Density, beside: str) -> list[Finding]:
    """`beside` is what --refine already has, with a comma."""
    readings: dict[Source, list[Knob]] = {}
    for knob in sorted(knobs, key=lambda knob: knob.kind == "repeats"):
        readings.setdefault(next(iter(knob.values)), []).append(knob)
    groups, findings = list(readings.values()), list[Finding]()
    trials = [best_guess(group, density) for group in groups[:MOST]]
    solvers = [t for t in trials if t.converges and t.knob.kind != "repeats"]
    stuck = [t for t in trials if np.isnan(t.effect) and t.knob.recurrent]
    if harmful := [t for t in solvers if t.effect > MATTERS]:
        worst, names = (
            max(harmful, key=lambda t: t.effect),
            ",".join(dict.fromkeys(t.knob.name for t in harmful)),
        )
        reason = (
            f"The program has numerics of its own, in the loop at {worst.knob.loop.place}. Refining it moves "
            f"the log density by {worst.effect:.2g} (sd over draws), and this audit leaves it as it is."
        )
        remedy = f"Add --refine {beside}{names}; or, if that loop is part of the model, --as-written {names}."
        findings.append(Fault("reference", "own_solver", reason, remedy))
    elif stuck:
        loop = stuck[0].knob.loop
        reason = f"The loop at {loop.place} steps a state as a solver does, and its count cannot be changed."
        remedy = (
            "Put the count in the data and --refine it; or, if it is part of the model, add --as-written "
            f"{loop.line}."
        )
        findings.append(Fault("reference", "own_solver", reason, remedy))
    elif solvers:
        most = max(solvers, key=lambda t: t.effect)
        detail = (
            f"refining the loop at {most.knob.loop.place} moves the log density by only {most.effect:.1g}"
        )
        findings.append(Check("reference", "own_loops", True, detail))
    for knob, effect, converges in trials:
        if knob.kind == "repeats" and converges and effect > MATTERS:
            findings.append(
                Note(
                    f"More turns of the loop at {knob.loop.place} would move the log density by "
                    f"{effect:.2g}. If it only approximates a limit, such as a steady state, add --refine "
                    f"{beside}{knob.name}."
                )
            )
    if len(groups) > MOST:
        findings.append(Note(f"Only {MOST} of {len(groups)} loops were tried for numerics of their own."))
    return findings


def impulses(tokens: Tokens, density: Density, finely: Change) -> list[Finding]:
    """A dose at `t == x` must outlast the refining of the grid that it is given on."""
    for place in equalities(tokens)[:4]:
        never: Change = ((place, "= 1e300 +"),)
        own, later = (effect_of(density(never + change), density(change)) for change in ((), finely))
        if own > MATTERS and later < 0.4 * own:
            reason = (
                f"The test for equality at {tokens[place].place} gives an impulse that exists only on the "
                "fit's own grid: on a finer one it fades, so weights would remove the dose."
            )
            return [Fault("reference", "impulse", reason, "Add the dose to the state, between two solves.")]
    return []
