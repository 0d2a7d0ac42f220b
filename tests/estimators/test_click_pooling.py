"""Pooling an ad's keywords, against plain arithmetic and a known truth."""

import numpy as np
import pytest
from scipy.special import expit, logit

from estimators.clicks import estimates
from estimators.clicks.families import Families, Inherited
from estimators.clicks.features import log_odds
from estimators.clicks.fit import fit
from estimators.clicks.pooling import BUSY_CLICKS, Pooling
from estimators.clicks.prior import Ads
from estimators.clicks.registry import MODELS
from estimators.shards import Shards
from tests.estimators.test_clicks import RIVALS, SLOTS, pages_of, root_mean_square, true_model


def test_pairs_are_their_own_groups_on_busy_keywords_and_share_one_elsewhere():
    keyword, ad_id = np.array([0, 0, 1, 1, 2]), np.array([0, 1, 0, 1, 0])
    pairs = Ads(np.array([-1.0, -2, -3, -2, -5]), keyword, log_bid=np.array([1.0, 0, 0, 0, 0]))
    due = BUSY_CLICKS * np.array([1, 0.9, 0.1])[keyword]
    pooling = Pooling.of(pairs, ad_id, np.array([4, 4, 3, 3, 1]), due)
    assert pooling.group.tolist() == [2, 3, 0, 1, 0]
    assert pooling.ads.log_quality == pytest.approx([-2.25, -2, -2.25, -2])
    assert pooling.contrasts[:, 0] == pytest.approx([1.25, 0, -0.75, 0, -2.75])
    assert pooling.contrasts[:, 1] == pytest.approx([0.5, 0, -0.5, 0, -0.5])
    assert pooling.contrasts[:, 2] == pytest.approx([0.625, 0.625, -0.375, -0.375, -2.75])
    assert pooling.apart() == pytest.approx([0, 0, 2 * 0.25**2, 0, 2 * 0.75**2])


def test_ads_that_have_one_keyword_each_are_not_pooled():
    pairs = Ads(np.zeros(3), np.array([0, 0, 1]))
    assert not Pooling.of(pairs, np.arange(3), np.ones(3, int), np.zeros(3)).pools


def test_the_log_odds_of_a_calibrated_quality_are_its_logit():
    quality = np.array([0.01, 0.2, 0.7])
    assert log_odds(np.log(quality), 1.0) == pytest.approx(logit(quality))
    assert np.isfinite(log_odds(np.log([1.0, 50.0]), 1.0)).all()


def test_the_errors_of_a_family_have_the_correlations_of_the_joint_posterior():
    rng, count = np.random.default_rng(0), 300
    families = Families(np.arange(count) // 3, rng.uniform(0.1, 1, count))
    information = rng.uniform(1, 60, count)
    estimate = rng.normal(0, 0.4, count)[families.family] + rng.normal(0, information**-0.5)
    inherited = Inherited.stack(
        [families.inherit(np.arange(count), estimate, information, np.ones(count, bool))]
    )
    variance = 1 / (information[:, None] + 1 / inherited.variance)
    kinship = families.kinship(inherited, variance)
    normals = [kinship.correlated(rng.standard_normal((count, 1)), rng) for _ in range(5000)]
    errors = (np.sqrt(variance) * normals)[:, :3, 0]

    [of_pairs], [total] = inherited.pair_sd**2, inherited.total_sd**2
    prior = total - of_pairs + np.diag(of_pairs * families.concentration[:3])
    joint = np.linalg.inv(np.linalg.inv(prior) + np.diag(information[:3]))
    assert np.cov(errors.T) == pytest.approx(joint, rel=0.1)


def test_what_an_ad_inherits_is_the_normal_given_the_rest_of_its_family():
    rng, count = np.random.default_rng(0), 3000
    family, concentration = np.arange(count) // 3, rng.uniform(0.1, 1, count)
    information = rng.uniform(10, 100, count)
    noise = 0.15**2 * concentration + 1 / information
    estimate = rng.normal(0, 0.4, count)[family] + rng.normal(0, noise**0.5)
    found = Families(family, concentration).inherit(
        np.arange(count), estimate, information, np.ones(count, bool)
    )
    of_ads, of_pairs = found.total_sd**2 - found.pair_sd**2, found.pair_sd**2
    assert (of_ads**0.5, of_pairs**0.5) == pytest.approx((0.4, 0.15), rel=0.2)

    siblings = of_ads + np.diag((of_pairs * concentration + 1 / information)[1:3])
    weights = np.linalg.solve(siblings, np.full(2, of_ads))
    assert found.offset[0] == pytest.approx(weights @ estimate[1:3])
    assert found.variance[0] == pytest.approx(
        of_ads * (1 - weights.sum()) + of_pairs * concentration[0]
    )


@pytest.mark.parametrize("kind", MODELS)
def test_a_long_tail_is_learned_from_each_ads_other_keywords(kind):
    rng, keywords, ad_ids, count = np.random.default_rng(1), 2000, 120, 40_000
    keyword = np.arange(keywords * RIVALS) // RIVALS
    ad_id = np.concatenate([rng.choice(ad_ids, RIVALS, replace=False) for _ in range(keywords)])
    log_quality, log_bid = rng.normal(0, 0.3, (2, len(ad_id)))
    truth = true_model(kind, len(ad_id), rng, sd=0.15)
    truth.ads[:, 0] += rng.normal(0, 0.5, ad_ids)[ad_id] + 0.6 * log_quality + 0.2 * log_bid
    # Quality is right about whole keywords, and only partly so about their ads.
    of_keyword = rng.normal(0, 0.3, keywords)[keyword]
    log_quality += of_keyword
    truth.ads[:, 0] += of_keyword

    popularity = 1 / np.arange(1, keywords + 1)
    asked = rng.choice(keywords, (count, 1), p=popularity / popularity.sum())
    within = rng.permuted(np.tile(np.arange(RIVALS - 1), (count, 1)), axis=1)[:, :SLOTS]
    pages = truth.sample(pages_of(asked * RIVALS + within, rng), rng)
    auctions = np.bincount(asked.ravel(), minlength=keywords)[keyword] + 1
    pairs = Ads(log_quality, keyword, log_bid=log_bid)
    pooling = Pooling.of(pairs, ad_id, auctions, auctions * pages.clicked.sum() / count)
    pages = pages._replace(ad=pooling.group[pages.ad], contrasts=pooling.contrasts[pages.ad])
    start = MODELS[kind].start(len(pooling.ads.keyword), SLOTS).with_contrasts()
    result = fit(start, Shards.of(pages), pooling.ads)

    assert result.converged
    assert result.model.shared[-3:] == pytest.approx([0.6, 0.2, 0.3], abs=0.1)
    table = estimates.by_pair(result, pooling)
    ctr, se = table["ctr"].to_numpy(), table["ctr_se"].to_numpy()
    never_shown = np.arange(len(ad_id)) % RIVALS == RIVALS - 1
    errors = logit(ctr) - truth.ads[:, 0]
    # A pair that learned nothing from its ad would be off by over 0.5.
    assert root_mean_square(errors[never_shown]) < 0.25
    assert root_mean_square(errors[never_shown & (keyword < 20)]) < 0.25
    assert root_mean_square((ctr - expit(truth.ads[:, 0])) / se) == pytest.approx(1, abs=0.2)


def test_ads_that_are_seldom_shown_keep_their_mean_chance_of_reading_on():
    rng, ad_ids, count = np.random.default_rng(0), 6000, 150_000
    ad_id = np.arange(2 * ad_ids) % ad_ids
    pairs = Ads(np.zeros(len(ad_id)), np.arange(len(ad_id)) // 2)
    pooling = Pooling.of(pairs, ad_id, np.ones(len(ad_id), int), np.zeros(len(ad_id)))
    truth = MODELS["cascade"].start(ad_ids, 2)
    truth.ads[:] = [-1.7, 1.0, -9.0] + rng.normal(0, 0.5, (ad_ids, 3)) * [0, 1, 0]
    top = rng.integers(ad_ids, size=count)
    shown = np.column_stack([top, (top + rng.integers(1, ad_ids, count)) % ad_ids])
    pages = truth.sample(pages_of(shown, rng), rng)
    result = fit(MODELS["cascade"].start(ad_ids, 2), Shards.of(pages), pooling.ads)
    fitted, true = (expit(model.ads[:, 1]).mean() for model in (result.model, truth))
    assert fitted == pytest.approx(true, abs=0.015)
