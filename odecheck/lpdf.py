"""Log densities, elementwise, in Stan's names and parameterisation.

Unlike a `scipy.stats` call, each is a few array operations, and can be evaluated for many draws at
once. Outside its support a density gives -inf; a missing (NaN) observation gives NaN, and a masked
one is left out. For censored observations, `x_lcdf` and `x_lccdf` are log P(X <= x) and log P(X > x).
"""

from collections.abc import Callable
from functools import reduce, wraps
from inspect import signature
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from odecheck.solvers.trace.symbols import is_symbolic, wrap

__all__ = ["beta", "cauchy", "exponential", "gamma", "lognormal", "normal", "student_t"]
__all__ += ["half_cauchy", "half_normal", "inv_gamma", "uniform"]
__all__ += ["binomial", "neg_binomial_2", "poisson"]

_LOG_ROOT_TAU = 0.5 * np.log(2 * np.pi)
_Term = TypeVar("_Term", bound=Callable[..., Any])


def _term(function: _Term) -> _Term:
    """Run it without warnings, and mask its result wherever an argument is masked."""

    @wraps(function)
    def term(*args: Any, **named: Any) -> Any:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            result = function(*args, **named)
        masks = [np.ma.getmaskarray(x) for x in (*args, *named.values()) if np.ma.isMaskedArray(x)]
        if not masks:
            return result
        mask = np.broadcast_to(reduce(np.logical_or, masks), np.shape(result))
        return np.where(mask, 0.0, result) if is_symbolic(result) else np.ma.array(result, mask=mask)

    return cast(_Term, term)


def _arrays(*values: ArrayLike) -> list[Any]:
    """Arrays of floats, or of symbols while a model is traced."""
    arrays = [value if isinstance(value, np.ndarray) else np.asarray(value) for value in values]
    return [
        wrap(array) if array.dtype == object else np.ma.filled(array.astype(float, copy=False), np.nan)
        for array in arrays
    ]


def _zero_outside(outside: Any, log_density: Any) -> Any:
    return np.where(outside, -np.inf, log_density)[()]


@_term
def normal(x: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Any:
    """Normal with mean `mu` and standard deviation `sigma`."""
    value, mean, scale = _arrays(x, mu, sigma)
    return -0.5 * ((value - mean) / scale) ** 2 - (np.log(scale) + _LOG_ROOT_TAU)


@_term
def lognormal(x: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Any:
    """log(x) is normal with mean `mu` and standard deviation `sigma`."""
    (value,) = _arrays(x)
    log = np.log(value)
    return _zero_outside(value <= 0, normal(log, mu, sigma) - log)


@_term
def student_t(x: ArrayLike, nu: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Any:
    """Student's t with `nu` degrees of freedom, location `mu` and scale `sigma`."""
    value, df, location, scale = _arrays(x, nu, mu, sigma)
    constant = special.gammaln((df + 1) / 2) - special.gammaln(df / 2) - 0.5 * np.log(df * np.pi)
    return constant - np.log(scale) - (df + 1) / 2 * np.log1p(((value - location) / scale) ** 2 / df)


@_term
def cauchy(x: ArrayLike, mu: ArrayLike, sigma: ArrayLike) -> Any:
    """Cauchy with location `mu` and scale `sigma`."""
    value, location, scale = _arrays(x, mu, sigma)
    return -np.log(np.pi * scale) - np.log1p(((value - location) / scale) ** 2)


@_term
def half_normal(x: ArrayLike, sigma: ArrayLike) -> Any:
    """The size of a normal with mean 0 and standard deviation `sigma`."""
    (value,) = _arrays(x)
    return _zero_outside(value < 0, normal(value, 0.0, sigma) + np.log(2))


@_term
def half_cauchy(x: ArrayLike, sigma: ArrayLike) -> Any:
    """The size of a Cauchy with location 0 and scale `sigma`."""
    (value,) = _arrays(x)
    return _zero_outside(value < 0, cauchy(value, 0.0, sigma) + np.log(2))


@_term
def uniform(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> Any:
    """Uniform from `alpha` to `beta`."""
    value, low, high = _arrays(x, alpha, beta)
    return _zero_outside((value < low) | (value > high), 0 * value - np.log(high - low))


@_term
def inv_gamma(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> Any:
    """1 / x is gamma with shape `alpha` and rate `beta`."""
    value, shape, scale = _arrays(x, alpha, beta)
    inside = shape * np.log(scale) - special.gammaln(shape) - (shape + 1) * np.log(value) - scale / value
    return _zero_outside(value <= 0, inside)


@_term
def gamma(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> Any:
    """Gamma with shape `alpha` and rate `beta`."""
    value, shape, rate = _arrays(x, alpha, beta)
    inside = shape * np.log(rate) - special.gammaln(shape) + special.xlogy(shape - 1, value) - rate * value
    return _zero_outside(value < 0, inside)


@_term
def exponential(x: ArrayLike, beta: ArrayLike) -> Any:
    """Exponential with rate `beta`."""
    value, rate = _arrays(x, beta)
    return _zero_outside(value < 0, np.log(rate) - rate * value)


@_term
def beta(x: ArrayLike, alpha: ArrayLike, beta: ArrayLike) -> Any:
    """Beta with shapes `alpha` and `beta`."""
    value, a, b = _arrays(x, alpha, beta)
    inside = special.xlogy(a - 1, value) + special.xlog1py(b - 1, -value) - special.betaln(a, b)
    return _zero_outside((value < 0) | (value > 1), inside)


@_term
def poisson(n: ArrayLike, rate: ArrayLike) -> Any:
    """Poisson with mean `rate`."""
    count, mean = _arrays(n, rate)
    return _zero_outside(count < 0, special.xlogy(count, mean) - mean - special.gammaln(count + 1))


@_term
def binomial(n: ArrayLike, N: ArrayLike, theta: ArrayLike) -> Any:
    """`n` successes in `N` trials, each with chance `theta`."""
    count, trials, chance = _arrays(n, N, theta)
    ways = special.gammaln(trials + 1) - special.gammaln(count + 1) - special.gammaln(trials - count + 1)
    inside = ways + special.xlogy(count, chance) + special.xlog1py(trials - count, -chance)
    return _zero_outside((count < 0) | (count > trials), inside)


@_term
def neg_binomial_2(n: ArrayLike, mu: ArrayLike, phi: ArrayLike) -> Any:
    """Negative binomial with mean `mu` and variance mu + mu^2 / phi."""
    count, mean, size = _arrays(n, mu, phi)
    ways = special.gammaln(count + size) - special.gammaln(size) - special.gammaln(count + 1)
    inside = ways + special.xlogy(count, mean / (mean + size)) - size * np.log1p(mean / size)
    return _zero_outside(count < 0, inside)


def _tails(
    density: Callable[..., Any], tail: Callable[..., Any]
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """`tail(side, x, ...)` is the log of the mass up to x for a `side` of 1, and past it for -1."""

    def make(side: int, suffix: str, meaning: str) -> Callable[..., Any]:
        @wraps(density)
        def function(*args: ArrayLike, **named: ArrayLike) -> Any:
            return tail(side, *_arrays(*signature(density).bind(*args, **named).args))

        function.__name__ = function.__qualname__ = f"{density.__name__}_{suffix}"
        function.__doc__ = f"log P(X {meaning} x), with the arguments of `{density.__name__}`."
        __all__.append(function.__name__)
        return _term(function)

    return make(1, "lcdf", "<="), make(-1, "lccdf", ">")


def _log_gamma_tail(side: int, shape: Any, x: Any) -> Any:
    return np.log((special.gammainc if side > 0 else special.gammaincc)(shape, np.maximum(x, 0)))


def _log_beta_tail(side: int, a: Any, b: Any, x: Any) -> Any:
    return np.log((special.betainc if side > 0 else special.betaincc)(a, b, np.clip(x, 0, 1)))


def _counted(side: int, n: Any, most: Any, inside: Any) -> Any:
    below, above = (-np.inf, 0.0)[::side]
    return np.where(n < 0, below, np.where(n >= most, above, inside))[()]


normal_lcdf, normal_lccdf = _tails(normal, lambda s, x, mu, sigma: special.log_ndtr(s * (x - mu) / sigma))
lognormal_lcdf, lognormal_lccdf = _tails(
    lognormal, lambda s, x, mu, sigma: special.log_ndtr(s * (np.log(np.maximum(x, 0)) - mu) / sigma)
)
student_t_lcdf, student_t_lccdf = _tails(
    student_t, lambda s, x, nu, mu, sigma: np.log(special.stdtr(nu, s * (x - mu) / sigma))
)
cauchy_lcdf, cauchy_lccdf = _tails(
    cauchy, lambda s, x, mu, sigma: np.log(np.arctan2(sigma, s * (mu - x)) / np.pi)
)
half_normal_lcdf, half_normal_lccdf = _tails(
    half_normal, lambda s, x, sigma: _log_gamma_tail(s, 0.5, (np.maximum(x, 0) / sigma) ** 2 / 2)
)
half_cauchy_lcdf, half_cauchy_lccdf = _tails(
    half_cauchy, lambda s, x, sigma: np.log(np.arctan2(*(np.maximum(x, 0), sigma)[::s]) * 2 / np.pi)
)
uniform_lcdf, uniform_lccdf = _tails(
    uniform, lambda s, x, low, high: np.log(np.clip((x - low if s > 0 else high - x) / (high - low), 0, 1))
)
exponential_lcdf, exponential_lccdf = _tails(
    exponential,
    lambda s, x, rate: np.log(-np.expm1(-rate * np.maximum(x, 0))) if s > 0 else -rate * np.maximum(x, 0),
)
gamma_lcdf, gamma_lccdf = _tails(gamma, lambda s, x, shape, rate: _log_gamma_tail(s, shape, rate * x))
inv_gamma_lcdf, inv_gamma_lccdf = _tails(
    inv_gamma, lambda s, x, shape, scale: _log_gamma_tail(-s, shape, scale / np.maximum(x, 0))
)
beta_lcdf, beta_lccdf = _tails(beta, lambda s, x, a, b: _log_beta_tail(s, a, b, x))
poisson_lcdf, poisson_lccdf = _tails(
    poisson, lambda s, n, rate: _counted(s, n, np.inf, _log_gamma_tail(-s, np.floor(n) + 1, rate))
)
binomial_lcdf, binomial_lccdf = _tails(
    binomial, lambda s, n, N, p: _counted(s, n, N, _log_beta_tail(-s, np.floor(n) + 1, N - np.floor(n), p))
)
neg_binomial_2_lcdf, neg_binomial_2_lccdf = _tails(
    neg_binomial_2,
    lambda s, n, mu, phi: _counted(s, n, np.inf, _log_beta_tail(s, phi, np.floor(n) + 1, phi / (mu + phi))),
)


@_term
def log_jacobian(x: ArrayLike, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> Any:
    """The term that a sampler adds to its log density for a bounded parameter, elementwise.

    It is log|dx/du| for the unbounded u that Stan, PyMC and NumPyro sample: log(x - lower),
    log(upper - x), or with both bounds their sum less log(upper - lower).
    """
    value, low, high = _arrays(x, -np.inf if lower is None else lower, np.inf if upper is None else upper)
    has_low, has_high = np.isfinite(low), np.isfinite(high)
    term = np.where(has_low, np.log(value - low), 0.0) + np.where(has_high, np.log(high - value), 0.0)
    return term - np.where(has_low & has_high, np.log(high - low), 0.0)
