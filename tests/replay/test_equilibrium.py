from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from replay import Auctions, Policy, Users, allocate, equilibrium_bids, is_equilibrium, replay
from tests.replay import reference
from tests.replay.markets import KINDS, market

SETTINGS = [
    {},
    {"exponent": 0},
    {"exponent": 0.5, "reserve_score": 0.2},
    {"exponent": 0, "reserve_price": 0.3},
    {"ranker": "anchored", "reserve_price": 0.3},
    {"credits": "credit"},
]
# For cascade users Theorem 4 covers only click efficiency with a slot for every ad, but its
# recursion is used for every score.
CASES = [(k, Policy(slots=s, **keys)) for k in KINDS for keys in SETTINGS for s in (3, 6)] + [
    ("cascade", Policy(slots=3, ranker="click_efficiency")),
    ("cascade", Policy(slots=6, ranker="click_efficiency")),
    ("cascade", Policy(slots=6, ranker="click_efficiency", reserve_score=0.2)),
]


def credited_market(kind, count):
    rng = np.random.default_rng(0)
    auctions, users = market(rng, kind, count, 5)
    return replace(auctions, columns={"credit": rng.uniform(0.5, 1, len(auctions.bid))}), users


def gains(auctions, policy, users):
    """For each auction, the most that one ad gains by changing its bid."""
    page, weight = allocate(auctions, policy, users), policy.scoring(auctions, users).weight
    anchor = policy.reserve_price if policy.ranker == "anchored" else 0

    def profit(auction, users, row, bid):
        bids = np.where(np.arange(len(auction.bid)) == row, bid, auction.bid)
        (shown,) = reference.pages(replace(auction, bid=bids), policy, users)
        reach = 1.0
        for slot, (other, price) in enumerate(shown):
            if other == row:
                return (
                    reach
                    * users.effects(slot + 1)[slot]
                    * users.ctr[row]
                    * (auction.value[row] - price)
                )
            reach *= users.continuation[other]
        return 0.0

    gains = np.zeros(len(auctions))
    for index in range(len(auctions)):
        rows, auction = auctions.part(index, index + 1)
        scores = np.nan_to_num(page.score[rows])
        for row, bid in enumerate(auction.bid):
            # Profit changes only where the ad becomes eligible or passes a rival.
            steps = anchor + np.append(scores, policy.reserve_score) / weight[rows][row]
            tries = {0, *(np.maximum(steps, policy.reserve_price or 0) + 1e-9)}
            best = max(profit(auction, users[rows], row, other) for other in tries)
            gains[index] = max(gains[index], best - profit(auction, users[rows], row, bid))
    return gains


@pytest.mark.parametrize(("kind", "policy"), CASES)
def test_no_bidder_gains_by_leaving_the_equilibrium(kind, policy):
    auctions, users = credited_market(kind, 8)
    settled = replace(auctions, bid=equilibrium_bids(auctions, policy, users))
    assert gains(settled, policy, users).max() <= 1e-12
    assert is_equilibrium(settled, policy, users, "sne").all()
    assert is_equilibrium(settled, policy, users, "nash").all()


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "policy"), CASES)
def test_the_nash_test_equals_brute_force(kind, policy):
    auctions, users = credited_market(kind, 16)
    noise = np.random.default_rng(1).normal(0, auctions.spread(np.geomspace(1e-3, 2, 16)))
    shaken = replace(auctions, bid=equilibrium_bids(auctions, policy, users) * np.exp(noise))
    stable = gains(shaken, policy, users) <= 1e-12
    assert not stable.all()
    assert_array_equal(is_equilibrium(shaken, policy, users, "nash"), stable)
    assert not is_equilibrium(shaken, policy, users, "sne")[~stable].any()


@pytest.mark.parametrize(
    ("second", "nash", "sne"),
    [(2.99, True, False), (3, True, True), (6, True, True), (6.01, False, False)],
)
def test_nash_is_weaker_than_sne(second, nash, sne):
    # Under 3 the second ad envies the top price, but would have to outbid 10 to get the slot.
    auction = Auctions.of([10, second, 2], value=[10, 4, 2])
    users = Users.position([1, 1, 1], [200, 100])
    assert is_equilibrium(auction, Policy(slots=2), users, "nash").tolist() == [nash]
    assert is_equilibrium(auction, Policy(slots=2), users, "sne").tolist() == [sne]


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("keys", SETTINGS)
def test_the_lowest_sne_pays_myersons_payments(keys, kind):
    auctions, users = credited_market(kind, 30)
    policy = Policy(slots=3, **keys)
    settled = replace(auctions, bid=equilibrium_bids(auctions, policy, users))
    page, expected = allocate(settled, policy, users), np.zeros(len(auctions.bid))
    for shown in reference.pages(auctions, policy, users, "equilibrium"):
        for slot, (row, price) in enumerate(shown, 1):
            assert page.position[row] == slot
            expected[row] = price
    assert_allclose(page.price, expected, rtol=1e-9)


@pytest.mark.parametrize("slots", [1, 2, 4])
def test_revenue_bounds_are_varians_recursions(slots):
    auctions, users = market(np.random.default_rng(slots), "position")
    x = [*users.position_effects[:slots], 0]
    lowest = highest = 0.0
    for first, end in pairwise(auctions.offsets):
        y = np.sort((auctions.value * auctions.quality)[first:end])[::-1]
        low = high = 0.0
        for s in reversed(range(slots)):
            low += y[s + 1] * (x[s] - x[s + 1])
            high += y[s] * (x[s] - x[s + 1])
            lowest, highest = lowest + low, highest + high
    for copies in (1, 4):
        totals = replay(auctions, users, [Policy(slots=slots)] * copies, bidders="equilibrium")
        assert_allclose(totals.revenue, lowest, rtol=1e-9)
        assert_allclose(totals.highest_revenue, highest, rtol=1e-9)
