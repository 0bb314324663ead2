"""What may be amiss with a live model, beyond the solves that were replaced."""

import sys
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager, suppress
from types import FrameType
from typing import Any

import numpy as np

from odecheck.arrays import Array
from odecheck.errors import InputError, listing
from odecheck.findings import Check, Fault, Finding, Note
from odecheck.fits.fit import Fit
from odecheck.models.ppl.live import Changes, Live, Run
from odecheck.models.ppl.solves import Solves
from odecheck.models.ppl.swap import in_hook
from odecheck.models.refinement import MATTERS, effect_of, finer
from odecheck.solvers.user_lines import current_line

# Modules with numerics of their own.
FOREIGN = (
    *(
        "sunode",
        "sksundae",
        "scikits.odes",
        "scikits_odes",
        "numbalsoda",
        "nbkode",
        "CyRK",
        "heyoka",
        "assimulo",
    ),
    *(
        "roadrunner",
        "amici",
        "casadi",
        "torchdiffeq",
        "torchode",
        "probdiffeq",
        "diffeqpy",
        "jitcode",
        "jitcdde",
    ),
    *("ddeint", "sdeint", "optimistix", "jaxopt", "quadax", "diffrax._solver", "scipy.optimize._minpack_py"),
    *("scipy.optimize._root", "scipy.optimize._zeros_py", "scipy.integrate._ode", "scipy.integrate._bvp"),
    *("scipy.integrate._ivp.base", "scipy.integrate._quadpack_py"),
)
MOST_ARGUMENTS = 8
SAME = "Give the very model and data that the fit was sampled with."


@contextmanager
def watching(found: dict[str, str]) -> Iterator[None]:
    """Fill `found` with the other solver libraries that are called, and where."""
    modules = {
        id(vars(module)): name
        for name, module in list(sys.modules.items())
        if name.startswith(FOREIGN) and name != "scipy.integrate._odepack_py" and hasattr(module, "__dict__")
    }

    def watch(frame: FrameType, event: str, _: Any) -> None:
        name = modules.get(id(frame.f_globals))
        if (
            name
            and not in_hook()
            and not frame.f_code.co_name.startswith(("_", "<"))
            and (line := current_line())
        ):
            found.setdefault(
                name.partition("._")[0].partition(".")[0]
                if not name.startswith("scipy")
                else name.partition("._")[0],
                line,
            )

    before = sys.gettrace()
    sys.settrace(watch)
    try:
        yield
    finally:
        sys.settrace(before)


def of_libraries(found: dict[str, str], as_written: Collection[str], refined: bool) -> list[Finding]:
    left = {name: line for name, line in found.items() if name not in as_written}
    if not left:
        return []
    name, line = next(iter(left.items()))
    reason = f"The model calls {name} at {line}, whose numerics odecheck cannot replace."
    if refined and len(left) == 1:
        return [Note(f"{reason} They are audited as far as --refine tightens them.")]
    remedy = (
        "Make its accuracy an argument of the model, and name that with --refine; or, if its error cannot "
        f"matter, add --as-written {name}."
    )
    return [Fault("reference", "own_solver", reason, remedy)]


def of_fallbacks(solves: Solves) -> list[Finding]:
    found = list(solves.findings.values())
    for line, why in solves.fallbacks.items():
        note = (
            f"The vector field of the solve at {line} cannot be compiled ({why}), so its own library solved "
            "it at tighter tolerances."
        )
        if line in solves.unseen:
            note += f" A scan along time would miss a pulse shorter than {solves.unseen[line]:.2g}."
        found.append(Note(note))
    return found


def of_stored(live: Live, fit: Fit, rows: Array, run: Run, unchanged: Sequence[str]) -> list[Finding]:
    """The data and the variables that no solve touches, which must be the fit's to the last digits."""

    def differs(saved: Array, own: Array) -> bool:
        if saved.dtype.kind not in "biuf" or own.dtype.kind not in "biuf":
            return False
        if saved.size != own.size:
            return True
        saved, own = saved.astype(float).ravel(), own.astype(float).ravel()
        known = np.isfinite(saved) & np.isfinite(own)
        saved, own = saved[known], own[known]
        slack = 1e-4 * np.abs(own) + 1e-5 * np.abs(own).max(initial=0)  # for float32, or six digits
        return bool((np.abs(saved - own) > slack).any())

    data = fit.data()
    pairs = {name: (data[name].values, np.asarray(x)) for name, x in live.data.items() if name in data}
    pairs |= {name: (fit.values(name, rows), run.derived[name]) for name in unchanged if name in fit.names()}
    if names := [f"`{name}`" for name, pair in pairs.items() if differs(*pair)]:
        return [
            Fault(
                "model",
                "model_check",
                f"The model does not reproduce the fit: it has other values for {listing(names)}.",
                SAME,
            )
        ]
    return []


def of_loops(
    live: Live, density: Callable[[Changes], Array], refined: Collection[str], as_written: Collection[str]
) -> list[Finding]:
    """Arguments that lengthen the model's loops are judged by what refining them does."""
    own, explained, findings = live.loops(()), bool(refined), list[Finding]()
    scalars = {n: x for n, x in live.source.scalars(constants=bool(own.stepping)).items() if n not in refined}
    explained |= not scalars.keys().isdisjoint(as_written)
    counts_first = sorted(
        scalars.keys() - set(as_written), key=lambda name: (not isinstance(scalars[name], int), name)
    )
    for name in counts_first[:MOST_ARGUMENTS]:
        with suppress(InputError, ValueError, TypeError):  # it is a size, which the data must match
            changes = [((name, finer(scalars[name], 2**k)),) for k in (1, 2, 3)]
            lengthens = live.loops(changes[0]).size > own.size
            may_be_tolerance = own.stepping and isinstance(scalars[name], float) and scalars[name] < 1
            if not (lengthens or may_be_tolerance):
                continue
            first, *finer_ = (density(change) for change in ((), *changes))
            moved, (before, last) = (
                effect_of(finer_[-1], first),
                (effect_of(finer_[k + 1], finer_[k]) for k in (0, 1)),
            )
            converges = last < max(0.7 * before, 1e-5) and (lengthens or last < 0.4 * before)
            if not (converges and moved > 0):
                continue
            explained = True
            if moved > MATTERS:
                reason = (
                    f"The model has numerics of its own. Refining `{name}` moves the log density by "
                    f"{moved:.2g} (sd over draws), and this audit leaves it as it is."
                )
                remedy = (
                    f"Add --refine {','.join([*refined, name])}; or, if it is part of the model, "
                    f"--as-written {name}."
                )
                return [Fault("reference", "own_solver", reason, remedy)]
            findings.append(
                Check(
                    "reference",
                    "own_loops",
                    True,
                    f"refining `{name}` moves the log density by only {moved:.1g}",
                )
            )
    places = (line or "the model's scan" for line in own.stepping)
    lines = [line for line in places if line.rpartition(" ")[2] not in as_written]
    if lines and not explained:
        reason = f"The loop at {lines[0]} steps a state as a solver does, and its count cannot be changed."
        remedy = (
            "Make the count an argument of the model and --refine it; or, if it is part of the model, add "
            f"--as-written {lines[0].rpartition(' ')[2]}."
        )
        findings.append(Fault("reference", "own_solver", reason, remedy))
    return findings
