"""Recognise a PyMC or NumPyro model. Neither library is imported unless the user's code has done so."""

import inspect
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any

import numpy as np

from odecheck.errors import InputError
from odecheck.fits.data import Data
from odecheck.fits.precision import precision_of
from odecheck.models.choices import Choices
from odecheck.models.draw import Pilot
from odecheck.models.ode_reference import reference_name
from odecheck.models.ppl.live import Source
from odecheck.models.ppl.script import contained
from odecheck.models.target import Target
from odecheck.models.user_code import calling

__all__ = ["bind", "built", "contained", "matches"]


class _Samples(BaseException):
    """The function has reached a NumPyro site."""


def _is_pymc(model: Any) -> bool:
    return "pymc" in sys.modules and isinstance(model, sys.modules["pymc"].Model)


def matches(model: Any) -> bool:
    return isinstance(model, Source) or _is_pymc(model)


def _until_a_site() -> Any:
    if "numpyro" not in sys.modules:
        return nullcontext()

    def stop(site: Any) -> None:
        raise _Samples

    return sys.modules["numpyro"].handlers.substitute(substitute_fn=stop)


def _by_name(function: Callable[..., Any], data: Data) -> dict[str, Any]:
    parameters = list(inspect.signature(function).parameters.values())
    named = [p for p in parameters if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
    required = [p.name for p in named if p.default is p.empty]
    if required == ["data"] and "data" not in data:
        return {p.name: p.default for p in named} | {"data": data}
    arguments = {p.name: data[p.name] if p.name in data or p.name in required else p.default for p in named}
    # Copies, as JAX remembers the precision that an array was traced in.
    arguments = {name: x.copy() if type(x) is np.ndarray else x for name, x in arguments.items()}
    return (dict(data) if any(p.kind is p.VAR_KEYWORD for p in parameters) else {}) | arguments


def built(function: Callable[..., Any], data: Data) -> Any:
    """What a function of the data returns, or its `Source` if it is a live model."""
    count = getattr(getattr(function, "__code__", None), "co_argcount", 1)
    # A function that builds an odecheck.Model takes all the data as its one argument.
    try:
        with calling("`model(data)`"), _until_a_site():
            found = function(data) if count else function()
        if not _is_pymc(found):
            return found
    except _Samples:
        pass
    except InputError:
        first = next(iter(inspect.signature(function).parameters), None)
        if sys.modules.keys().isdisjoint({"pymc", "numpyro"}) or (count == 1 and first not in data):
            raise
    arguments = _by_name(function, data)
    with suppress(_Samples):
        with calling("`model`"), _until_a_site():
            found = function(**arguments)
        return Source(function, arguments, found) if _is_pymc(found) else found
    return Source(function, arguments)


def bind(model: Any, pilot: Pilot, data: Data, choices: Choices) -> Target:
    from odecheck.models.ppl import foreign, settings
    from odecheck.models.ppl.live import Live
    from odecheck.models.ppl.solves import Mode, Solves
    from odecheck.models.ppl.target import REFINE, LiveTarget

    source = model if isinstance(model, Source) else Source(None, {}, model)
    # A `Solver` object comes from `fit_reliably`, and the calls outrank it.
    if isinstance(choices.solver, str) or any(value is not None for value in choices.settings.values()):
        raise InputError(
            "Leave out --solver and its settings for a PyMC or NumPyro model: they are read from its calls."
        )
    solves, fit, uses = Solves(reference_name(choices.reference)), pilot.fit, foreign.Uses()
    enabled = "jax" not in sys.modules or sys.modules["jax"].config.jax_enable_x64
    live: Live
    if source.built is None:
        from odecheck.models.ppl.numpyro_model import NumPyroModel

        single = precision_of(fit.values(name, pilot.rows) for name in fit.smallest()[:4]).single
        with foreign.watching(uses):
            live = NumPyroModel(source, solves, pilot, double=not single)
    else:
        from odecheck.models.ppl.pymc_model import PymcModel

        live = PymcModel(source, solves, double=enabled)
    draws = {name: pilot[name] for name in live.latent}
    live.run(draws, Mode(1e-8))
    if source.built is not None:
        with foreign.watching(uses):
            live.run({name: x[:2] for name, x in draws.items()}, Mode(1e-8))
    if solves.fallbacks:  # for which we call it ourselves
        uses.pop("diffrax", None)
    if choices.refine:
        return settings.RefinedTarget(live, pilot, choices, uses)
    if not solves.solvers:
        others = "".join(
            f" It calls {name} at {use.line}, which odecheck cannot replace." for name, use in uses.items()
        )
        raise InputError(
            "No call of diffrax, JAX's `odeint`, `pm.ode` or SciPy's `solve_ivp` or `odeint` was found in "
            f"the model.{others} {REFINE}"
        )
    adjustable = any(solver.name != "pymc:ode" for solver in solves.solvers.values())
    return (settings.LibraryTarget if adjustable else LiveTarget)(live, pilot, choices, uses)
