"""Response curves against really replaying one ad at another bid."""

from dataclasses import replace

import numpy as np
import pytest

from estimators.distributions import Beta, Lognormal
from replay import Auctions, Policy, Ranker, Users, allocate, click_efficiency, virtual_value
from replay.kernels.landscape import BidLandscape
from replay.scoring import Scoring
from tests.replay.markets import KINDS, awkward_market, market, with_units

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 1.0, 1.5, 2.0, 3.0])
WITH_BONUS = Ranker("bonus", lambda a, users, e: Scoring(a.quality, a.column("bonus")))
SETTINGS = {
    "plain": {},
    "by bid": {"exponent": 0.0, "reserve_price": 0.0},
    "one slot": {"slots": 1},
    "anchored": {"ranker": "anchored", "reserve_price": 0.2},
    "reserve score": {"reserve_score": 0.12},
    "anchored score": {"ranker": "anchored", "reserve_score": 0.06},
    "credits": {"credits": "credit"},
    "by row": {"reserve_prices": "reserve", "exponents": "exponent"},
    "one each": {"one_per_advertiser": True},
    "bonus": {"ranker": WITH_BONUS},
    "bid ignored": {"ranker": click_efficiency("relevance", "equal_stopping")},
    "virtual value": {"ranker": virtual_value(Lognormal(-1, 0.6), Beta(2, 6), 0.4)},
}


def numbered(auctions):
    """An ad is a place in its auctions' rows."""
    return np.arange(len(auctions.bid)) - auctions.spread(auctions.offsets[:-1])


def replayed(auctions, users, policy, bid):
    """Each row's clicks, and its cost after credits."""
    auctions, count = replace(auctions, bid=bid), auctions.spread(auctions.weight)
    page = allocate(auctions, policy, users)
    return page.clicks(auctions, users) * count, page.spend(auctions, users) * count


def assert_equals_replays(auctions, users, policy, bidder, levels=LEVELS, most=None):
    credit, base = policy.terms(auctions).credit, auctions.bid * (1 + numbered(auctions) % 3 / 4)
    worth = base * auctions.units_per_click(users.ctr)
    landscape = BidLandscape(
        auctions, users, policy, bidder, base, levels, bidders=8, most_bid=most
    )
    curves = landscape.curves()

    for one in np.unique(bidder):
        own = bidder == one
        for place, level in enumerate(levels):
            bid = np.where(
                own, np.minimum(level * base, np.inf if most is None else most), auctions.bid
            )
            clicks, cost = replayed(auctions, users, policy, bid)
            expected = (clicks * worth)[own].sum(), (cost / credit)[own].sum()
            at_level = curves.value[one, place], curves.cost[one, place]
            assert at_level == pytest.approx(expected, rel=1e-8, abs=1e-8)

    clicks, cost = replayed(auctions, users, policy, auctions.bid)
    assert clicks.sum() > 0
    assert curves.totals == pytest.approx([cost.sum(), clicks.sum(), clicks @ auctions.value])
    profit = np.bincount(bidder, clicks * worth - cost / credit, 8)
    assert curves.profit == pytest.approx(profit, abs=1e-8)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("coarse", [False, True], ids=["smooth", "ties"])
@pytest.mark.parametrize("pricing", ["gsp", "vcg", "first_price"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_curves_equal_replays_of_one_ad_and_of_one_campaign(kind, coarse, pricing, setting):
    rng = np.random.default_rng([len(kind), len(pricing), len(setting)])
    auctions, users = awkward_market(rng, kind, 60, coarse=coarse)
    policy = Policy(**{"slots": 3, "pricing": pricing, **SETTINGS[setting]})
    assert_equals_replays(auctions, users, policy, numbered(auctions))
    campaign = rng.integers(0, 3, len(auctions.bid))
    assert_equals_replays(auctions, users, policy, campaign, np.arange(2, 200, 7) / 100)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pricing", ["gsp", "vcg", "first_price"])
@pytest.mark.parametrize("reserve_unit", ["click", "impression", "conversion"])
@pytest.mark.parametrize("keys", [{}, {"ranker": "anchored", "quality": "fitted"}])
def test_curves_take_account_of_units_and_the_bonus(kind, pricing, reserve_unit, keys):
    rng = np.random.default_rng([len(kind), len(pricing), len(reserve_unit)])
    auctions, users = awkward_market(rng, kind, 60, coarse=False)
    auctions = with_units(rng, auctions, reserve_unit)
    policy = Policy(slots=3, pricing=pricing, bonus_weight=0.7, reserve_price=0.05, **keys)
    for bidder in (numbered(auctions), rng.integers(0, 4, len(auctions.bid))):
        most = auctions.bid * rng.choice([1, 1.3, 2.1, np.inf], len(bidder)).clip(max=1e9)
        assert_equals_replays(auctions, users, policy, bidder)
        assert_equals_replays(auctions, users, policy, bidder, most=most)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("pricing", ["gsp", "vcg", "first_price"])
def test_long_pages_equal_replays_and_other_readers_give_their_own_curves(kind, pricing):
    rng = np.random.default_rng([len(kind), len(pricing)])
    auctions, users = market(rng, kind, 5, 45)
    policy, bidder = Policy(slots=40, pricing=pricing, reserve_price=0.1), numbered(auctions)
    effects = users.position_effects
    keener = Users(users.ctr, users.continuation**0.5, None if effects is None else effects**0.5)

    def landscape(users):
        return BidLandscape(auctions, users, policy, bidder, auctions.bid, LEVELS, bidders=45)

    low, whole = landscape(users).curves_if_read([(keener, 1.0), (keener, 3.0)])
    assert_equals_replays(auctions, users, policy, np.where(bidder < 7, bidder, 7))
    for short, full, slow in zip(low, whole, landscape(keener).curves(), strict=True):
        assert full == pytest.approx(slow, rel=1e-9, abs=1e-12)
        assert short[:, :5] == pytest.approx(slow[:, :5], rel=1e-9, abs=1e-12)


@pytest.mark.parametrize("keys", [{"increment": 0.002}, {"rounding": "up", "tick": 0.004}])
def test_increments_and_rounding_are_charged_on_average(keys):
    auctions, users = market(np.random.default_rng(0), "position", 5000)
    revenues = []
    for policy in (Policy(slots=3), Policy(slots=3, **keys)):
        landscape = BidLandscape(
            auctions, users, policy, numbered(auctions), auctions.bid, LEVELS, bidders=6
        )
        really = replayed(auctions, users, policy, auctions.bid)[1].sum()
        revenues.append([landscape.curves().totals[0], really])
    added, really_added = np.diff(revenues, axis=0)[0]
    assert added == pytest.approx(really_added, rel=0.03)


def test_staying_eligible_is_only_for_ads_that_meet_the_reserve():
    auctions, users = Auctions.of([1.1, 0.9]), Users.position([1, 1], [1, 0.5])
    curves = BidLandscape(
        auctions,
        users,
        Policy(slots=2, reserve_price=1),
        np.arange(2),
        auctions.bid,
        np.array([0.5, 1, 1.2]),
        bidders=2,
        stay_eligible=True,
    ).curves()
    assert curves.steps.tolist() == [[1, 1, 1], [0, 0, 1]]


@pytest.mark.parametrize(
    ("ad", "levels", "message"),
    [([0, 2], [1], "needs a bidder"), ([0], [1], "needs a bidder"), ([0, 1], [1, 0.5], "rising")],
)
def test_what_the_kernel_cannot_check_is_refused(ad, levels, message):
    auctions, users = Auctions.of([2, 1]), Users.position([1, 1], [1])
    with pytest.raises(ValueError, match=message):
        BidLandscape(
            auctions,
            users,
            Policy(slots=1),
            np.array(ad),
            auctions.bid,
            np.array(levels),
            bidders=2,
        )
