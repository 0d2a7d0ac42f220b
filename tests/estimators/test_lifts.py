import numpy as np
import pytest

from estimators.decision import lifts
from estimators.decision.by_market import choose_settings


def test_traffic_variance_is_that_of_the_lift_over_repeated_logs():
    rng = np.random.default_rng(0)
    before = rng.gamma(20, 1, (2000, 64))
    logs = np.stack([before, 1.1 * before + rng.normal(0, 0.5, before.shape)], axis=2)
    assert lifts.traffic_variance(logs)[:, 1].mean() == pytest.approx(
        lifts.lift(logs.sum(1))[:, 1].var(), rel=0.1
    )


def test_too_few_auctions_give_no_variance():
    by_group = np.zeros((2, 64, 2))
    by_group[0, :5], by_group[1] = 1, np.nan  # A metric that is unknown fills no group.
    assert np.isnan(lifts.traffic_variance(by_group)).all()


def test_model_variance_leaves_out_the_noise_of_the_samples():
    rng = np.random.default_rng(0)
    shifts = rng.normal(0, 1, (20_000, 1, 1, 1)) + rng.normal(0, 2, (20_000, 1, 2, 1))
    assert lifts.model_variance(shifts).item() == pytest.approx(1, abs=0.15)


def test_keywords_move_towards_their_own_best_as_far_as_their_clicks_allow():
    grid = np.arange(11.0)
    peaks, clicks = np.array([5, 10, 10, 10, 10]), np.array([1e7, 1e5, 100, 1, 1e5])
    revenue = clicks[:, None] * (200 - (grid - peaks[:, None]) ** 2)
    flat = np.tile(clicks[:, None], len(grid))
    for weight in (1.0, 100.0):
        totals = {"revenue": revenue * weight, "clicks": flat * weight}
        single, chosen = choose_settings(totals, grid[:, None], {"clicks": 0}, np.full(5, weight))
        assert (single, chosen.tolist()) == (5, [5, 10, 7, 5])


def test_keyword_settings_spend_the_limit_where_it_earns_most():
    clicks = np.array([[1000.0, 900], [1000, 900], [0, 0]]) * 100
    revenue = np.array([[1000.0, 1100], [1000, 1400], [0, 0]])
    single, chosen = choose_settings(
        {"revenue": revenue, "clicks": clicks},
        np.array([[0.0], [1]]),
        {"clicks": 190_000},
        np.ones(3),
    )
    assert (single, chosen.tolist()) == (0, [0, 1])
