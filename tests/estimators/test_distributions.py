import numpy as np
import pytest
from scipy import stats
from scipy.special import digamma, logit, polygamma

from estimators.distributions import (
    Beta,
    Copula,
    Lognormal,
    fit_beta,
    fit_copula,
    fit_lognormal,
    fit_mixture,
    sample,
)

COUNT = 20_000


@pytest.fixture(scope="module")
def ads():
    return sample(
        Lognormal(0.35, 0.71), Beta(2.71, 25.43), Copula(0.4), COUNT, np.random.default_rng(0)
    )


def test_the_fits_recover_the_truth(ads):
    values, relevance = ads
    value, beta = fit_lognormal(values, values), fit_beta(logit(relevance))
    assert (value.mu, value.sigma) == pytest.approx((0.35, 0.71), abs=0.02)
    assert (beta.a, beta.b) == pytest.approx((2.71, 25.43), rel=0.04)
    assert fit_copula(values, relevance).spearman == pytest.approx(0.4, abs=0.025)


def test_lower_bounds_do_not_drag_the_lognormal_down(ads):
    value = fit_lognormal(np.minimum(ads[0], 2.0), np.where(ads[0] > 2, np.inf, ads[0]))
    assert (value.mu, value.sigma) == pytest.approx((0.35, 0.71), abs=0.02)


def test_too_few_or_equal_ads_give_no_fit():
    assert fit_lognormal(np.ones(50), np.ones(50)) is None
    assert fit_beta(np.array([-2.0, -1.0])) is None
    assert fit_copula(np.arange(9.0), np.ones(9)) is None


def test_bounds_that_one_value_could_meet_give_no_fit():
    assert fit_lognormal(np.linspace(0.5, 1, 20), np.linspace(1.1, 3, 20)) is None


def bounded(values):
    """A third are known, and the rest only by their octave. Those over 3 have no upper bound."""
    known, octave = np.arange(len(values)) % 3 == 0, 2.0 ** np.floor(np.log2(values))
    low = np.where(known, values, octave)
    high = np.where(known, values, np.minimum(2 * octave, 3))
    return np.where(values > 3, 3, low), np.where(values > 3, np.inf, high)


def test_the_lognormal_is_scipys_censored_maximum(ads):
    low, high = bounded(ads[0][:400])
    data = stats.CensoredData.interval_censored(np.log(low), np.log(high))
    fit = fit_lognormal(low, high)
    assert (fit.mu, fit.sigma) == pytest.approx(stats.norm.fit(data), abs=1e-4)


def test_standard_errors_are_the_spread_of_repeated_fits():
    rng, truth = np.random.default_rng(1), [0.35, 0.71, 2.71, 25.43, 0.4]
    estimates, errors = [], []
    for _ in range(300):
        values, relevance = sample(
            Lognormal(*truth[:2]), Beta(*truth[2:4]), Copula(truth[4]), 500, rng
        )
        # The exact posterior after 200 views each.
        clicks = rng.binomial(200, relevance)
        a, b = truth[2] + clicks, truth[3] + 200 - clicks
        value = fit_lognormal(*bounded(values))
        beta = fit_beta(digamma(a) - digamma(b), polygamma(1, a) + polygamma(1, b))
        copula = fit_copula(values, relevance)
        estimates.append([value.mu, value.sigma, beta.a, beta.b, copula.spearman])
        errors.append([value.mu_se, value.sigma_se, beta.a_se, beta.b_se, copula.spearman_se])
    assert np.mean(estimates, 0) == pytest.approx(truth, rel=0.03)
    assert np.mean(errors, 0) == pytest.approx(np.std(estimates, 0), rel=0.15)


def test_a_mixture_is_kept_where_there_are_two_kinds_of_ad():
    rng = np.random.default_rng(2)
    low, high = bounded(np.append(rng.lognormal(-1.5, 0.3, 1400), rng.lognormal(0.5, 0.4, 600)))
    single = fit_lognormal(low, high)
    mixture = fit_mixture(low, high, single)
    assert mixture.shares == pytest.approx([0.7, 0.3], abs=0.02)
    parts = [number for part in mixture.components for number in (part.mu, part.sigma)]
    assert parts == pytest.approx([-1.5, 0.3, 0.5, 0.4], abs=0.05)
    assert mixture.distance < 0.02 < single.distance
    shares = np.linspace(0.01, 0.99, 30)
    assert mixture.cdf(mixture.ppf(shares)) == pytest.approx(shares, abs=1e-4)


def test_no_mixture_is_kept_for_lognormal_values(ads):
    for values in ads[0][:6000].reshape(20, -1):
        low, high = bounded(values)
        assert fit_mixture(low, high, fit_lognormal(low, high)) is None


def test_distances_are_kolmogorovs_and_tell_a_wrong_shape(ads):
    values, relevance = ads
    value, beta = fit_lognormal(values, values), fit_beta(logit(relevance))
    assert value.distance == pytest.approx(stats.kstest(values, value.cdf).statistic, abs=0.002)
    assert beta.distance == pytest.approx(stats.kstest(relevance, beta.cdf).statistic)
    assert fit_copula(values, relevance).distance < 0.01
    assert fit_copula(values, np.abs(values - np.median(values))).distance > 0.05
