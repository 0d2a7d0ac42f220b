"""What every registered click model must do. A new model is tested here by being registered."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from estimators.clicks import estimates
from estimators.clicks.fit import fit
from estimators.clicks.model import UNIT, Crowding, PlacementShape
from estimators.clicks.posterior import lay_out
from estimators.clicks.prior import Ads
from estimators.clicks.registry import MODELS
from estimators.clicks.selection import starting_models, try_models
from estimators.shards import Shards
from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.fits.clicks.stored import StoredFit
from tests.estimators.click_pages import ADS, SLOTS, dense, each, patterns, ragged_pages, slopes

ONE_KEYWORD = Ads(np.zeros(ADS), np.zeros(ADS, np.int64))
# One of each kind: all fitted, given up to a level, and given.
OTHERS = (
    PlacementShape(SLOTS),
    PlacementShape(SLOTS, (1.0, 0.5, 0.3, 0.2)),
    PlacementShape(SLOTS, (0.5, 0.4, 0.2, 0.1), level_known=True),
)


def starts(wanted, others, contrasts):
    models = starting_models(wanted, ADS, SLOTS, others=others)
    return [model.with_contrasts() if contrasts else model for model in models]


@pytest.fixture(
    params=product(MODELS, ["plain", "placements and contrasts"]), ids=", ".join, scope="module"
)
def model(request):
    """Each model, with its parameters moved at random from where a fit starts."""
    name, is_plain = request.param[0], request.param[1] == "plain"
    others = OTHERS if MODELS[name].has_position_effects else OTHERS[:1] * 2
    rng, (start,) = np.random.default_rng(0), starts(name, () if is_plain else others, not is_plain)
    ads = rng.normal(start.ads, 0.7)
    return replace(start, ads=ads, shared=rng.normal(start.shared, 0.1 if is_plain else 0.2))


@pytest.fixture(scope="module")
def trial(model):
    """All the models, tried on clicks that one of them drew."""
    rng = np.random.default_rng(1)
    pages = ragged_pages(1000, rng, model)._replace(weight=np.ones(1000))
    pages = pages.take(np.arange(200_000) % 1000)._replace(random_sign=rng.random(200_000) < 0.5)
    train, held_out = (Shards.of(model.sample(pages, rng)) for _ in range(2))
    tried = starts("auto", model.others, model.contrasts)
    return try_models(tried, train, held_out, ONE_KEYWORD, SLOTS)


def chance(model, page):
    """The chance of a page's clicks, by the chain rule."""
    given_above, _ = model.predict(page)
    return np.where(page.clicked, given_above, 1 - given_above).prod()


def test_the_likelihood_is_that_of_the_predictions(model):
    pages = ragged_pages(300, np.random.default_rng(1), model)
    expected = pages.weight @ np.log([chance(model, page) for page in each(pages)])
    assert model.log_likelihood(pages) == pytest.approx(expected, rel=1e-9)


def test_the_gradient_equals_finite_differences(model):
    pages = ragged_pages(40, np.random.default_rng(2), model)
    singles, actual = each(pages), model.gradient(pages)
    expected = slopes(lambda m: pages.weight @ np.log([chance(m, p) for p in singles]), model)
    assert np.append(actual.ads, actual.shared) * UNIT == pytest.approx(expected, abs=1e-7)


def test_the_information_is_the_variance_of_the_gradient(model):
    rng = np.random.default_rng(3)
    blocks = lay_out(np.zeros(ADS, np.int64), rng.permutation(ADS) + 1, model.ads.shape[1])
    actual = expected = 0
    for page in each(ragged_pages(8, rng, model)):
        for outcome in patterns(page):
            slope = slopes(lambda m, outcome=outcome: np.log(chance(m, outcome)), model)
            within, cross, shared = model.information(outcome, blocks)
            cross = cross.reshape(model.ads.size, -1)
            whole = np.block(
                [[dense(blocks, within, model.ads.shape[1]), cross], [cross.T, shared]]
            )
            actual += chance(model, outcome) * whole * UNIT
            expected += chance(model, outcome) * page.weight * np.outer(slope, slope)
    assert actual == pytest.approx(expected, abs=1e-7)


def test_the_gradient_of_crowding_equals_finite_differences(model):
    rng = np.random.default_rng(6)
    crowded = model.with_crowding(Crowding(np.full(4, SLOTS), rng.random((ADS, 2))))
    crowded = replace(crowded, shared=crowded.shared + 0.1)
    test_the_gradient_equals_finite_differences(crowded)
    assert crowded.gradient(ragged_pages(40, rng, crowded)).shared[-2:].all()


def test_click_chances_equal_a_sum_over_click_patterns(model):
    for page in each(ragged_pages(8, np.random.default_rng(4), model)):
        expected = sum(outcome.clicked * chance(model, outcome) for outcome in patterns(page))
        assert model.predict(page)[1] == pytest.approx(expected, rel=1e-9)
        users = model.users(
            page.ad, page.variation, len(page.ad), page.placement[0], page.contrasts
        )
        reach = np.cumprod(np.append(1, users.continuation[:-1])) * users.effects(len(page.ad))
        assert reach * users.ctr == pytest.approx(expected, rel=1e-9)


def test_samples_follow_the_likelihood(model):
    rng, count = np.random.default_rng(5), 100_000
    page = max(
        each(ragged_pages(20, rng, model)), key=lambda page: (len(page.ad), page.placement[0])
    )
    clicked = model.sample(page.take(np.zeros(count, np.int64)), rng).clicked.reshape(count, -1)
    for outcome in patterns(page):
        expected = count * chance(model, outcome)
        assert abs((clicked == outcome.clicked).all(axis=1).sum() - expected) < 4 * expected**0.5


def test_the_traits_describe_the_users(model):
    users = model.users(np.arange(ADS), np.zeros(ADS), SLOTS)
    assert (users.position_effects is not None) == model.has_position_effects
    assert (users.continuation < 1).any() == model.has_continuation


def test_it_is_chosen_for_its_own_clicks_and_recovers_their_chances(model, trial):
    assert (trial.best.model.name, trial.best.converged) == (model.name, True)
    by_ad = estimates.by_ad(trial.best)
    errors = (by_ad["ctr"].to_numpy() - model.usual_ctr()) / by_ad["ctr_se"].to_numpy()
    assert np.abs(errors).max() < 4
    assert by_ad["continuation_se"].has_nulls() != model.has_continuation
    effects = model.users(np.arange(ADS), np.zeros(ADS), SLOTS).effects(SLOTS)
    fitted_effects = estimates.by_position(trial.best, SLOTS).position_effects
    assert fitted_effects == pytest.approx(effects, abs=0.05)


def test_it_recovers_its_shared_parameters_and_draws_them(model, trial):
    errors = np.sqrt(np.diag(trial.best.shared_covariance()))
    assert np.abs((trial.best.model.shared - model.shared) / errors).max() < 4
    draws = list(trial.best.draws(1000, np.random.default_rng(2)))
    assert np.std([draw.shared for draw in draws], axis=0) == pytest.approx(errors, rel=0.1)


def test_the_errors_of_each_placements_effects_are_the_spread_of_its_draws(model, trial):
    draws, covariance = (
        list(trial.best.draws(1000, np.random.default_rng(3))),
        np.eye(len(model.shared)),
    )
    for placement in range(1 + len(model.others)):
        errors = estimates.by_position(trial.best, SLOTS, placement).position_effects_se
        drawn = [draw.slot_estimates(covariance, SLOTS, placement) for draw in draws]
        spread = np.std([each.position_effects for each in drawn], axis=0)
        assert spread == pytest.approx(errors or np.zeros(SLOTS), rel=0.1, abs=1e-12)


def test_a_stored_fit_draws_the_same_models(trial):
    restored = StoredFit.of(trial.best, with_posterior=True).fit()
    pages = ragged_pages(20, np.random.default_rng(2), trial.best.model)
    first, second = (next(its.draws(1, np.random.default_rng(3))) for its in (trial.best, restored))
    assert type(second) is type(first)
    assert second.log_likelihood(pages) == first.log_likelihood(pages)


def test_the_config_selects_it(model):
    wanted = Settings().changed("clicks", model=model.name).clicks.model
    assert [type(start) for start in starting_models(wanted, ADS, SLOTS)] == [type(model)]


def test_given_position_effects_are_kept_or_refused(model):
    effects, rng = [1.0, 0.6, 0.5, 0.1], np.random.default_rng(4)
    if not model.has_position_effects:
        with pytest.raises(InputError, match=f"the {model.name} has no position_effects"):
            Settings().changed("clicks", model=model.name, position_effects=effects)
        return
    (start,) = starting_models(model.name, ADS, SLOTS, np.array(effects))
    fitted = fit(start, Shards.of(start.sample(ragged_pages(500, rng), rng)), ONE_KEYWORD)
    restored = StoredFit.of(fitted, with_posterior=True).fit()
    assert estimates.by_position(restored, SLOTS).position_effects == effects
