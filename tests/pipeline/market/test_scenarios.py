"""Questions about the market itself, against sums by hand and against separate, plain code."""

import numpy as np
import polars as pl
import pytest

from pipeline.api import InputError, fit, study
from tests.pipeline.market.plain_scenarios import (
    bids_scaled,
    budgets_scaled,
    known_market,
    largest,
    launch_totals,
    lifts,
)
from tests.pipeline.market.shops import ALL, ONE_SLOT, TWO_AUCTIONS, assert_same, market_of, shop
from tests.pipeline.plain_pacing import CLICKS, SPEND

POINT = 0.01


@pytest.fixture(
    scope="module", params=[pytest.param(k, marks=pytest.mark.slow) for k in ("mixed", "budget")]
)
def known(request):
    """Under caps, a lift is off by the noise in a few campaigns' clicks, so the log is long."""
    return known_market(request.param, auctions=400_000)


@pytest.mark.parametrize(("count", "scale"), [(1, 0), (5, 0.7), (5, 1.3)])
def test_leaving_and_changes_of_bids_match_plain_code_on_launch_day(known, count, scale):
    truth, market = known
    keys, true = bids_scaled(truth, count, scale)
    assert max(map(abs, true)) > 0.7 * POINT
    assert lifts(market.what_if(**keys)) == pytest.approx(true, abs=0.7 * POINT)


def test_a_rise_of_budgets_matches_plain_code_once_settled(known):
    truth, market = known
    keys, true = budgets_scaled(truth, 1.2)
    assert true[0] > 1.5 * POINT
    assert lifts(market.what_if(**keys)) == pytest.approx(true, abs=1.5 * POINT)


def test_a_landscape_matches_plain_code(known):
    truth, market = known
    [number], [campaign] = largest(truth, 1)
    landscape = market.landscape(campaign_id=campaign, multipliers=[0, 0.7, 1, 1.5])
    true = np.array([launch_totals(truth, number, m)[:, number] for m in landscape["multiplier"]])
    for column, metric in (("spend", SPEND), ("clicks", CLICKS)):
        shape = landscape[column] / landscape[column][2]
        assert shape.to_list() == pytest.approx(true[:, metric] / true[2, metric], abs=0.05)
    logged = market.what_if(bid_scale=1).by("campaign_id").filter(campaign_id=campaign)
    totals = ("impressions", "clicks", "conversions")
    assert_same(landscape[2].select(*totals, revenue="spend"), logged.select(*totals, "revenue"))


def test_a_landscape_by_hand_with_a_quote_in_the_id():
    log = TWO_AUCTIONS.with_columns(advertiser_id=pl.col("ad_id") + "'s")
    market = fit(log, config=ONE_SLOT)
    landscape = market.landscape(advertiser_id="b's", multipliers=np.array([1, 1.6, 2.5]))
    assert landscape.select("impressions", "spend").rows() == [(0, 0), (1, 3), (2, 5)]
    with pytest.raises(InputError, match=r"no advertiser_id \"bb's\". Did you mean \"b's\""):
        market.landscape(advertiser_id="bb's")
    with pytest.raises(InputError, match="numbers from 0 up"):
        market.landscape(advertiser_id="b's", multipliers=[-1])


@pytest.mark.parametrize(
    ("keys", "revenue"),
    [
        ({"without": "ad_id = 'a'"}, 1),
        ({"without": "category = 'toys'"}, 1),
        ({"without": "NULL::BOOLEAN"}, 3),
        ({"bid_scale": 2}, 6),
        ({"bid_scale": "CASE WHEN category = 'toys' THEN 1.5 END"}, 4),
        ({"bid_scale": 2, "without": "bid = 2", "reserve_price": 1.5}, 3.5),
    ],
)
def test_scenarios_by_hand_leave_the_baseline_as_it_was(keys, revenue):
    frontier = fit(TWO_AUCTIONS, config=ONE_SLOT).what_if(**keys).frontier
    assert frontier.select("revenue", "pareto").rows() == [(3, True), (revenue, False)]


@pytest.mark.parametrize("kind", ["cascade", "everything"])
def test_leaving_equals_a_bid_of_nothing_and_a_scale_of_one_changes_nothing(kind):
    policies = [{"without": "category = 'toys'"}, {"bid_scale": "(category <> 'toys')::INT"}]
    answer = market_of(kind).what_if(policies=[*policies, {"bid_scale": 1}], bidders=ALL)
    rows = answer.frontier.partition_by("number")
    logged, gone, at_zero, same = (each.select("revenue", "clicks", "welfare") for each in rows)
    assert_same(gone, at_zero)
    assert_same(same, logged)
    assert answer.by("category").filter(category="toys", number=1)["clicks"].to_list() == [0] * 3


def test_settled_bidders_do_not_undo_a_scale_of_bids():
    frontier = market_of("position").what_if(bid_scale=2, reserve_price=0, bidders=ALL).frontier
    before = market_of("position").what_if(reserve_price=0, bidders=ALL).frontier
    ratios = frontier.filter(number=1)["revenue"] / before.filter(number=1)["revenue"]
    assert ratios.to_list() == pytest.approx([2] * 3, rel=0.02)


def test_a_scenario_is_never_recommended():
    log, config = shop("position")
    results = study(log, config=config | {"policies": [{"bid_scale": 1.5}]})
    assert results.frontier.filter(number=1)["revenue_lift"].min() > 0.3
    assert results.summary["recommendation"]["candidate"] is None


def test_a_scenario_that_matches_no_row_says_so():
    answer = fit(TWO_AUCTIONS).what_if(without="category = 'Toys'")
    assert {each.code: each.impact for each in answer.warnings}["scenario-idle"] == "high"
    assert "changes no row" in repr(answer)


def test_a_bid_in_an_expression_is_per_click_and_says_so_where_units_differ():
    log = TWO_AUCTIONS.with_columns(bid=10 * pl.col("bid"), quality=0.01)
    market = fit(log, config=ONE_SLOT | {"input": {"bid_unit": "thousand"}})
    answer = market.what_if(without="bid BETWEEN 2.9 AND 3.1")
    assert answer.frontier["revenue_lift"][1] == pytest.approx(-1 / 3)
    assert "the bid is per click" in repr(answer)
    assert "the bid is per click" not in repr(fit(TWO_AUCTIONS).what_if(without="bid = 3"))


def test_a_log_without_losers_cannot_say_who_would_take_a_leavers_place():
    log, _ = shop("position")
    market = fit(log.filter(pl.col("position") > 0))
    assert not market.what_if(without="bid > 1").frontier["supported"][1]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"budget_scale": 1.2}, "needs budgets"),
        ({"without": "bid"}, "should be a condition"),
        ({"bid_scale": "category"}, "should give a number"),
        ({"bid_scale": "bid - 2"}, "it gives -1"),
        ({"bid_scale": -1}, "bid_scale"),
        ({"without": "bid > avg(bid) OVER ()"}, "cannot be used"),
        ({"without": "ad_id IN (FROM 'ids.csv')"}, "cannot be used"),
        ({"without": "category ="}, "cannot be used"),
        ({"without": "category = 1"}, "cannot be used"),
    ],
)
def test_bad_scenarios_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        fit(TWO_AUCTIONS).what_if(**keys)
