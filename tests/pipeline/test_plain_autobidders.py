"""The plain autobidders are the truth for a benchmark, so they are held to known results."""

from dataclasses import replace
from functools import cache

import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose

from tests.pipeline.plain_auction import Rule, expected, run
from tests.pipeline.plain_autobidders import EFFECTS, LOGGED_RULE, POLICIES, Autobidders
from tests.pipeline.plain_marketplace import Marketplace
from tests.pipeline.plain_pacing import (
    CLICKS,
    CONVERSIONS,
    MANUAL_GRID,
    SPEND,
    Auctions,
    Exchange,
    Goals,
    serve_with_caps,
    settle,
)

market = cache(Autobidders)


def goals(count, **given):
    none = np.full(count, np.inf)
    usual = Goals(none, none, none, np.ones(count), np.zeros(count, bool), np.ones(count))
    return replace(usual, **{name: np.array(values) for name, values in given.items()})


def against_fixed_rivals(rivals):
    """One slot and certain clicks. Campaign 0 has a base bid of 1, and each click converts."""
    ones = np.ones((len(rivals), 2))
    bids = np.column_stack([np.ones(len(rivals)), rivals])
    auctions = Auctions((ones * [0, 1]).astype(int), bids, ones, ones, ones, ones)
    return Exchange(auctions, Rule(slots=1, reserve_price=0), [1.0])


def small_market():
    """A plain marketplace, and its traffic as the exchange takes it."""
    plain = Marketplace(auctions=300, ads=40, campaigns=40)
    campaign, given = plain.traffic.campaign, plain.traffic.candidates
    return plain, Auctions(
        campaign, given.bid, given.quality, given.ctr, given.rate, given.conversion_value
    )


@pytest.mark.parametrize("keys", [*POLICIES.values(), {"pricing": "first_price"}])
def test_the_exchange_agrees_with_the_plain_auction(keys):
    plain, auctions = small_market()
    traffic, rule = plain.traffic, replace(LOGGED_RULE, **keys)
    given = traffic.candidates
    bidding = replace(given, bid=given.bid * plain.multipliers[traffic.campaign])
    pages = run(bidding, rule)
    metrics, owner = expected(bidding, pages, EFFECTS), pages.of_winners(traffic.campaign).ravel()
    by_campaign = [
        np.bincount(owner, metrics[name].ravel(), 40)
        for name in ("revenue", "clicks", "conversions", "sales")
    ]
    assert_allclose(Exchange(auctions, rule, EFFECTS).serve(plain.multipliers), by_campaign)


@pytest.mark.parametrize("keys", POLICIES.values())
def test_profit_curves_are_what_another_bid_would_earn(keys):
    plain, auctions = small_market()
    traffic, rule = plain.traffic, replace(LOGGED_RULE, **keys)
    curves = Exchange(auctions, rule, EFFECTS).profits(plain.multipliers, np.ones(40, bool))
    for campaign in traffic.campaign[0]:
        tried = MANUAL_GRID[::40]
        earned = plain.profits({"web": rule}, traffic, plain.multipliers, campaign, tried)
        assert_allclose(curves[campaign, ::40], earned, atol=1e-12)


def test_a_manual_bidder_wins_only_the_click_that_is_worth_its_price():
    exchange = against_fixed_rivals([0.2, 1.5, 2])
    _, totals = settle(exchange, goals(2, manual=[True, False]), np.array([0.1, 1]))
    assert_allclose(totals[[SPEND, CLICKS], 0], [0.2, 1])


@pytest.mark.parametrize(
    ("limit", "highest_price"),
    [({"cost_per_conversion": [1, np.inf]}, 2), ({"budget": [150, np.inf]}, 1)],
)
def test_software_buys_the_cheapest_clicks_up_to_its_limit(limit, highest_price):
    """Prices are spread evenly from 0 to 3, with 300 clicks for each unit of price."""
    exchange = against_fixed_rivals((np.arange(900) + 0.5) / 300)
    multipliers, _ = settle(exchange, goals(2, ceiling=[3.0, 1], **limit), np.array([0.1, 1]))
    assert multipliers[0] == pytest.approx(highest_price, abs=0.01)


def test_a_hard_cap_stops_a_campaign_until_the_next_day():
    exchange = against_fixed_rivals([0.5] * 10)
    totals = serve_with_caps(exchange, np.ones(2), np.array([1.0, np.inf]), days=2)
    assert_allclose(totals[CLICKS], [4, 6])


@pytest.mark.parametrize("keys", [{}, POLICIES["rank by bid"]])
def test_where_all_budgets_bind_revenue_is_their_sum(keys):
    budgeted = market("budget")
    budget = budgeted.exchange().serve(np.full(150, 0.5))[SPEND]
    unlimited = goals(150, budget=budget, ceiling=np.where(budget > 0, 100.0, 0))
    _, totals = settle(budgeted.exchange(**keys), unlimited, np.ones(150))
    assert totals[SPEND].sum() == pytest.approx(budget.sum(), rel=0.01)


def test_under_first_price_a_target_bidder_bids_its_target_times_the_rate():
    fresh = market("budget").fresh
    exchange = Exchange(
        replace(fresh, base_bid=20 * fresh.rate * (fresh.base_bid > 0)),
        replace(LOGGED_RULE, pricing="first_price"),
        EFFECTS,
    )
    targets = goals(150, cost_per_conversion=np.full(150, 20.0), ceiling=np.full(150, 10.0))
    multipliers, totals = settle(exchange, targets, np.full(150, 0.5))
    assert_allclose(multipliers[totals[CLICKS] > 1], 1, rtol=1e-3)
    assert totals[SPEND].sum() == pytest.approx(20 * totals[CONVERSIONS].sum(), rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["manual", "target", "budget", "mixed"])
def test_two_starts_settle_alike_and_within_their_limits(kind):
    settled, keys = market(kind), POLICIES["squashing"]
    multipliers, totals = settled.settle(**keys)
    _, from_elsewhere = settled.settle(np.random.default_rng(0).uniform(0.2, 1, 150), **keys)
    assert_allclose(from_elsewhere.sum(axis=1), totals.sum(axis=1), rtol=0.005)

    excess = totals[SPEND] - settled.goals.allowed_spend(totals)
    held_back = (multipliers < settled.goals.ceiling) & ~settled.goals.manual
    misses = np.where(held_back, np.abs(excess), np.maximum(excess, 0))
    assert misses.sum() < 0.005 * totals[SPEND].sum()


def test_the_log_spends_the_budgets_of_the_table():
    budgeted = market("budget")
    paced = (
        budgeted.log()
        .group_by("campaign_id")
        .agg(
            spend=(pl.col("price") * pl.col("clicked")).sum(),
            multiplier=(pl.col("bid") / pl.col("max_bid")).mean(),
        )
        .join(budgeted.campaigns(), on="campaign_id")
        .filter(pl.col("multiplier") < 0.999)
    )
    assert 0.5 < len(paced) / 150 < 0.9
    # The log has only about a thousand clicks, so its spend varies by a few percent.
    assert paced["spend"].sum() == pytest.approx(budgeted.days * paced["budget"].sum(), rel=0.1)
    assert "max_bid" not in replace(budgeted, max_bid=False).log().columns


def test_a_controller_stops_bidding_when_the_day_is_paid_for():
    paced = market("controller")
    cost = (pl.col("price") * pl.col("clicked")).fill_null(0)
    day = "campaign_id", pl.col("timestamp").dt.date()
    log = paced.log().with_columns(spent=cost.cum_sum().over(day), cost=cost)
    log = log.join(paced.campaigns(), on="campaign_id")
    assert (log["spent"] > log["budget"]).any()
    assert (log["spent"] - log["cost"] < log["budget"]).all()
