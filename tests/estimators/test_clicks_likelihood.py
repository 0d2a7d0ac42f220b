"""The click models' compiled sums, against plain twins."""

import numpy as np
import pytest
from scipy.special import expit

from estimators.clicks.cascade import CascadeModel
from estimators.clicks.lbfgs import lbfgs
from estimators.clicks.model import Pages
from estimators.clicks.position import PositionModel
from estimators.clicks.posterior import Posterior, lay_out
from estimators.clicks.scoring import calibration, position_only, score
from estimators.shards import Shards
from tests.estimators.click_pages import ADS, SLOTS, dense, each, ragged_pages, slopes


@pytest.fixture(params=["position", "cascade"])
def model(request):
    rng = np.random.default_rng(0)
    if request.param == "cascade":
        return CascadeModel(rng.normal([-1.2, 1, 0], 0.5, (ADS, 3)), np.array([0.8]))
    return PositionModel(rng.normal(-1.2, 0.5, (ADS, 1)), np.append(0.8, np.log([0.7, 0.5, 0.3])))


def chance(model, page):
    """For the cascade, a sum over the last ad that the user saw."""
    logits, clicked = model.ads[page.ad], page.clicked
    ctr = expit(logits[:, 0] + model.shared[0] * page.variation)
    if model.name == "position":
        click = ctr * np.exp(np.append(0, model.shared[1:]))[page.slot]
        return np.where(clicked, click, 1 - click).prod()
    outcome = np.where(clicked, ctr, 1 - ctr)
    on = expit(np.where(clicked, logits[:, 2], logits[:, 1]))
    stops = np.append(1 - on[:-1], 1.0)
    return sum(
        outcome[: last + 1].prod() * on[:last].prod() * stops[last]
        for last in range(len(ctr))
        if not clicked[last + 1 :].any()
    )


def test_the_likelihood_equals_a_sum_over_paths(model):
    pages = ragged_pages(300, np.random.default_rng(1))
    expected = pages.weight @ np.log([chance(model, page) for page in each(pages)])
    assert model.log_likelihood(pages) == pytest.approx(expected, rel=1e-9)
    per_slot = expected / (pages.weight @ np.diff(pages.offsets))
    assert score(model, Shards.of(pages), SLOTS).log_likelihood == pytest.approx(per_slot, rel=1e-9)


def test_the_click_chance_is_the_logistic_function():
    logits = np.linspace(-27, 27, 1001)
    model = PositionModel(logits[:, None], np.ones(1))
    assert model.usual_ctr() == pytest.approx(expit(logits), rel=1e-12, abs=0)


def test_a_page_too_unlikely_for_a_float_has_a_log_likelihood():
    slots = np.arange(50)
    page = Pages(
        offsets=np.array([0, 50]),
        ad=slots,
        slot=slots,
        variation=np.zeros(50),
        clicked=np.ones(50, bool),
        weight=np.ones(1),
        random_sign=np.zeros(1, bool),
        placement=np.zeros(1, np.int64),
        contrasts=np.empty((50, 0)),
        shown=np.array([50]),
    )
    cascade = CascadeModel(np.tile([-20.0, 0.0, 0.0], (50, 1)), np.ones(1))
    position = PositionModel(np.full((50, 1), -20.0), np.zeros(50))
    assert position.log_likelihood(page) == pytest.approx(-1000)
    assert cascade.log_likelihood(page) == pytest.approx(-1000 + 49 * np.log(0.5))


def test_the_gradients_of_abandonment_and_continuation():
    model = CascadeModel(np.array([[-1.0, 0.7, -0.4]]), np.ones(1))
    abandonment, gradient = model.abandonment()
    assert abandonment == pytest.approx(expit(1.0) * expit(-0.7))
    assert gradient[0] == pytest.approx(slopes(lambda m: m.abandonment()[0][0], model)[:3])

    def log_continuation(model):
        return np.log(model.users(np.array([0]), np.zeros(1), 1).continuation[0])

    assert model.continuation_gradient()[0] == pytest.approx(slopes(log_continuation, model)[:3])


def test_scores_and_calibration_equal_plain_means(model):
    pages = ragged_pages(2000, np.random.default_rng(6))._replace(weight=np.ones(2000))
    shards = Shards.of(pages.take(np.arange(700)), pages.take(np.arange(700, 2000)))
    click, slots = model.predict(pages)[1], [pages.slot == slot for slot in range(SLOTS)]
    logs = np.log(np.where(pages.clicked, click, 1 - click))
    perplexity = np.mean([np.exp(-logs[rows].mean()) for rows in slots])
    assert score(model, shards, SLOTS).perplexity == pytest.approx(perplexity)

    actual = calibration(model, shards, SLOTS)
    assert [b.predicted for b in actual.by_position] == pytest.approx(
        [click[r].sum() for r in slots]
    )
    assert [b.observed for b in actual.by_position] == [pages.clicked[r].sum() for r in slots]
    deciles = [tenth.mean() for tenth in np.array_split(np.sort(click), 10)]
    assert [b.predicted / b.impressions for b in actual.by_decile] == pytest.approx(
        deciles, rel=0.02
    )

    rates = np.array([pages.clicked[rows].mean() for rows in slots])
    baseline = position_only(shards, ADS, SLOTS).predict(pages)[1]
    assert baseline == pytest.approx(rates[pages.slot], abs=1e-3)


def test_the_posterior_inverts_its_precision():
    rng = np.random.default_rng(7)
    keyword, views = np.array([1, 0, 1, 2, 1, 0, 1]), np.array([5, 9, 0, 3, 8, 2, 6])
    blocks, diagonal = lay_out(keyword, views, 3), np.linspace(7, 9, 21).reshape(7, 3)
    within, cross = rng.uniform(-1, 1, blocks.size), rng.uniform(-1, 1, (21, 2))
    own = dense(blocks, within, 3) + np.diag(diagonal.ravel())
    covariance = np.linalg.inv(np.block([[own, cross], [cross.T, 9 * np.eye(2)]]))

    posterior = Posterior.of(blocks, within, diagonal, cross, 9 * np.eye(2))
    root = np.column_stack([posterior.transform(normal) for normal in np.eye(23)])
    assert root @ root.T == pytest.approx(covariance, abs=1e-12)
    gradient = rng.normal(size=23)
    assert posterior.gather(gradient) == pytest.approx(root.T @ gradient)
    by_ad = np.einsum("aiaj->a", covariance[:21, :21].reshape(7, 3, 7, 3))
    assert posterior.standard_errors(np.ones((7, 3))) == pytest.approx(np.sqrt(by_ad))
    if_border_known = np.einsum("aiaj->aij", np.linalg.inv(own).reshape(7, 3, 7, 3))
    assert posterior.own_covariance(3) == pytest.approx(if_border_known, abs=1e-12)


def test_a_long_tail_does_not_cost_the_busy_keywords_their_blocks():
    keyword = np.arange(200_000) // 10
    blocks = lay_out(keyword, np.where(keyword < 5, 1000, 2), 3)
    assert (blocks.width == np.where(keyword < 5, 30, 3)).all()


def test_descent_finds_the_bottom_of_a_valley():
    curvature, bottom = np.geomspace(0.05, 20, 8), np.arange(8.0)

    def loss(point):
        return curvature @ (point - bottom) ** 2 / 2, curvature * (point - bottom)

    point, remaining = lbfgs(loss, 8, tolerance=1e-4, steps=200)
    assert remaining <= 1e-4
    assert point == pytest.approx(bottom, abs=2e-3)
