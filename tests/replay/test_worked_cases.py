"""Numbers from the papers, and cases small enough to work by hand."""

import numpy as np
import pytest
from scipy import stats

from replay import (
    Auctions,
    Policy,
    Users,
    allocate,
    equilibrium_bids,
    is_equilibrium,
    optimal_reserve,
    replay,
)
from tests.replay import reference
from tests.replay.markets import with_bid


def close(expected):
    return pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("keys", "prices"),
    [
        ({}, [4.8, 1.95]),
        ({"exponent": 0}, [2.4, 1.3]),
        ({"reserve_price": 2}, [4.8, 2]),
        ({"reserve_price": 2.4}, [4.8, 2.4]),
        ({"reserve_score": 0.45}, [4.8, 2.25]),
        ({"ranker": "anchored", "reserve_price": 1}, [3.8, 1.45]),
    ],
)
def test_three_ads_in_two_slots(keys, prices):
    auction, policy = Auctions.of([10, 2.4, 1.3], [0.1, 0.2, 0.3]), Policy(slots=2, **keys)
    page = allocate(auction, policy)
    assert page.position.tolist() == [1, 2, 0]
    assert page.price == pytest.approx([*prices, 0], rel=1e-12)
    users = Users.position(auction.quality, [1, 0.5])
    for copies in (1, 4):
        assert replay(auction, users, [policy] * copies).revenue == close(0.1 * sum(prices))
    slow = reference.run_auction(auction.bid, auction.quality, auction.floor, policy)
    assert slow == list(enumerate(prices))


def test_gsp_vcg_and_the_lowest_sne_at_200_and_100_clicks():
    auction, users = Auctions.of([10, 4, 2]), Users.position([1, 1, 1], [200, 100])

    def payments(auction, **keys):
        page = allocate(auction, Policy(slots=2, **keys), users)
        return page.price * page.clicks(auction, users)

    assert payments(auction) == close([800, 200, 0])
    assert payments(auction, pricing="vcg") == close([600, 200, 0])
    bids = equilibrium_bids(auction, Policy(slots=2), users)
    assert bids == close([10, 3, 2])
    assert payments(Auctions.of(bids)) == close([600, 200, 0])


def aggarwal_example():
    ctr = np.array([0.2, 0.5, 0.1])
    return Auctions.of([5, 4, 8.5], ctr), Users.cascade(ctr, [0.75, 0.2, 0.8])


@pytest.mark.parametrize(
    ("slots", "order", "welfare", "revenue"), [(2, [0, 1, -1], 2.5, 1.6), (3, [2, 0, 1], 2.85, 0.9)]
)
def test_aggarwal_best_page(slots, order, welfare, revenue):
    auction, users = aggarwal_example()
    policy = Policy(slots=slots, ranker="markov", pricing="vcg")
    assert allocate(auction, policy, users).order.tolist() == order
    totals = replay(auction, users, [policy])
    assert totals.welfare == close([welfare])
    assert totals.revenue == close([revenue])


def test_aggarwal_simple_rankings_are_worth_less():
    policies = [Policy(slots=2), Policy(slots=2, ranker="click_efficiency")]
    assert replay(*aggarwal_example(), policies).welfare == close([2.2, 1.65])


@pytest.mark.parametrize(
    ("scores", "pepsi_bid", "clicks", "prices", "revenue"),
    [
        ([70, 30, 20, 20], 0.07, [70, 30, 20, 0], [0.03, 2 / 30, 0.07, 0], 5.5),
        ([50, 50, 20, 20], 0.07, [50, 50, 20, 0], [0.04, 0.05, 0.07, 0], 5.9),
        ([50, 40, 20, 20], 0.08, [50, 50, 20, 0], [0.04, 0.0625, 0.07, 0], 6.525),
    ],
)
def test_li_tables_2_to_4(scores, pepsi_bid, clicks, prices, revenue):
    auction, policy = Auctions.of([0.05, pepsi_bid, 0.1, 0.07], scores), Policy(slots=3)
    assert allocate(auction, policy).price == close(prices)
    assert replay(auction, Users.position(clicks, [1, 1, 1]), [policy]).revenue == close([revenue])


def roberts_is_sne(bid, first_value=1.0, second_value=0.6):
    auction = Auctions.of([1, bid], [0.7, 1], value=[first_value, second_value])
    users = Users.position(auction.quality, [1, 0.5])
    return is_equilibrium(auction, Policy(slots=2, reserve_price=0.5), users).item()


def test_roberts_reserve_leaves_no_order_preserving_sne():
    assert not any(roberts_is_sne(bid) for bid in np.linspace(0.5, 0.695, 40))


def test_roberts_bounds_on_the_second_bid():
    # Each bound shows once the other ad is given a value that leaves it content.
    assert roberts_is_sne(0.55, first_value=2)
    assert not roberts_is_sne(0.5499, first_value=2)
    assert roberts_is_sne(0.525, second_value=0.5)
    assert not roberts_is_sne(0.5251, second_value=0.5)


def test_optimal_reserves():
    assert round(optimal_reserve(stats.beta(2, 2)), 4) == 0.4215
    assert optimal_reserve(stats.uniform()) == pytest.approx(0.5)
    assert optimal_reserve(stats.expon(scale=3)) == pytest.approx(3)


@pytest.mark.parametrize("ranker", ["score", "anchored"])
@pytest.mark.parametrize(("bid", "reserve"), [(0.3, 0.1 * 3), (0.1 * 3, 0.3), (0.3, 0.3)])
def test_bid_at_the_reserve_is_eligible_despite_float_noise(ranker, bid, reserve):
    auction, policy = (
        Auctions.of([bid], [0.2]),
        Policy(slots=2, ranker=ranker, reserve_price=reserve),
    )
    page = allocate(auction, policy)
    assert page.position.tolist() == [1]
    assert page.price == close([0.3])
    assert page.price[0] <= bid
    assert replay(auction, Users.position([1], [1, 1]), [policy] * 4).revenue == close([0.3] * 4)


def test_tied_ads_keep_their_order_when_pushed_down():
    page = allocate(Auctions.of([0.3, 3, 1, 9], [1, 0.1, 0.3, 1]), Policy(slots=3))
    assert page.position.tolist() == [2, 3, 0, 1]


def test_an_advertiser_does_not_set_its_own_price():
    auction = Auctions.of([4, 5, 2], advertiser=["a", "a", "b"])
    page = allocate(auction, Policy(slots=2, one_per_advertiser=True))
    assert page.position.tolist() == [0, 1, 2]
    assert page.price.tolist() == [0, 2, 0]


def test_a_paused_ad_stays_out_in_equilibrium():
    auction, users = with_bid(Auctions.of([10, 4, 2]), 0, 0), Users.position([1, 1, 1], [1])
    page = allocate(auction, Policy(slots=1), users, bidders="equilibrium")
    assert page.price.tolist() == [0, 2, 0]


def test_a_rise_in_position_effects_counts_as_no_change_in_truthful_prices():
    users = Users.position([1, 1, 1], [1, 1.2])
    page = allocate(Auctions.of([10, 4, 2]), Policy(slots=2, pricing="vcg"), users)
    assert page.price == close([2, 2, 0])


@pytest.mark.parametrize(("rounding", "price"), [("down", 0.25), ("nearest", 0.25), ("up", 0.26)])
def test_rounding_can_go_under_a_reserve_that_is_not_on_a_tick(rounding, price):
    page = allocate(Auctions.of([1]), Policy(slots=1, reserve_price=0.254, rounding=rounding))
    assert page.price == close([price])


def test_the_increment_is_not_added_to_the_reserve_and_credits_come_last():
    auction = Auctions.of([3, 1.234], columns={"credit": [0.5, 1]})
    policy = Policy(slots=2, reserve_price=1, increment=0.01, rounding="up", credits="credit")
    assert allocate(auction, policy).price == close([1.25 * 0.5, 1])
