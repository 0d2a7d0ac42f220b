from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from estimators.clicks.cascade import CascadeModel
from estimators.clicks.fit import fit
from estimators.clicks.model import UNIT, Pages
from estimators.clicks.position import PositionModel
from estimators.clicks.scoring import score
from estimators.shards import Shards

ADS, SLOTS = 12, 4


def chances(logits):
    return 1 / (1 + np.exp(-logits))


def true_model(kind, rng):
    if kind == "cascade":
        return CascadeModel(rng.normal([-1.2, 1, 0], 0.5, (ADS, 3)), np.array([0.8]))
    return PositionModel(rng.normal(-1.2, 0.5, (ADS, 1)), np.append(0.8, np.log([0.7, 0.5, 0.3])))


def draw_pages(model, count, rng):
    ad = rng.permuted(np.tile(np.arange(ADS), (count, 1)), axis=1)[:, :SLOTS]
    variation = rng.normal(0, 0.4, ad.shape)
    clicked, reading = np.zeros(ad.shape, bool), np.ones(count, bool)
    for slot, effect in enumerate(model.position_effects(SLOTS)):
        logits = model.ads[ad[:, slot]]
        ctr = chances(logits[:, 0] + model.shared[0] * variation[:, slot])
        clicked[:, slot] = reading & (rng.random(count) < ctr * effect)
        if model.name == "cascade":
            reading &= rng.random(count) < chances(
                np.where(clicked[:, slot], logits[:, 2], logits[:, 1])
            )
    slots = np.tile(np.arange(SLOTS), count)
    return Pages(
        np.arange(count + 1) * SLOTS,
        ad.ravel(),
        slots,
        variation.ravel(),
        clicked.ravel(),
        np.ones(count),
    )


def page_chance(model, ads, variation, clicked):
    """For the cascade, a sum over the last ad that the user saw."""
    ctr = chances(model.ads[ads, 0] + model.shared[0] * variation)
    if model.name == "position":
        chance = ctr * np.exp(np.append(0, model.shared[1:]))
        return np.where(clicked, chance, 1 - chance).prod()
    outcome = np.where(clicked, ctr, 1 - ctr)
    on = chances(np.where(clicked, model.ads[ads, 2], model.ads[ads, 1]))
    return sum(
        outcome[: last + 1].prod() * on[:last].prod() * (1 - on[last] if last < len(ads) - 1 else 1)
        for last in range(len(ads))
        if not any(clicked[last + 1 :])
    )


def log_likelihood(model, pages):
    rows = (column.reshape(-1, SLOTS) for column in (pages.ad, pages.variation, pages.clicked))
    return pages.weight @ np.log([page_chance(model, *page) for page in zip(*rows, strict=True)])


@pytest.fixture(params=["position", "cascade"])
def model(request):
    return true_model(request.param, np.random.default_rng(0))


def test_the_likelihood_equals_a_sum_over_paths(model):
    rng = np.random.default_rng(1)
    pages = draw_pages(model, 300, rng)._replace(weight=rng.uniform(0.5, 2, 300))
    expected = log_likelihood(model, pages)
    assert model.derivatives(pages).log_likelihood[0] * UNIT == pytest.approx(expected, rel=1e-9)
    per_slot = expected / (SLOTS * pages.weight.sum())
    assert score(model, Shards.of(pages), SLOTS).log_likelihood == pytest.approx(per_slot, rel=1e-9)


def test_the_gradient_equals_finite_differences(model):
    rng = np.random.default_rng(2)
    pages = draw_pages(model, 200, rng)
    ads, shared = rng.normal(size=model.ads.shape), rng.normal(size=model.shared.shape)
    up, down = (
        log_likelihood(
            replace(model, ads=model.ads + h * ads, shared=model.shared + h * shared), pages
        )
        for h in (1e-5, -1e-5)
    )
    found = model.derivatives(pages)
    slope = (np.sum(found.ads[..., 0] * ads) + found.shared[:, 0] @ shared) * UNIT
    assert slope == pytest.approx((up - down) / 2e-5, rel=1e-6)


def test_click_chances_equal_a_sum_over_click_patterns(model):
    page = draw_pages(model, 1, np.random.default_rng(3))
    patterns = np.array(list(product([False, True], repeat=SLOTS)))
    expected = sum(
        clicks * page_chance(model, page.ad, page.variation, clicks) for clicks in patterns
    )
    assert model.predict(page)[1] == pytest.approx(expected, rel=1e-9)


def test_the_fit_recovers_the_truth(model):
    pages = draw_pages(model, 100_000, np.random.default_rng(4))
    start = CascadeModel.start(ADS) if model.name == "cascade" else PositionModel.start(ADS, SLOTS)
    found = fit(start, Shards.of(pages), np.zeros(ADS))
    assert found.converged
    assert found.model.shared == pytest.approx(model.shared, abs=0.05)
    assert chances(found.model.ads[:, 0]) == pytest.approx(chances(model.ads[:, 0]), abs=0.02)
    assert chances(found.model.ads) == pytest.approx(chances(model.ads), abs=0.08)
