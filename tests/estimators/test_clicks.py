"""Click models fitted to simulated pages with a known truth."""

import warnings

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import sparse
from scipy.special import expit

from estimators.clicks.cascade import CascadeModel
from estimators.clicks.fit import fit
from estimators.clicks.model import Pages
from estimators.clicks.position import PositionModel
from estimators.clicks.prior import Ads
from estimators.clicks.registry import MODELS
from estimators.shards import Shards

SLOTS, RIVALS = 4, 8
both_models = pytest.mark.parametrize("kind", ["position", "cascade"])


def true_model(kind, ads, rng, sd=0.5):
    if kind == "cascade":
        return CascadeModel(rng.normal([-1.2, 1, 0], sd, (ads, 3)), np.array([0.8]))
    effects = np.log([0.7, 0.5, 0.3])
    return PositionModel(rng.normal(-1.2, sd, (ads, 1)), np.append(0.8, effects))


def pages_of(ad, rng, variation=0.4):
    """Pages with no click, from a (page × slot) array of ads."""
    count, slots = ad.shape
    return Pages(
        offsets=np.arange(count + 1) * slots,
        ad=ad.ravel(),
        slot=np.tile(np.arange(slots), count),
        variation=rng.normal(0, variation, ad.size),
        clicked=np.zeros(ad.size, bool),
        weight=np.ones(count),
        random_sign=rng.random(count) < 0.5,
        placement=np.zeros(count, np.int64),
        contrasts=np.empty((ad.size, 0)),
        shown=np.full(count, slots),
    )


def draw_pages(model, count, rng, variation=0.4, shown=RIVALS):
    """Each page shuffles the first `shown` of one keyword's ads."""
    within = rng.permuted(np.tile(np.arange(shown), (count, 1)), axis=1)[:, :SLOTS]
    keyword = rng.integers(len(model.ads) // RIVALS, size=(count, 1))
    return model.sample(pages_of(keyword * RIVALS + within, rng, variation), rng)


def fitted(kind, pages, ads, log_quality=None, features=None):
    slots = pages.slot.max() + 1
    start = MODELS[kind].start(ads, slots)
    log_quality = np.zeros(ads) if log_quality is None else log_quality
    return fit(start, Shards.of(pages), Ads(log_quality, np.arange(ads) // RIVALS, features))


def root_mean_square(errors):
    return np.sqrt(np.mean(np.square(errors)))


@both_models
def test_the_fit_recovers_the_truth(kind):
    rng = np.random.default_rng(0)
    truth = true_model(kind, RIVALS, rng)
    result = fitted(kind, draw_pages(truth, 100_000, rng), RIVALS)
    assert result.converged
    assert result.model.shared == pytest.approx(truth.shared, abs=0.05)
    assert result.model.usual_ctr() == pytest.approx(truth.usual_ctr(), abs=0.02)
    assert expit(result.model.ads) == pytest.approx(expit(truth.ads), abs=0.08)


def test_single_click_users_are_a_special_case():
    rng = np.random.default_rng(1)
    truth = true_model("cascade", RIVALS, rng)
    truth.ads[:, 2] = -np.inf
    result = fitted("cascade", draw_pages(truth, 50_000, rng), RIVALS)
    assert result.converged
    assert expit(result.model.ads[:, 2]).max() < 0.001
    assert result.model.abandonment()[0] == pytest.approx(truth.abandonment()[0], abs=0.05)


def test_the_position_model_agrees_with_a_glm():
    rng = np.random.default_rng(2)
    pages = draw_pages(true_model("position", RIVALS, rng), 20_000, rng, variation=0)
    design = np.hstack([np.eye(RIVALS)[pages.ad], np.eye(SLOTS)[pages.slot, 1:]])
    with warnings.catch_warnings(action="ignore"):  # The log link can leave the unit interval.
        family = sm.families.Binomial(sm.families.links.Log())
        glm = sm.GLM(pages.clicked, design, family).fit(start_params=np.full(RIVALS + 3, -1.0))

    result = fitted("position", pages, RIVALS)
    ctr, effects_se = result.model.usual_ctr(), np.sqrt(np.diag(result.shared_covariance()))[1:]
    # The GLM shrinks nothing, which on this many pages is worth a fraction of a standard error.
    off = np.append(np.log(ctr), result.model.shared[1:]) - glm.params
    assert np.abs(off / glm.bse).max() < 0.25
    assert np.append(result.ctr_se() / ctr, effects_se) == pytest.approx(glm.bse, rel=0.02)


@both_models
@pytest.mark.parametrize("sd", [0.25, 0.9])
def test_the_strength_of_shrinkage_is_learned(kind, sd):
    rng = np.random.default_rng(3)
    pages = draw_pages(true_model(kind, 400, rng, sd), 40_000, rng)
    assert fitted(kind, pages, 400).prior.sd[0] == pytest.approx(sd, rel=0.15)


@both_models
@pytest.mark.parametrize("clue", ["quality", "keyword", "feature"])
def test_what_is_known_of_an_ad_helps_before_it_is_shown(kind, clue):
    rng, count = np.random.default_rng(4), 400
    label = np.arange(count) // RIVALS if clue == "keyword" else rng.integers(10, size=count)
    effect = rng.normal(0, 0.8, count)[label]
    truth = true_model(kind, count, rng, sd=0.2)
    truth.ads[:, 0] += effect
    known = {
        "quality": {"log_quality": effect},
        "feature": {"features": sparse.csr_array(np.eye(label.max() + 1)[label])},
    }
    result = fitted(kind, draw_pages(truth, 30_000, rng, shown=6), count, **known.get(clue, {}))

    unseen = np.arange(count) % RIVALS >= 6
    errors = (result.model.ads - truth.ads)[unseen, 0]
    assert root_mean_square(errors) < 0.5 * truth.ads[unseen, 0].std()
    in_errors = ((result.model.usual_ctr() - truth.usual_ctr()) / result.ctr_se())[unseen]
    assert root_mean_square(in_errors) == pytest.approx(1, abs=0.3)


def test_features_that_say_nothing_are_hardly_used():
    rng = np.random.default_rng(5)
    pages = draw_pages(true_model("position", 400, rng), 30_000, rng)
    noise = sparse.csr_array(np.eye(100)[rng.integers(100, size=400)])
    assert root_mean_square(fitted("position", pages, 400, features=noise).prior.offset) < 0.1


def test_one_users_mood_is_not_taken_for_a_keyword_effect():
    rng, count = np.random.default_rng(6), 2000
    pages = pages_of(np.arange(count * RIVALS).reshape(count, RIVALS), rng)
    mood = np.repeat(rng.choice([0.02, 0.5], count), RIVALS)
    result = fitted("position", pages._replace(clicked=rng.random(len(mood)) < mood), len(mood))
    assert not result.prior.offset.any()


@both_models
def test_intervals_cover_the_truth(kind):
    ctr, others = [], []
    for seed in range(40):
        rng = np.random.default_rng([7, seed])
        truth = true_model(kind, 40, rng)
        result = fitted(kind, draw_pages(truth, 4000, rng, shown=7), 40)
        ctr.extend((result.model.usual_ctr() - truth.usual_ctr()) / result.ctr_se())
        if kind == "cascade":
            abandonment, gradient = result.model.abandonment()
            errors = result.posterior.standard_errors(gradient)
            others.extend((abandonment - truth.abandonment()[0]) / errors)
        else:
            errors = np.sqrt(np.diag(result.shared_covariance()))
            others.extend((result.model.shared - truth.shared) / errors)
    assert np.mean(np.abs(ctr) < 1.96) == pytest.approx(0.95, abs=0.025)
    assert np.mean(np.abs(others) < 1.96) == pytest.approx(0.95, abs=0.045)


@both_models
def test_draws_scatter_by_the_standard_errors(kind):
    rng = np.random.default_rng(8)
    result = fitted(kind, draw_pages(true_model(kind, 16, rng), 5000, rng), 16)
    draws = list(result.draws(2000, rng))
    assert np.std([d.usual_ctr() for d in draws], 0) == pytest.approx(result.ctr_se(), rel=0.07)
    shared_se = np.sqrt(np.diag(result.shared_covariance()))
    assert np.std([d.shared for d in draws], 0) == pytest.approx(shared_se, rel=0.07)


@both_models
@pytest.mark.parametrize("clicks", ["none", "all", "one ad always", "the last slot always"])
@pytest.mark.parametrize("slots", [1, 4, 50])
def test_extreme_logs_give_finite_numbers(kind, clicks, slots):
    rng = np.random.default_rng(9)
    pages = pages_of(rng.permuted(np.tile(np.arange(56), (300, 1)), axis=1)[:, :slots], rng)
    clicked = {
        "none": pages.ad < 0,
        "all": pages.ad >= 0,
        "one ad always": pages.ad == pages.ad[0],
        "the last slot always": pages.slot == slots - 1,
    }[clicks]
    pages = pages._replace(clicked=clicked)
    result = fitted(kind, pages, 64)
    ctr, draw = result.model.usual_ctr(), next(result.draws(1, rng))
    assert ((ctr > 0) & (ctr < 1) & (result.ctr_se() > 0)).all()
    assert np.isfinite([*result.ctr_se(), draw.log_likelihood(pages)]).all()
    if clicks != "the last slot always":  # No cascade describes that.
        # An effect over 1 puts the optimum on the cap of a chance, where no gradient is zero.
        capped = kind == "position" and result.model.position_effects(slots).max() * ctr.max() > 1
        assert result.converged or capped
        assert result.model.predict(pages)[1].mean() == pytest.approx(clicked.mean(), abs=0.02)


def test_pages_with_no_ad_are_refused():
    nothing = pages_of(np.empty((0, SLOTS), np.int64), np.random.default_rng(0))
    with pytest.raises(ValueError, match="at least one shown ad"):
        fit(CascadeModel.start(1, 1), Shards.of(nothing), Ads(np.zeros(1), np.zeros(1, np.int64)))
