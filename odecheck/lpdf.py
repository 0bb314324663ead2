"""Log densities, elementwise, in Stan's names and parameterisation.

Unlike a `scipy.stats` call, each is a few array operations, and can be evaluated for many draws at
once. Outside its support a density gives -inf; a missing (NaN) observation gives NaN.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from odecheck.solvers.trace.symbols import wrap

__all__ = ["beta", "cauchy", "exponential", "gamma", "lognormal", "normal", "student_t"]
__all__ += ["binomial", "neg_binomial_2", "poisson"]

_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)
_quiet = np.errstate(divide="ignore", invalid="ignore", over="ignore")


def _arrays(*values: ArrayLike) -> list[Any]:
    """Arrays of floats, or of symbols while a model is traced."""
    arrays = [value if isinstance(value, np.ndarray) else np.asarray(value) for value in values]
    if all(array.dtype != object for array in arrays):
        return [np.ma.filled(array.astype(float, copy=False), np.nan) for array in arrays]
    return [wrap(array) for array in arrays]


def _zero_outside(outside: Any, log_density: Any) -> Any:
    return np.where(outside, -np.inf, log_density)[()]


@_quiet
def normal(x: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Any:
    """Normal with mean `mu` and standard deviation `sigma`."""
    value, mean, scale = _arrays(x, mu, sigma)
    return -0.5 * ((value - mean) / scale) ** 2 - (np.log(scale) + _LOG_ROOT_TAU)


@_quiet
def lognormal(x: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Any:
    """log(x) is normal with mean `mu` and standard deviation `sigma`."""
    (value,) = _arrays(x)
    log = np.log(value)
    return _zero_outside(value <= 0, normal(log, mu, sigma) - log)


@_quiet
def student_t(x: ArrayLike, nu: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Any:
    """Student's t with `nu` degrees of freedom, location `mu` and scale `sigma`."""
    value, df, location, scale = _arrays(x, nu, mu, sigma)
    constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - 0.5 * np.log(df * np.pi)
    return constant - np.log(scale) - (df + 1) / 2 * np.log1p(((value - location) / scale) ** 2 / df)


@_quiet
def cauchy(x: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Any:
    """Cauchy with location `mu` and scale `sigma`."""
    value, location, scale = _arrays(x, mu, sigma)
    return -np.log(np.pi * scale) - np.log1p(((value - location) / scale) ** 2)


@_quiet
def gamma(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> Any:
    """Gamma with shape `alpha` and rate `beta`."""
    value, shape, rate = _arrays(x, alpha, beta)
    inside = shape * np.log(rate) - special.gammaln(shape) + special.xlogy(shape - 1, value) - rate * value
    return _zero_outside(value < 0, inside)


@_quiet
def exponential(x: ArrayLike, beta: ArrayLike) -> Any:
    """Exponential with rate `beta`."""
    value, rate = _arrays(x, beta)
    return _zero_outside(value < 0, np.log(rate) - rate * value)


@_quiet
def beta(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> Any:
    """Beta with shapes `alpha` and `beta`."""
    value, a, b = _arrays(x, alpha, beta)
    inside = special.xlogy(a - 1, value) + special.xlog1py(b - 1, -value) - special.betaln(a, b)
    return _zero_outside((value < 0) | (value > 1), inside)


@_quiet
def poisson(n: ArrayLike, rate: ArrayLike) -> Any:
    """Poisson with mean `rate`."""
    count, mean = _arrays(n, rate)
    return _zero_outside(count < 0, special.xlogy(count, mean) - mean - special.gammaln(count + 1))


@_quiet
def binomial(n: ArrayLike, N: ArrayLike, theta: ArrayLike) -> Any:
    """`n` successes in `N` trials, each with chance `theta`."""
    count, trials, chance = _arrays(n, N, theta)
    ways = special.gammaln(trials + 1) - special.gammaln(count + 1) - special.gammaln(trials - count + 1)
    inside = ways + special.xlogy(count, chance) + special.xlog1py(trials - count, -chance)
    return _zero_outside((count < 0) | (count > trials), inside)


@_quiet
def neg_binomial_2(n: ArrayLike, mu: ArrayLike, phi: ArrayLike) -> Any:
    """Negative binomial with mean `mu` and variance mu + mu^2 / phi."""
    count, mean, size = _arrays(n, mu, phi)
    ways = special.gammaln(count + size) - special.gammaln(size) - special.gammaln(count + 1)
    inside = ways + special.xlogy(count, mean / (mean + size)) - size * np.log1p(mean / size)
    return _zero_outside(count < 0, inside)


@_quiet
def log_jacobian(x: ArrayLike, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Any:
    """The term that a sampler adds to its log density for a bounded parameter, elementwise.

    It is log|dx/du| for the unbounded u that Stan, PyMC and NumPyro sample: log(x - lower),
    log(upper - x), or with both bounds their sum less log(upper - lower).
    """
    value, low, high = _arrays(x, -np.inf if lower is None else lower, np.inf if upper is None else upper)
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    term = np.where(has_low, np.log(value - low), 0.0) + np.where(has_high, np.log(high - value), 0.0)
    return term - np.where(has_low & has_high, np.log(high - low), 0.0)
