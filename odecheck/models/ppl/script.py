"""Run a file that was written for sampling, without sampling and without a trace left."""

import importlib
import inspect
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from types import CodeType
from typing import Any

from odecheck.models.ppl.swap import swapped
from odecheck.models.user_code import Run

_SAMPLERS = {"pymc": ("sample", "sample_smc", "fit"), "numpyro": ("infer.MCMC.run",)}


class _SamplingBegins(BaseException):
    """What follows in the file might write over the fit."""


def _stop(*args: Any, **options: Any) -> None:
    raise _SamplingBegins


@contextmanager
def settings_kept(jax: Any) -> Iterator[None]:
    settings, environment = dict(jax.config.values), dict(os.environ)
    try:
        yield
    finally:
        for name, value in settings.items():
            if jax.config.values[name] != value:
                jax.config.update(name, value)
        for name in ("XLA_FLAGS", "JAX_PLATFORMS", "JAX_ENABLE_X64"):
            os.environ.pop(name, None)
            os.environ.update({name: environment[name]} if name in environment else {})


def _until_sampling(code: CodeType, space: dict[str, Any]) -> None:
    with ExitStack() as stack, suppress(_SamplingBegins):
        for library in _SAMPLERS.keys() & sys.modules.keys():
            for path in _SAMPLERS[library]:
                function: Any = sys.modules[library]
                for name in path.split("."):
                    function = getattr(function, name)
                stack.enter_context(swapped(inspect.unwrap(function), _stop))
        exec(code, space)


@contextmanager
def contained(code: CodeType) -> Iterator[Run]:
    """A declared model keeps the JAX settings that its file makes, as its functions run under them later."""
    named = {name.partition(".")[0] for name in code.co_names}
    if "odecheck" in named:
        yield exec
        return
    for library in named & _SAMPLERS.keys():
        importlib.import_module(library)
    with ExitStack() as stack:
        if named & {"jax", "numpyro", "diffrax"} or "jax" in sys.modules:
            stack.enter_context(settings_kept(importlib.import_module("jax")))
        yield _until_sampling
