"""Strategies and pacing, against worked cases, identities and a convex programme."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize

from replay import Auctions, Policy, Strategy, Users, allocate
from replay.bidding.dynamics import SharedBudgets, Submarket, settle
from replay.strategies.registry import STRATEGIES

MANUAL, TARGET, BUDGET, FIXED = map(STRATEGIES.get, ("manual", "target_cpa", "budget", "fixed"))


def settled(auctions, users, policy, bidder, strategies, budgets=None, accounts=None):
    """Each bidder's multiplier, spend and value won, where it follows `strategies[bidder]`."""
    count = len(strategies)
    follows = {one: np.array([its is one for its in strategies]) for one in strategies}
    accounts = np.arange(count) if accounts is None else np.array(accounts)
    limits = [] if budgets is None else [SharedBudgets(accounts, np.array(budgets, float))]
    everyone = np.ones(count, bool)
    segments = [Submarket(auctions, users, policy, bidder)]
    bids = settle(segments, everyone, is_campaign=everyone, strategies=follows, budgets=limits).bids
    placed = bids.placed(auctions, policy, bidder)
    page = allocate(placed, policy, users)
    won = page.clicks(placed, users) * auctions.value
    return bids.keep, np.bincount(bidder, page.spend(placed, users)), np.bincount(bidder, won)


@pytest.mark.parametrize("bid", [0.1, 0.9, 1.7, 2.9])
@pytest.mark.parametrize(
    ("strategy", "budget", "wins", "spend"),
    [(MANUAL, np.inf, 1, 0.2), (TARGET, np.inf, 2, 1.7), (BUDGET, 2, 2, 1.7), (BUDGET, 9, 3, 3.7)],
)
def test_the_worked_case(bid, strategy, budget, wins, spend):
    auctions = Auctions.of([bid, 0.2, bid, 1.5, bid, 2], sizes=[2] * 3, value=[1] * 6)
    auctions = replace(auctions, max_bid=np.full(6, 3.0))
    users, bidder = Users.position(np.ones(6), [1]), np.array([0, 1] * 3)
    _, spent, won = settled(
        auctions, users, Policy(slots=1), bidder, [strategy, FIXED], [budget, np.inf]
    )
    assert (won[0], spent[0]) == pytest.approx((wins, spend))


def crowd(seed, count=3000, campaigns=8, size=5):
    """Campaigns whose values vary between auctions, and who start by bidding half of them."""
    rng = np.random.default_rng(seed)
    bidder = rng.integers(0, campaigns, count * size)
    value = rng.lognormal(0, 0.3, campaigns)[bidder] * rng.lognormal(0, 0.4, len(bidder))
    ctr = rng.beta(3, 25, len(bidder))
    auctions = Auctions.of(value / 2, ctr, sizes=[size] * count, value=value)
    return auctions, Users.position(ctr, [1, 0.6, 0.3]), bidder


RULES = {
    "gsp": Policy(slots=3),
    "by bid": Policy(slots=3, exponent=0),
    "anchored": Policy(slots=3, ranker="anchored", reserve_price=0.2),
    "vcg": Policy(slots=2, pricing="vcg"),
    "first price": Policy(slots=3, pricing="first_price"),
}


@pytest.mark.parametrize("rule", RULES)
def test_where_all_budgets_bind_revenue_is_their_sum(rule):
    budgets = np.linspace(25, 50, 8)
    auctions, users, bidder = crowd(0)
    _, spend, _ = settled(auctions, users, RULES[rule], bidder, [BUDGET] * 8, budgets)
    assert spend == pytest.approx(budgets, rel=0.01)


@pytest.mark.parametrize("rule", RULES)
def test_where_all_targets_bind_revenue_is_the_target_times_the_conversions(rule):
    auctions, users, bidder = crowd(1)
    multiplier, spend, won = settled(auctions, users, RULES[rule], bidder, [TARGET] * 8)
    # With two slots, one campaign is still within its target at the highest bid that it may make.
    binds = multiplier < 4.99
    assert binds.sum() == 8 - (rule == "vcg")
    assert spend[binds] == pytest.approx(won[binds], rel=0.01)
    if rule == "first price":
        assert multiplier == pytest.approx(2, rel=0.001)


@pytest.mark.parametrize("seed", range(3))
def test_first_price_pacing_solves_the_eisenberg_gale_programme(seed):
    rng, count = np.random.default_rng(seed), 4000
    value, budgets = rng.lognormal(0, 0.5, (count, 5)), np.array([200, 400, 800, 1200, 5000.0])

    def dual(log_multiplier):
        bids = value * np.exp(log_multiplier)
        spend = np.bincount(bids.argmax(1), bids.max(1), 5)
        return bids.max(1).sum() - budgets @ log_multiplier, spend - budgets

    best = np.exp(minimize(dual, np.zeros(5), jac=True, bounds=[(-9, 0)] * 5).x)
    assert best.min() < 0.9 < best.max() == 1
    auctions = Auctions.of(value.ravel() / 2, sizes=[5] * count)
    auctions = replace(auctions, max_bid=value.ravel())
    users, bidder = Users.position(np.ones(5 * count), [1]), np.tile(np.arange(5), count)
    policy = Policy(slots=1, pricing="first_price")
    multiplier, _, _ = settled(auctions, users, policy, bidder, [BUDGET] * 5, budgets)
    assert multiplier / 2 == pytest.approx(best, rel=0.01)


def test_a_budget_caps_any_strategy_and_may_be_shared():
    auctions, users, bidder = crowd(2)
    strategies, policy = [MANUAL, TARGET, FIXED, BUDGET] * 2, RULES["gsp"]
    accounts, budgets = [0, 1, 2, 3, 4, 4, 5, 5], [10, 10, 5, 10, 30, 1e9]
    multiplier, spend, _ = settled(auctions, users, policy, bidder, strategies, budgets, accounts)
    assert np.bincount(accounts, spend)[:5] == pytest.approx(budgets[:5], rel=0.03)
    assert multiplier[6:].tolist() == pytest.approx([1, 5], rel=0.001)


def test_no_bid_exceeds_its_max_bid():
    auctions, users, bidder = crowd(3)
    capped = replace(auctions, max_bid=auctions.bid * 1.2)
    multiplier, spend, won = settled(capped, users, RULES["gsp"], bidder, [TARGET] * 8)
    assert multiplier == pytest.approx(1.2, rel=0.001)
    assert (spend < 0.7 * won).all()


def test_a_strategy_of_ones_own_is_followed_and_checked():
    auctions, users, bidder = crowd(4)
    thrifty = Strategy("thrifty", lambda curves: curves.largest(curves.value / 2 - curves.cost))
    _, spend, won = settled(auctions, users, RULES["gsp"], bidder, [thrifty] * 8)
    assert spend == pytest.approx(won / 2, rel=0.01)
    with pytest.raises(ValueError, match="broken must give one multiplier"):
        settled(auctions, users, RULES["gsp"], bidder, [Strategy("broken", lambda _: 1.0)] * 8)
