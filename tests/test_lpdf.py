import numpy as np
import pytest
from scipy import special, stats

from odecheck import log_jacobian, lpdf
from odecheck.models.declared.vectorised import Vectorised
from odecheck.models.user_code import flat_terms

X, N = np.array([-1.0, 0.1, 0.7, 3.0]), np.array([-1, 0, 3, 12])
CASES = {
    "normal": (X, (1.0, 2.0), stats.norm(1, 2).logpdf),
    "lognormal": (X, (1.0, 2.0), stats.lognorm(2, scale=np.e).logpdf),
    "student_t": (X, (4.0, 1.0, 2.0), stats.t(4, 1, 2).logpdf),
    "cauchy": (X, (1.0, 2.0), stats.cauchy(1, 2).logpdf),
    "gamma": (X, (3.0, 2.0), stats.gamma(3, scale=0.5).logpdf),
    "exponential": (X, (2.0,), stats.expon(scale=0.5).logpdf),
    "beta": (X, (3.0, 2.0), stats.beta(3, 2).logpdf),
    "half_normal": (X, (2.0,), stats.halfnorm(scale=2).logpdf),
    "half_cauchy": (X, (2.0,), stats.halfcauchy(scale=2).logpdf),
    "uniform": (X, (0.0, 2.0), stats.uniform(0, 2).logpdf),
    "inv_gamma": (X, (3.0, 2.0), stats.invgamma(3, scale=2).logpdf),
    "poisson": (N, (2.5,), stats.poisson(2.5).logpmf),
    "binomial": (N, (10, 0.3), stats.binom(10, 0.3).logpmf),
    "neg_binomial_2": (N, (4.0, 2.0), stats.nbinom(2, 2 / 6).logpmf),
}


@pytest.mark.parametrize("name", CASES)
def test_both_tails_match_scipy(name):
    x, parameters, density = CASES[name]
    assert {name, f"{name}_lcdf", f"{name}_lccdf"} <= set(lpdf.__all__)
    for suffix, expected in (("lcdf", density.__self__.logcdf), ("lccdf", density.__self__.logsf)):
        found = getattr(lpdf, f"{name}_{suffix}")(x, *parameters)
        np.testing.assert_allclose(found, expected(x), rtol=1e-11, atol=1e-15)


def test_masked_observations_are_left_out():
    x = np.ma.masked_equal([0.1, -999, 0.7], -999)
    expected = stats.lognorm(2, scale=np.e).logpdf([0.1, 0.7])
    assert lpdf.lognormal(x, 1, 2).sum() == pytest.approx(expected.sum())
    draws, none = {"mu": np.ones(8)}, np.empty((0, 8))
    across = Vectorised(lambda _, p, __: flat_terms("f", lpdf.lognormal(x, p.mu, 2)), draws, none)
    assert across.traced
    np.testing.assert_allclose(across(draws, none, np.arange(8))[0][2][:, 5], np.insert(expected, 1, 0))


@pytest.mark.parametrize("name", CASES)
def test_density_matches_scipy_on_numbers_and_across_draws(name):
    x, parameters, expected = CASES[name]
    density = getattr(lpdf, name)
    np.testing.assert_allclose(density(x, *parameters), expected(x), rtol=1e-12)
    assert np.isnan(density(np.nan, *parameters))
    draws, none = {"last": np.full(8, float(parameters[-1]))}, np.empty((0, 8))
    across = Vectorised(lambda _, p, __: (None, density(x[1:3], *parameters[:-1], p.last)), draws, none)
    assert across.traced
    np.testing.assert_allclose(across(draws, none, np.arange(8))[0][2][:, 5], expected(x[1:3]), rtol=1e-12)


@pytest.mark.parametrize(
    ("bounds", "constrain"),
    [
        ({}, lambda u: u),
        ({"lower": 2}, lambda u: 2 + np.exp(u)),
        ({"upper": 5}, lambda u: 5 - np.exp(u)),
        ({"lower": 2, "upper": 5}, lambda u: 2 + 3 * special.expit(u)),
    ],
)
def test_log_jacobian_is_the_log_slope_of_the_transform(bounds, constrain):
    u = np.array([-1.0, 0.3])
    slope = (constrain(u + 1e-6) - constrain(u - 1e-6)) / 2e-6
    np.testing.assert_allclose(log_jacobian(constrain(u), **bounds), np.log(np.abs(slope)), atol=1e-8)
