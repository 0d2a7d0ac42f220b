"""Bids in four units, the additive term, and conversions."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose

from replay import Auctions, Policy, Users, allocate, equilibrium_bids, replay
from tests.replay.markets import KINDS, awkward_market, market, with_units

USERS = Users.position([0.05, 0.02, 0.05], [1, 0.5])
WORKED = Auctions.of(
    [1, 40, 10],
    USERS.ctr,
    unit=["click", "thousand", "conversion"],
    bonus=[0, 0, 0.015],
    conversion_rate=[0, 0, 0.06],
    conversion_value=[0, 0, 100],
)


@pytest.mark.parametrize(
    ("bonus_weight", "prices", "revenue", "clicks", "sales"),
    [(0, [0.8, 30, 0], 0.07, 0.06, 0), (1, [0.9, 0, 25 / 3], 0.0575, 0.075, 0.15)],
)
def test_the_worked_case(bonus_weight, prices, revenue, clicks, sales):
    policy = Policy(slots=2, bonus_weight=bonus_weight)
    assert allocate(WORKED, policy).price == pytest.approx(prices)
    totals = replay(WORKED, USERS, [policy])
    assert (totals.revenue, totals.clicks, totals.sales) == pytest.approx((revenue, clicks, sales))


def slowly(auctions, users, policy):
    """Revenue, clicks, impressions, welfare, conversions and sales, an auction at a time."""
    totals, names = np.zeros(6), ("click", "impression", "thousand", "conversion")
    quality = users.ctr if policy.quality == "fitted" else auctions.quality
    for number, count in enumerate(auctions.weight):
        ranked = []
        for row in range(*auctions.offsets[number : number + 2]):
            w, rate = quality[row], auctions.conversion_rate[row]
            rates = dict(zip(names, (1, 1 / w, 1 / (1000 * w), rate), strict=True))
            own = rates[names[auctions.unit[row]]]
            bid, reserve = (
                auctions.bid[row] * own,
                policy.reserve_price * rates[auctions.reserve_unit],
            )
            anchor, bonus = reserve * policy.anchored, policy.bonus_weight * auctions.bonus[row]
            score = (bid - anchor) * w**policy.exponent + bonus
            if bid > 0 and bid >= reserve and score >= policy.reserve_score:
                ranked.append((score, row, own, reserve, anchor, bonus, w**policy.exponent))
        ranked.sort(key=lambda ad: -ad[0])
        reach = 1.0
        for slot, (_, row, own, reserve, anchor, bonus, weight) in enumerate(
            ranked[: policy.slots]
        ):
            price = max(reserve, anchor + (policy.reserve_score - bonus) / weight) / own
            if slot + 1 < len(ranked):
                by_rival = (anchor + (ranked[slot + 1][0] - bonus) / weight) / own
                price = max(price, by_rival + policy.increment)
            if policy.rounding == "up":
                price = np.ceil(price / policy.tick - 1e-9) * policy.tick
            if policy.pricing == "first_price" or price > auctions.bid[row]:
                price = auctions.bid[row]
            clicks = reach * users.effects(policy.slots)[slot] * users.ctr[row]
            converted = clicks * auctions.conversions[row]
            paid = price * (clicks, 1, 0.001, converted)[auctions.unit[row]]
            worth, sales = clicks * auctions.value[row], converted * auctions.conversion_value[row]
            totals += count * np.array([paid, clicks, 1, worth, converted, sales])
            reach *= users.continuation[row]
    return totals


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("reserve_unit", ["click", "impression", "thousand", "conversion"])
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"ranker": "anchored", "reserve_score": 0.02},
        {"increment": 0.01, "rounding": "up"},
        {"pricing": "first_price"},
    ],
)
def test_a_grid_equals_the_slow_twin(kind, reserve_unit, keys, kernels_used):
    rng = np.random.default_rng([len(kind), len(reserve_unit), len(keys)])
    auctions, users = awkward_market(rng, kind, 80, coarse=False)
    auctions = with_units(rng, auctions, reserve_unit)
    scale = {"click": 1, "impression": 0.2, "thousand": 200, "conversion": 2}[reserve_unit]
    policies = [
        Policy(slots=3, exponent=e, bonus_weight=b, quality=q, reserve_price=r * scale, **keys)
        for e, b, q in [(1, 0, "logged"), (1, 1, "logged"), (0.5, -2, "logged"), (1, 1, "fitted")]
        for r in np.arange(8) / 10
    ]
    expected = [slowly(auctions, users, p) for p in policies]
    together = replay(auctions, users, policies).array().T
    assert kernels_used() == {"policy_batch"} | (set() if "pricing" in keys else {"reserve_grid"})
    alone = [replay(auctions, users, [p]).array()[:, 0] for p in policies]
    assert kernels_used() == {"general"}
    for totals in (together, alone):
        assert_allclose(np.delete(totals, 4, axis=1), expected, rtol=1e-9)


def test_a_price_that_a_bonus_cancels_is_not_rounded_up():
    # As doubles, the rival's score of 3 × 0.1 is just over the bonus.
    auctions = Auctions.of([1, 3], [1, 0.1], bonus=[0.3, 0])
    page = allocate(auctions, Policy(slots=1, bonus_weight=1, rounding="up"))
    assert (page.position.tolist(), page.price.tolist()) == ([1, 0], [0, 0])


def test_a_new_quality_leaves_the_rank_of_bids_per_impression_alone():
    auctions = Auctions.of([5, 4, 3], [0.01, 0.02, 0.03], unit="thousand", reserve_unit="thousand")
    users = Users.position([0.3, 0.001, 0.2], [1, 1])
    page = allocate(auctions, Policy(slots=2, quality="fitted", reserve_price=3.5), users)
    assert page.price == pytest.approx([4, 3.5, 0])


@pytest.mark.parametrize("kind", KINDS)
def test_in_equilibrium_the_unit_makes_no_difference_if_rates_are_right(kind):
    rng = np.random.default_rng(0)
    auctions, users = market(rng, kind)
    mixed = with_units(rng, auctions)
    rate = mixed.conversion_rate + 0.01
    mixed = replace(mixed, conversion_rate=rate, conversions=rate)
    policies = [Policy(slots=3, exponent=e, reserve_price=0.1) for e in (0, 0.5, 0.8, 1)]
    plain, other = (replay(a, users, policies, bidders="equilibrium") for a in (auctions, mixed))
    assert_allclose(other.array()[:5], plain.array(), rtol=1e-9)


def test_totals_leave_out_what_the_auctions_cannot_give():
    totals = replay(Auctions.of([3, 2, 1]), USERS, [Policy(slots=1)])
    assert (totals.conversions, totals.sales, len(totals.array())) == (None, None, 5)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Auctions.of([1], unit="cpv"), "unknown unit 'cpv'; choose from click"),
        (lambda: Auctions.of([1], reserve_unit="cpv"), "unknown unit 'cpv'"),
        (lambda: Auctions.of([1], unit="conversion"), "need each candidate's conversion_rate"),
        (lambda: Auctions.of([1, 2], bonus=[1]), "one entry for each candidate"),
        (lambda: Auctions.of([1], bonus=[np.nan]), "bonus must be finite"),
        (lambda: allocate(Auctions.of([1]), Policy(slots=1, bonus_weight=1)), "needs the bonus"),
        (lambda: Policy(slots=1, ranker="markov", pricing="vcg", bonus_weight=1), "whole pages"),
        (lambda: equilibrium_bids(WORKED, Policy(slots=2), USERS), "for bids per click"),
    ],
)
def test_mistakes_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
