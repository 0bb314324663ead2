"""The common `scipy.stats` densities in terms of `lpdf`, so that a model that uses them is traced."""

import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numpy as np

from odecheck import lpdf
from odecheck.solvers.trace.symbols import plain, wrap

# Each in its standard form, with SciPy's names for its shapes.
_CONTINUOUS: dict[str, Callable[..., Any]] = {
    "norm": lambda z: lpdf.normal(z, 0, 1),
    "halfnorm": lambda z: np.where(z < 0, -np.inf, lpdf.normal(z, 0, 1) + np.log(2)),
    "lognorm": lambda z, s: lpdf.lognormal(z, 0, s),
    "t": lambda z, df: lpdf.student_t(z, df, 0, 1),
    "cauchy": lambda z: lpdf.cauchy(z, 0, 1),
    "gamma": lambda z, a: lpdf.gamma(z, a, 1),
    "expon": lambda z: lpdf.exponential(z, 1),
    "beta": lambda z, a, b: lpdf.beta(z, a, b),
    "uniform": lambda z: np.where((z < 0) | (z > 1), -np.inf, 0 * z),
}
_DISCRETE: dict[str, Callable[..., Any]] = {
    "poisson": lambda k, mu: lpdf.poisson(k, mu),
    "binom": lambda k, n, p: lpdf.binomial(k, n, p),
    "nbinom": lambda k, n, p: lpdf.neg_binomial_2(k, n * (1 - p) / p, n),
}


class _Distribution:
    def __init__(self, name: str, real: Any) -> None:
        self._name, self._real = name, real

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __call__(self, *args: Any, **named: Any) -> Any:
        def frozen(x: Any) -> Any:
            return self.logpdf(x, *args, **named)

        return SimpleNamespace(logpdf=frozen, logpmf=frozen)

    def logpdf(self, x: Any, *args: Any, **named: Any) -> Any:
        names = [*(self._real.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"x": x, "loc": 0.0, "scale": 1.0} | dict(zip(names, args, strict=False)) | named
        values = {name: wrap(plain(value)) for name, value in given.items()}
        centred, scale = values.pop("x") - values.pop("loc"), values.pop("scale")
        if self._name in _DISCRETE:
            return _DISCRETE[self._name](centred, **values)
        return _CONTINUOUS[self._name](centred / scale, **values) - np.log(scale)

    logpmf = logpdf


def replacement(value: Any) -> Any:
    """None for anything but these distributions, which no model has unless it imported them."""
    if stats := sys.modules.get("scipy.stats"):
        for name in (*_CONTINUOUS, *_DISCRETE):
            if value is getattr(stats, name):
                return _Distribution(name, value)
    return None
