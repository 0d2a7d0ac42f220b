from itertools import permutations

import numpy as np
import pytest

from pipeline.papers import li
from replay import Auctions, Policy, Users, is_equilibrium
from replay.score_search import Competitors, Market, search_scores, track_scores


def random_market(seed, ads, competitors=None):
    random = np.random.default_rng(seed)
    value, relevance = random.lognormal(0, 1, (2, ads))
    return Market.of(value, relevance, 0.8 ** np.arange(ads - 1), competitors)


def test_section_5_1():
    (search,) = track_scores([li.MARKET])
    assert search.ranks[-1].tolist() == [2, 3, 5, 7, 4, 8, 6, 1, 9]
    assert li.MARKET.surplus() == 123_180
    assert 0.99 * 123_180 <= search.revenue[-1] <= 123_180
    assert list(search.revealed) == np.argsort(li.MARKET.value).tolist()


def test_bidders_are_in_equilibrium_after_every_adjustment():
    market = random_market(0, 5)
    (search,) = track_scores([market])
    steps = len(search.revenue)
    auctions = Auctions.of(
        search.bids.ravel(),
        search.scores.ravel(),
        sizes=[5] * steps,
        value=np.tile(market.value, steps),
    )
    users = Users.position(np.tile(market.relevance, steps), market.position_effects)
    assert is_equilibrium(auctions, Policy(slots=4), users).all()


@pytest.mark.parametrize("ads", [2, 3, 6, 12])
@pytest.mark.parametrize("step", [0.1, 5.0])
def test_any_start_and_stride_reach_the_best_order(ads, step):
    for seed in range(5):
        market = random_market(seed, ads)
        search = search_scores(market.settle, np.arange(1, ads + 1), step=step, gap=1e-5)
        assert search.ranks[-1].tolist() == market.best_ranks().tolist()
        assert (1 + 1e-5) ** -ads <= search.revenue[-1] / market.surplus() <= 1


def test_equal_values_are_revealed():
    market = Market.of([2, 2, 2], [1, 3, 2], [1, 0.5])
    assert track_scores([market])[0].ranks[-1].tolist() == [3, 1, 2]


def test_drift_is_tracked_with_fewer_adjustments():
    later = []
    for variances in (li.CALM, li.VOLATILE):
        markets = li.drifting(variances)
        searches = track_scores(markets)
        for market, search in zip(markets, searches, strict=True):
            assert search.ranks[-1].tolist() == market.best_ranks().tolist()
            assert search.revenue[-1] >= 0.99 * market.surplus()
        np.testing.assert_array_equal(searches[1].scores[0], searches[0].scores[-1])
        later.append(np.mean([search.adjustments for search in searches[1:]]))
    assert later[0] < later[1] < searches[0].adjustments


def test_surplus_with_competitors_is_the_best_of_all_orders():
    market = random_market(0, 5, Competitors(np.arange(5) < 3, 400, 200))

    def welfare(page):
        appeal = {ad: market.relevance[ad] * 0.8**slot for slot, ad in enumerate(page)}
        members = {ad: weight for ad, weight in appeal.items() if ad < 3}
        return sum(
            users * market.value[ad] * weight / sum(choice.values())
            for users, choice in ((400, members), (200, appeal))
            for ad, weight in choice.items()
        )

    assert market.surplus() == pytest.approx(max(map(welfare, permutations(range(5), 4))))


def test_competitors_cost_the_search_its_optimality():
    shares = li.shares_with_competitors(20)
    assert shares.max() <= 1
    assert shares.min() < 0.99
    assert shares.mean() >= 0.916


@pytest.mark.parametrize(
    ("arguments", "reason"),
    [
        (([1, 2], [1, 1], [2, 1]), "one slot fewer"),
        (([0, 2], [1, 1], [1]), "above 0"),
        (([1, 2, 3], [1, 1, 1], [1, 1]), "must fall"),
        (([1, 2], [1, 1], [1], Competitors(np.array([True, False]), 1, 1)), "two members"),
    ],
)
def test_bad_markets_are_refused(arguments, reason):
    with pytest.raises(ValueError, match=reason):
        Market.of(*arguments)


def test_a_level_that_cannot_rise_is_refused():
    with pytest.raises(ValueError, match="above 0"):
        search_scores(li.MARKET.settle, np.ones(9), step=0)
