import numpy as np
import pytest
from scipy import signal, stats

from odecheck.checks import chains
from odecheck.checks import verdict as rule
from odecheck.stats import summary
from odecheck.stats.psis import Weights, k_hat_threshold, smooth


def decide(weights, r_hat=1.0, worst=""):
    return rule.decide(chains.mixing({worst: r_hat}, weights.log_weight.size), rule.Spread.of(weights))


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def test_larger_ratios_get_larger_weights():
    ratios = normal(4000)
    weights = smooth(ratios).log_weight
    assert (np.diff(weights[np.argsort(ratios)]) >= 0).all()
    assert np.exp(weights).sum() == pytest.approx(1)


@pytest.mark.parametrize("constant", [0.0, -1234.5])
def test_constant_ratios_give_equal_weights(constant):
    weights = smooth(np.full((4, 250), constant))
    assert weights.ess == pytest.approx(1000)
    assert weights.shift_bound < 1e-12
    assert decide(weights).verdict == "reliable"


@pytest.mark.parametrize("k", [0.2, 0.6, 1.0])
def test_k_hat_recovers_the_shape_of_a_pareto_tail(k):
    ratios = stats.genpareto.rvs(k, size=100_000, random_state=1)
    assert smooth(np.log(ratios)).k_hat == pytest.approx(k, abs=0.12)


def test_shift_bound_is_that_of_a_shifted_normal():
    # Moving N(0, 1) by d has E[w^2] = exp(d^2).
    assert smooth(0.3 * normal(200_000)).shift_bound == pytest.approx(np.sqrt(np.expm1(0.09)), rel=0.01)


def test_minus_infinity_is_a_zero_weight():
    ratios = np.where(np.arange(1000) < 300, -np.inf, 0.01 * normal(1000))
    weights = smooth(ratios)
    assert not np.exp(weights.log_weight[:300]).any()
    assert weights.ess == pytest.approx(700, rel=1e-3)
    assert decide(smooth(np.full(1000, -np.inf))).verdict == "resample"


@pytest.mark.parametrize("noise", [0.0, 1e-9, 1e-3])
def test_one_draw_that_outweighs_the_rest_is_not_smoothed_away(noise):
    ratios = noise * normal(4000)
    ratios[17] = 12
    assert decide(smooth(ratios)).verdict == "resample"


def test_a_heavy_tail_of_no_size_is_reliable():
    ratios = 1e-7 * stats.genpareto.rvs(0.9, size=4000, random_state=0)
    weights = smooth(ratios)
    assert weights.k_hat > 0.7
    assert decide(weights).verdict == "reliable"


@pytest.mark.parametrize(
    ("sd", "draws", "k_hat", "r_hat", "verdict"),
    [
        (0.01, 4000, 0.9, 1.0, "reliable"),
        (0.3, 4000, 0.3, 1.0, "corrected"),
        (0.3, 4000, 0.71, 1.0, "resample"),
        (0.3, 200, 0.6, 1.0, "resample"),
        (3.0, 4000, 0.3, 1.0, "resample"),
        (0.3, 4000, 0.9, 1.5, "resample"),
        (0.01, 4000, 0.0, 1.06, "inconclusive"),
        (0.01, 80, 0.0, 1.0, "inconclusive"),
    ],
)
def test_verdict_rules_in_order(sd, draws, k_hat, r_hat, verdict):
    w = np.exp(sd * normal(draws))
    assert decide(Weights(np.log(w / w.sum()), k_hat), r_hat, "x").verdict == verdict


def test_threshold_grows_with_the_draws():
    assert [k_hat_threshold(n) for n in (100, 1000, 10**6)] == pytest.approx([0.5, 2 / 3, 0.7])


def test_weighted_summary_is_that_of_the_target():
    x = normal(4, 50_000, 1)
    weights = smooth(stats.norm.logpdf(x[..., 0], 0.5, 0.8) - stats.norm.logpdf(x[..., 0]))
    for kind in ("eti", "hdi"):
        found = summary.summarise(x, weights.log_weight, 0.89, kind)
        expected = {"mean": 0.5, "sd": 0.8, "median": 0.5, "q95": 0.5 + 1.645 * 0.8, "shift": 0.5}
        expected |= {f"{kind}89_lb": 0.5 - 1.598 * 0.8, "mean_uncorrected": 0, "sd_uncorrected": 1}
        assert {name: found[name][0] for name in expected} == pytest.approx(expected, abs=0.03)


def test_shortest_interval_of_an_exponential_starts_at_zero():
    x = np.random.default_rng(0).exponential(size=(50_000, 1))
    (found,) = summary.order_statistics(x, [np.full(len(x), 1 / len(x))], 0.9, "hdi")
    assert found["q95"][0] == pytest.approx(np.quantile(x, 0.95))
    assert (found["hdi90_lb"][0], found["hdi90_ub"][0]) == pytest.approx((0, np.log(10)), abs=0.04)


def test_mcse_matches_the_spread_of_repeated_runs():
    """With weights and autocorrelation together."""
    means, errors = [], []
    for seed in range(150):
        x = signal.lfilter([0.6], [1, -0.8], normal(4, 600, seed=seed))[:, 100:]
        w = np.exp(0.6 * x)
        mean, _, mcse = summary.mean_and_error(x[..., None], w / w.sum())
        means.append(mean[0])
        errors.append(mcse[0])
    assert np.mean(errors) == pytest.approx(np.std(means), rel=0.15)
    assert np.mean(errors) > 3 / np.sqrt(2000)


def test_r_hat_sees_stuck_chains_at_any_scale():
    x = normal(4, 500, 3) * [1, 1e-20, 1]
    x[0, :, 1] += 3e-20
    x[:, :, 2] = np.arange(4)[:, None]
    mixed, tiny, frozen = summary.r_hat(x)
    assert mixed < 1.01 < 1.2 < tiny < frozen
    assert summary.r_hat((normal(1000) + np.linspace(0, 5, 1000)).reshape(1, -1, 1))[0] > 1.2
