import numpy as np
import pytest

from estimators.distributions import (
    Beta,
    Copula,
    Lognormal,
    fit_beta,
    fit_copula,
    fit_lognormal,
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
    value, beta = fit_lognormal(values, values), fit_beta(relevance, np.zeros(COUNT))
    assert (value.mu, value.sigma) == pytest.approx((0.35, 0.71), abs=0.02)
    assert (beta.a, beta.b) == pytest.approx((2.71, 25.43), rel=0.04)
    assert fit_copula(values, relevance).spearman == pytest.approx(0.4, abs=0.025)


def test_lower_bounds_do_not_drag_the_lognormal_down(ads):
    value = fit_lognormal(np.minimum(ads[0], 2.0), np.where(ads[0] > 2, np.inf, ads[0]))
    assert (value.mu, value.sigma) == pytest.approx((0.35, 0.71), abs=0.02)


def test_too_few_or_equal_ads_give_no_fit():
    assert fit_lognormal(np.ones(50), np.ones(50)) is None
    assert fit_beta(np.array([0.1, 0.2]), np.zeros(2)) is None
    assert fit_copula(np.arange(9.0), np.ones(9)) is None
