"""Distributions within keywords, against markets whose keywords differ in every way."""

import numpy as np
import polars as pl
import pytest
from scipy import stats
from statsmodels.stats.meta_analysis import combine_effects

from estimators import goodness_of_fit
from estimators.distributions import Beta, Lognormal, correlation_of
from estimators.joint_fit import JointFit
from estimators.keyword_levels import KeywordShapes
from estimators.shrinkage import shrink
from estimators.virtual_values import KEYWORD_COLUMN, virtual_value_by_keyword
from replay import Auctions, Policy, Users, allocate


def ads_of(rng, keywords, size, *, spearman=-0.6, together=0.5, sigma=0.5):
    """Log values differ by 1 between keywords, and click chances move `together` with them."""
    keyword = np.repeat(np.arange(keywords), size)
    level, rho = rng.standard_normal(keywords), correlation_of(np.resize(spearman, keywords))
    own, other = rng.standard_normal((2, len(keyword)))
    mixed = rho[keyword] * own + np.sqrt(1 - rho[keyword] ** 2) * other
    value = np.exp(level[keyword] + np.resize(sigma, keywords)[keyword] * own)
    odds = stats.betaprime(4, 60).ppf(stats.norm.cdf(mixed)) * np.exp(together * level[keyword])
    return pl.DataFrame(
        {
            "keyword_index": keyword,
            "value": value,
            "ctr": odds / (1 + odds),
            "level": level[keyword],
        }
    ).with_columns(value_low="value", value_high="value", ctr_se=0.0, counts=True)


def test_shrinkage_is_dersimonian_and_lairds():
    rng = np.random.default_rng(0)
    variance = rng.uniform(0.05, 0.5, 30)
    estimate = rng.normal(1, np.sqrt(0.3 + variance))
    theirs, ours = combine_effects(estimate, variance, "dl"), shrink(estimate, 1 / variance)
    assert (ours.common, ours.between**2) == pytest.approx((theirs.mean_effect_re, theirs.tau2))
    assert ours.each[0] == pytest.approx(
        np.average([estimate[0], ours.common], weights=[theirs.tau2, variance[0]])
    )


@pytest.mark.parametrize("together", [0.5, -0.5])
@pytest.mark.parametrize("spearman", [-0.6, 0.5])
@pytest.mark.parametrize(("keywords", "size"), [(50, 40), (3000, 2)])
def test_the_fits_are_those_within_keywords(together, spearman, keywords, size):
    ads = ads_of(np.random.default_rng(1), keywords, size, spearman=spearman, together=together)
    assert np.sign(stats.spearmanr(ads["value"], ads["ctr"])[0]) == np.sign(together)
    joint = JointFit.of(ads, keywords)
    assert joint.copula.fit.spearman == pytest.approx(spearman, abs=0.05)
    assert joint.value.fit.sigma == pytest.approx(0.5, rel=0.05)
    assert joint.relevance.fit.a == pytest.approx(4, rel=0.1)
    assert joint.value.between == pytest.approx(1, rel=0.2)


def test_large_keywords_keep_their_own_spreads_and_correlations():
    keys = {"spearman": [-0.7, 0.0, 0.7], "sigma": [0.3, 0.9]}
    ads = ads_of(np.random.default_rng(2), 12, 400, **keys)
    joint, every = JointFit.of(ads, 12), np.arange(12)
    assert joint.copula.spearman == pytest.approx(np.resize(keys["spearman"], 12), abs=0.12)
    by_keyword = joint.value.by_keyword(every)
    assert by_keyword["sigma"] == pytest.approx(np.resize(keys["sigma"], 12), rel=0.12)
    assert by_keyword["mu"] == pytest.approx(ads["level"].gather(every * 400).to_numpy(), abs=0.15)


@pytest.mark.parametrize("spearman", [0.3, [0.15, 0.45], [-0.6, 0.0, 0.6]])
def test_the_intervals_of_keywords_correlations_cover(spearman):
    rng, covers = np.random.default_rng(8), []
    for _ in range(30):
        copula = JointFit.of(ads_of(rng, 12, 25, spearman=spearman), 12).copula
        covers.append(np.abs(copula.spearman - np.resize(spearman, 12)) < 2 * copula.spearman_se)
    assert np.mean(covers) > 0.9


def test_values_that_have_only_a_lower_bound_do_not_drag_a_keyword_down():
    ads = ads_of(np.random.default_rng(3), 100, 30)
    cap = (pl.col("level") + 0.3).exp()
    known = pl.when(pl.col("value") < cap).then("value")
    bounded = ads.with_columns(
        value=known, value_high=known, value_low=pl.min_horizontal("value", cap)
    )
    value = JointFit.of(bounded, 100).value
    assert value.fit.sigma == pytest.approx(0.5, rel=0.05)
    assert np.mean(
        value.levels.mean.each - ads["level"].gather_every(30).to_numpy()
    ) == pytest.approx(0, abs=0.03)


def test_standard_errors_are_the_spread_of_repeated_fits():
    rng, estimates, errors = np.random.default_rng(4), [], []
    for _ in range(150):
        joint = JointFit.of(ads_of(rng, 60, 4), 60)
        fits = vars(joint.value.fit) | vars(joint.relevance.fit) | vars(joint.copula.fit)
        names = ("mu", "sigma", "a", "b", "spearman")
        estimates.append([fits[name] for name in names])
        errors.append([fits[f"{name}_se"] for name in names])
    assert np.mean(errors, 0) == pytest.approx(np.std(estimates, 0), rel=0.25)


def test_the_tests_of_fit_reject_true_shapes_as_often_as_they_say():
    rng, p_values = np.random.default_rng(5), []
    for _ in range(150):
        joint = JointFit.of(ads_of(rng, 8, 12, sigma=[0.3, 0.9], spearman=[-0.3, 0.6]), 8)
        p_values.append([part.test(rng).p_value for part in vars(joint).values()])
    for each in np.transpose(p_values):
        assert stats.binomtest(int((each <= 0.1).sum()), len(each), 0.1).pvalue > 0.01
        assert each.mean() == pytest.approx(0.5, abs=0.08)


def test_the_tests_of_fit_reject_wrong_shapes():
    rng, keyword = np.random.default_rng(6), np.repeat(np.arange(20), 30)
    uniform, normal = rng.random(600), rng.standard_normal(600)
    wrong = [
        goodness_of_fit.lognormal_test(np.log(uniform), keyword, rng),
        goodness_of_fit.beta_test(0.02 / (uniform + 0.05), keyword, Beta(2, 20), rng),
        goodness_of_fit.copula_test(normal, normal**2 + uniform, keyword, np.zeros(20), rng),
    ]
    assert [test.p_value for test in wrong] == [0.005] * 3
    points = wrong[0].quantiles
    assert not points["observed"].is_between(points["low"], points["high"]).all()


def test_each_keywords_virtual_values_are_those_of_its_own_distributions():
    rng, relevance = np.random.default_rng(7), Beta(3, 20)
    shift, spread = np.array([0.0, 2.0, -1.0]), np.exp([0.0, 0.5, -0.5])
    correlation = np.array([0.0, 0.6, -0.4])
    spearman = 6 / np.pi * np.arcsin(correlation / 2)
    shapes = KeywordShapes(shift, spread, np.zeros(3), np.ones(3), spearman)
    ranker = virtual_value_by_keyword(Lognormal(0.2, 0.5), relevance, shapes)
    for keyword in range(3):
        mu, sigma = shift[keyword] + 0.2 * spread[keyword], 0.5 * spread[keyword]
        rho, score = correlation[keyword], rng.uniform(-3, 3, 300)
        given_ctr = stats.lognorm(
            sigma * np.sqrt(1 - rho**2), scale=np.exp(mu + rho * sigma * score)
        )
        bid, ctr = given_ctr.ppf(rng.uniform(0.6, 0.999, 300)), relevance.ppf(stats.norm.cdf(score))
        numbers = {KEYWORD_COLUMN: np.full(300, keyword)}
        auctions = Auctions.of(bid, sizes=[1] * 300, columns=numbers)
        page = allocate(auctions, Policy(slots=1, ranker=ranker), Users.position(ctr, [1]))
        expected = bid - given_ctr.sf(bid) / given_ctr.pdf(bid)
        errors = (np.nan_to_num(page.score) / ctr - np.maximum(expected, 0)) / bid
        assert np.abs(errors).max() < 0.005
