"""Find a solver that is written in the program, which tightening Stan's calls would pass over."""

import re
from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from odecheck.arrays import Array, Draws
from odecheck.findings import Fault, Finding, Note
from odecheck.models.stan.program import Change, Program
from odecheck.models.stan.reference import Reference
from odecheck.models.stan.tokens import Tokens, closing, text_at

_STEP_NAME = re.compile(r"steps|step_?size|^(step|dt|delta_?t|h)$|grid|n_?sub(?!j)", re.I)
_MATTERS = 0.01  # the sd of a change in log density: well below a negligible shift, as the draws are few
_NOISE = 1e-5
BESIDE_REFINED = 1e-10  # the tolerance of Stan's solvers while the program's own is refined


class Suspect(NamedTuple):
    name: str
    effect: float  # of refining it, as an sd of the log density over draws
    likely: bool  # it is named and behaves like a solver's setting, and its effect could decide a verdict


def _loop_bounds(tokens: Tokens) -> set[str]:
    heads = (i for i, token in enumerate(tokens) if token.text == "for" and text_at(tokens, i + 1) == "(")
    return {token.text for i in heads for token in tokens[i + 2 : closing(tokens, i + 1)]}


def _converges(densities: Array) -> bool:
    """A crude solver may not gain at its first refinement, so that one is left out."""
    _, before, last = np.diff(densities, axis=0).std(axis=1)
    return bool(last < max(0.7 * before, _NOISE))


def suspects(program: Program, density: Callable[[Change], Array]) -> list[Suspect]:
    """Data that may set such a solver's accuracy. `density` is NaN where a change cannot be made.

    Converging proves nothing by itself: so does a chain of ever more compartments. Hence the names.
    """
    bounds = _loop_bounds(program.tokens)
    # Without one of these a real cannot set a number of steps, and is a constant of the model.
    counts_steps = any(token.text in ("while", "break", "to_int") for token in program.tokens)
    found = []
    for name, value in program.data.items():
        kind, named = program.declared[name], bool(_STEP_NAME.search(name))
        is_int = kind == "int" and (named or name in bounds)
        if not (is_int or (kind == "real" and named)) or value.size != 1 or not value.item() > 0:
            continue
        values = [value.item() * 2**k if is_int else value.item() / 2**k for k in (1, 2, 3)]
        if not np.isfinite(first := density(((name, values[0]),))).any():  # it is a size, or is bounded
            continue
        densities = np.array([density(()), first, *(density(((name, v),)) for v in values[1:])])
        densities = densities[:, np.isfinite(densities[:2]).all(axis=0)]
        if densities.shape[1] < 2:
            continue
        with np.errstate(invalid="ignore"):
            effect = float(np.fmax.reduce((densities - densities[0]).std(axis=1)))
            converges = _converges(densities)
        if effect > _NOISE and (named or converges):
            likely = named and converges and (is_int or counts_steps) and effect > _MATTERS
            found.append(Suspect(name, effect, likely))
    return found


def doubts(program: Program, reference: Reference, few: Draws) -> list[Finding]:
    findings: list[Finding] = []
    attempts = reference.attempts(BESIDE_REFINED)
    found = suspects(program, cache(partial(reference.density, few, attempts)))
    if worst := max((s for s in found if s.likely), key=lambda s: s.effect, default=None):
        findings.append(
            Fault(
                "reference",
                "own_solver",
                f"The program seems to have a solver of its own beside Stan's: refining `{worst.name}` "
                f"moves the log density by {worst.effect:.2g} (sd over draws), and this audit leaves "
                "it as it is.",
                f"Add --refine {worst.name}, which tightens both. If `{worst.name}` is a constant of the "
                "model and no solver's setting, rename it in the program and the data.",
            )
        )
    for name in (suspect.name for suspect in found if suspect is not worst):
        findings.append(
            Note(
                f"The density depends on `{name}`. If that sets the accuracy of a solver written in the "
                f"program, this audit has not tested it: add --refine {name}."
            )
        )
    return findings
