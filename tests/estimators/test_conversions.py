"""The statistics of conversions, against dense algebra and simulated counts."""

import numpy as np
import pytest

from estimators.conversions import hierarchy
from estimators.conversions.delay import fit_delay
from estimators.conversions.hierarchy import Tree
from estimators.conversions.regression import COUNTS, Moments, regress
from tests.benchmarks.delay import hourly


@pytest.fixture
def nested():
    """Levels of 24 leaves, some unobserved, and the dense covariance of their effects."""
    rng, leaf = np.random.default_rng(0), np.arange(24)
    groupings, variances = (leaf, leaf // 2, leaf // 8), np.array([0.02, 0.1, 0.05])
    weight, means = rng.uniform(0, 30, 24) * (leaf % 5 > 0), rng.uniform(0.5, 1.5, (3, 24))
    prior = sum(v * (g[:, None] == g) for v, g in zip(variances, groupings, strict=True))
    seen = weight > 0
    precision = np.zeros((24, 24))
    precision[np.ix_(seen, seen)] = np.linalg.inv(prior[seen][:, seen] + np.diag(1 / weight[seen]))
    return Tree.of(24, *groupings[1:]).levels(variances, weight, means), means, prior, precision


def test_the_tree_gives_the_best_linear_prediction(nested):
    levels, means, prior, precision = nested
    effect, error = hierarchy.estimates(levels)[0]
    np.testing.assert_allclose(effect, 1 + prior @ precision @ (means[0] - 1))
    np.testing.assert_allclose(error, np.diag(prior - prior @ precision @ prior))
    top = np.array([1.0, 0, 0])
    columns = means - top[:, None]
    expected = columns @ precision @ columns.T
    np.testing.assert_allclose(hierarchy.cross_products(levels, top), expected)


@pytest.mark.parametrize("power", [1, 2])
def test_draws_have_the_estimates_mean_and_error(nested, power):
    levels, rng = nested[0], np.random.default_rng(1)
    draws = np.array([hierarchy.draw(levels, power, rng) for _ in range(4000)])
    effect, error = hierarchy.estimates(levels)[0]
    assert draws.min() > 0
    np.testing.assert_allclose(draws.mean(0), effect, rtol=0.02)
    assert draws.var(0).mean() == pytest.approx(error.mean(), rel=0.1)


def test_a_grouping_that_adds_nothing_is_no_level():
    leaf = np.arange(6)
    tree = Tree.of(6, leaf[::-1], leaf // 2, leaf // 2 + 7, leaf * 0)
    assert [parent.tolist() for parent in tree.parents] == [[0, 0, 1, 1, 2, 2], [0, 0, 0]]


@pytest.mark.parametrize("spread", [0.0, 0.5])
def test_slope_and_spread_are_recovered_from_one_click_on_each_pair(spread):
    rng, pair = np.random.default_rng(0), np.arange(60_000)
    ad = pair // 100
    feature, effect = rng.normal(0, 0.5, 600)[ad], rng.lognormal(-(spread**2) / 2, spread, 600)[ad]
    y, x = rng.poisson(0.1 * np.exp(0.6 * feature) * effect) * 1.0, np.ones(len(pair))
    design, tree = np.array([x, feature]), Tree.of(len(pair), ad)
    fit = regress(Moments(y, x, y * y, y, x), pair, design, np.ones(1), tree, COUNTS)
    errors = fit.coefficients - [np.log(0.1), 0.6]
    assert (np.abs(errors) < 3 * np.sqrt(np.diag(fit.covariance))).all()
    assert fit.variances[1] == pytest.approx(np.expm1(spread**2), abs=0.06)


def test_a_delay_is_recovered_with_an_honest_error():
    scores = []
    for seed in range(40):
        age, cells, arrived = hourly(seed, 5000, wait_days=1.0)
        delay = fit_delay(age, cells)
        assert delay.is_clear
        error = np.log(delay.arrivals.at(age) @ cells.x / cells.x.sum() / arrived)
        scores.append(error / delay.arrivals.variance**0.5)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{}, {"nightly_dip": 0.5}])
def test_a_delay_is_seldom_found_where_there_is_none(keys):
    alarms = [fit_delay(*hourly(seed, 5000, **keys)[:2]).is_clear for seed in range(100)]
    assert sum(alarms) <= 3
