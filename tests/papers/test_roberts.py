import numpy as np
import pytest

from pipeline.papers import roberts
from pipeline.papers.roberts import ANCHORED, PRICE, SCORE

LOSSES = (0.02, 0.05, 0.1)  # For smaller losses of clicks, other rules can lead.


@pytest.fixture(scope="module")
def settings():
    return {"uniform": roberts.uniform_setting(), "fitted": roberts.lahaie_setting()}


@pytest.mark.slow
def test_anchoring_at_one_half_is_optimal_for_uniform_values(settings):
    tradeoffs, optimum = settings["uniform"]
    revenue = tradeoffs.families[ANCHORED][0]
    assert tradeoffs.reserves[revenue.argmax()] == 0.5
    # Virtual values are tabulated, on a grid of about 0.002 near the reserve.
    assert revenue.max() == pytest.approx(optimum, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["uniform", "fitted"])
def test_anchoring_beats_the_plain_reserve_up_to_its_peak(settings, name):
    tradeoffs, _ = settings[name]
    assert (tradeoffs.advantage[1 : tradeoffs.families[ANCHORED][0].argmax() + 1] > 0).all()


@pytest.mark.parametrize("name", ["uniform", "fitted"])
@pytest.mark.parametrize("metric", ["welfare", "clicks"])
def test_anchoring_gives_the_best_tradeoff(settings, name, metric):
    tradeoffs, _ = settings[name]
    for loss in LOSSES:
        revenue = {
            family: tradeoffs.revenue_within(family, metric, loss) for family in tradeoffs.families
        }
        assert revenue[ANCHORED] == max(revenue.values())
        assert revenue[PRICE] > revenue[SCORE]


def test_revenue_within_a_loss_is_interpolated():
    lifts = np.array([[0, 0.1, 0.3], [0, -0.1, -0.2]])
    tradeoffs = roberts.Tradeoffs(np.arange(3.0), {PRICE: lifts})
    assert tradeoffs.revenue_within(PRICE, "clicks", 0.15) == pytest.approx(0.2)


def test_a_rule_that_always_loses_too_much_is_given_no_revenue():
    tradeoffs = roberts.Tradeoffs(np.arange(2.0), {PRICE: np.array([[0.1, 0.3], [-0.1, -0.2]])})
    assert tradeoffs.revenue_within(PRICE, "clicks", 0.05) == -np.inf


@pytest.mark.parametrize("spearman", [0, 0.4])
def test_anchoring_peaks_higher_and_falls_more_gently_in_a_thick_market(spearman):
    tradeoffs = roberts.at_fixed_bids(roberts.thick_market(spearman))
    anchored, plain = tradeoffs.families[ANCHORED][0], tradeoffs.families[PRICE][0]
    assert anchored.max() > plain.max()
    assert np.diff(anchored).min() > np.diff(plain).min()


def test_the_plain_reserve_does_best_on_a_bid_in_a_thin_market():
    auctions = roberts.thin_market()
    tradeoffs = roberts.at_fixed_bids(auctions)
    assert tradeoffs.advantage.min() < 0 < tradeoffs.advantage.max()
    assert tradeoffs.reserves[tradeoffs.advantage.argmin()] in auctions.bid


def test_anchoring_gives_the_best_tradeoff_over_many_keywords():
    tradeoffs = roberts.at_fixed_bids(roberts.many_keywords())
    for loss in LOSSES:
        revenue = [
            tradeoffs.revenue_within(name, "clicks", loss) for name in (ANCHORED, PRICE, SCORE)
        ]
        assert revenue[0] > revenue[1] > revenue[2]
