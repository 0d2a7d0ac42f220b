"""Studies of markets in which software bids, against plain code that knows the truth."""

from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest

from estimators.decision.ranges import SOURCES
from pipeline.errors import InputError
from pipeline.report.charts.gallery import gallery
from pipeline.report.page import render_page
from pipeline.report.summary import study_summary
from pipeline.steps.order import ADAPTIVE_BIDS, FRONTIER, RECOMMENDATION, STRATEGIES
from tests.pipeline import plain_pacing
from tests.pipeline.marketplaces.markets import everything
from tests.pipeline.plain_autobidders import Autobidders
from tests.pipeline.studies import assert_same_numbers, run_up_to, save, studied

pytestmark = pytest.mark.slow

SQUASH = "[[policies]]\nexponent = 0.5\n"
LOOSE = "max_clicks_loss = 0.5\nmax_welfare_loss = 0.5\n"


on_shared_fits = partial(run_up_to, share_fits=True)
studied_on_shared_fits = partial(studied, share_fits=True)


@cache
def market_of(kind):
    market = Autobidders(kind, auctions=8000, days=2, campaign_count=40, keywords=30)
    return market, market.log()


def config(folder, table=None, keys="", policies=SQUASH, bidders='["fixed", "adaptive"]'):
    named = "" if table is None else f"campaigns = '{save(table, folder / 'campaigns.csv')}'\n"
    return f"[report]\npictures = false\n[study]\nbidders = {bidders}\n{named}{keys}\n{policies}"


def settled(frontier, number=1):
    return frontier.filter(bidders="adaptive", number=number).row(0, named=True)


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    (market, log), folder = market_of("mixed"), tmp_path_factory.mktemp("mixed")
    return studied_on_shared_fits(folder, log, config(folder, market.campaigns(), LOOSE))


@pytest.fixture(scope="module")
def unknown(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unknown")
    keys = config(folder, keys=LOOSE, bidders='["fixed", "equilibrium", "adaptive"]')
    return studied(folder, market_of("target")[1], keys)


@pytest.mark.parametrize("kind", ["target", "budget", "mixed"])
def test_with_the_table_settled_lifts_are_near_the_truth(tmp_path, kind):
    market, log = market_of(kind)
    policies = {1: {"exponent": 0.0}, 2: {"ranker": "anchored", "reserve_price": 1.0}}
    text = '[[policies]]\nexponent = 0.0\n[[policies]]\nranker = "anchored"\nreserve_price = 1.0'
    study = on_shared_fits(
        ADAPTIVE_BIDS, tmp_path, log, config(tmp_path, market.campaigns(), "", text)
    )
    found = study[ADAPTIVE_BIDS]
    for number, keys in policies.items():
        truth, row = market.settled_lifts(**keys), settled(found.table, number)
        for metric in ("revenue", "clicks"):
            assert row[f"{metric}_lift"] == pytest.approx(truth[metric], abs=0.03)
    assert abs(found.drift) < 0.01


@pytest.mark.parametrize("strategy", ["target_cpa", "target_roas", "budget", "fixed"])
def test_under_any_strategy_the_logged_rule_stays_put(tmp_path, strategy):
    keys = f"strategies = {{ {strategy} = 1 }}\nadaptive_auctions = 300"
    log = market_of("manual")[1]
    study = on_shared_fits(ADAPTIVE_BIDS, tmp_path, log, config(tmp_path, keys=keys))
    keep, share = study[ADAPTIVE_BIDS].bids[0]
    assert keep == pytest.approx(1)
    assert not share.any()
    moved = np.abs(study[ADAPTIVE_BIDS].bids[1][0] - 1)
    assert (np.median(moved) > 0.01) == (strategy != "fixed")


@pytest.mark.parametrize("rule", ["slots = 2", 'pricing = "first_price"', 'pricing = "vcg"'])
def test_budgets_are_spent_whether_prices_rise_or_fall(tmp_path, rule):
    log = market_of("manual")[1]
    keys = config(tmp_path, keys="strategies = { budget = 1 }", policies=f"[[policies]]\n{rule}")
    table = on_shared_fits(FRONTIER, tmp_path, log, keys)[FRONTIER].table
    assert abs(table.filter(bidders="fixed")["revenue_lift"][1]) > 0.04
    assert settled(table)["revenue_lift"] == pytest.approx(0, abs=0.015)


@pytest.mark.parametrize(
    ("strategy", "kept"), [("budget", "spend"), ("target_cpa", "cost_per_conversion")]
)
def test_limits_hold_across_placements_and_bid_units(tmp_path, strategy, kept):
    keys = f"strategies = {{ {strategy} = 1 }}\n{LOOSE}"
    policy = "[[policies]]\nslots = 1\nplacements = ['app']"
    log = everything(ads=36, campaigns=12).log()
    found = studied_on_shared_fits(tmp_path, log, config(tmp_path, keys=keys, policies=policy))
    assert found.adaptive.bids[0][0] == pytest.approx(1)
    launch, later = (found.impact.campaigns.filter(bidders=b) for b in ("fixed", "adaptive"))
    assert launch[f"{kept}_lift"].abs().median() > 0.02
    assert later[f"{kept}_lift"].abs().median() < 0.005


def test_software_meets_its_limits_under_a_rule_that_chooses_whole_pages(tmp_path):
    policy = '[clicks]\nmodel = "cascade"\n[[policies]]\nranker = "markov"'
    keys = config(tmp_path, keys="strategies = { budget = 1 }", policies=policy)
    log = market_of("manual")[1].filter(pl.col("auction_id") < 2500)
    table = run_up_to(FRONTIER, tmp_path, log, keys)[FRONTIER].table
    assert table.filter(bidders="fixed")["revenue_lift"][1] < -0.1
    assert settled(table)["revenue_lift"] == pytest.approx(0, abs=0.015)


def test_advertisers_budgets_are_paced_across_keywords(tmp_path):
    log = market_of("manual")[1].with_columns(advertiser_id="campaign_id").drop("campaign_id")
    spend = log.group_by("advertiser_id").agg(budget=(pl.col("price") * pl.col("clicked")).sum())
    daily = spend.with_columns(pl.col("budget") / 2 * 0.3)
    keys = f"budgets = '{save(daily, tmp_path / 'budgets.csv')}'\nstrategies = {{ manual = 1 }}"
    study = on_shared_fits(FRONTIER, tmp_path, log, config(tmp_path, keys=keys))
    table, most = study[FRONTIER].table, 2 * daily["budget"].sum()
    assert table.filter(bidders="adaptive")["revenue"].to_list() == pytest.approx([most] * 2, 0.03)
    capped, paced = table.filter(number=0)["clicks"]
    assert paced > 1.2 * capped
    assert study[ADAPTIVE_BIDS].paths.filter(number=1)["revenue_lift"].abs().max() < 0.05
    assert any("well over their budgets" in text for text in study[STRATEGIES].warnings)


def test_with_no_table_the_range_holds_a_truth_that_the_estimate_misses(unknown):
    truth = market_of("target")[0].settled_lifts(exponent=0.5)["revenue"]
    row, worlds = settled(unknown.frontier.table), unknown.ranges.worlds.filter(number=1)
    assert row["revenue_lift_min"] < truth < row["revenue_lift_low"] - 0.05
    assert worlds["world"].to_list() == ["manual", "target_cpa", "budget"]
    assert worlds["revenue_lift"].to_list() == pytest.approx(
        [row["revenue_lift"], truth, 0], abs=0.015
    )


def test_the_headline_gives_the_range_and_what_would_narrow_it(unknown):
    lifts, text = unknown.recommendation.candidate.long_run, unknown.recommendation.text
    ends = (
        f"{end:+z.1%}".replace("-", "−") for end in (lifts.revenue_lift_min, lifts.revenue_lift_max)
    )
    assert "from {} to {}".format(*ends) in text
    assert "by hand. To narrow that, give study.campaigns or study.strategies." in text
    assert any("hint of autobidding" in warning for warning in unknown.warnings)
    assert "If software bids to a target" in render_page(unknown, gallery(unknown))


def test_every_long_run_row_has_a_range_that_its_widths_add_up_to(unknown):
    table, ranges = unknown.frontier.table, unknown.ranges.table
    for metric in unknown.metrics:
        ends = [f"{metric}_lift{end}" for end in ("_min", "_low", "", "_high", "_max")]
        assert (np.diff(table.filter(pl.col("bidders") != "fixed")[ends].to_numpy()) >= 0).all()
        assert table.filter(bidders="fixed")[ends[0]].is_null().all()
    width = (ranges["lift_max"] - ranges["lift_min"]).to_numpy()
    assert ranges[SOURCES].sum_horizontal().to_numpy() == pytest.approx(width)
    assert not width[ranges["number"].to_numpy() == 0].any()
    widths = study_summary(unknown)["recommendation"]["candidate"].range_widths["revenue"]
    assert max(widths, key=widths.get) == "unknown_strategies"
    assert table.filter(bidders="equilibrium")["note"].str.contains("maximises its profit").all()


def test_a_policy_that_breaks_a_limit_in_any_world_is_not_recommended(tmp_path, unknown):
    by_hand, to_target, _ = unknown.ranges.worlds.filter(number=1)["clicks_lift"]
    assert to_target < by_hand - 0.01
    keys = f"max_clicks_loss = {-to_target - 0.001}\nmax_welfare_loss = 0.5\n"
    log = market_of("target")[1]
    answer = studied_on_shared_fits(
        tmp_path / "any", log, config(tmp_path, keys=keys)
    ).recommendation
    assert (answer.change, answer.candidate.number) == (False, 1)
    assert "if software bids to a target. To rule that out" in answer.text
    keys += "strategies = { manual = 1 }"
    assert studied_on_shared_fits(
        tmp_path / "manual", log, config(tmp_path, keys=keys)
    ).recommendation.change


def test_a_split_of_traffic_shows_a_gain_that_budgets_do_not_allow(tmp_path):
    market, log = market_of("budget")
    anchored = {"ranker": "anchored", "reserve_price": 1.0}
    policy = '[[policies]]\nranker = "anchored"\nreserve_price = 1.0'
    keys = config(tmp_path, market.campaigns(), LOOSE, policy)
    [test] = on_shared_fits(RECOMMENDATION, tmp_path, log, keys)[RECOMMENDATION].split_tests

    arms = market.exchange(), market.exchange(**anchored)
    both = SimpleNamespace(serve=lambda bids: sum(arm.serve(bids) for arm in arms) / 2)
    shared, _ = plain_pacing.settle(both, market.goals, market.multipliers)
    control, treatment = (arm.serve(shared)[plain_pacing.SPEND].sum() for arm in arms)
    shown, launched = treatment / control - 1, market.settled_lifts(**anchored)["revenue"]
    assert shown > launched + 0.05
    assert test.traffic_split["revenue"] == pytest.approx(shown, abs=0.015)
    assert test.budget_split["revenue"] == pytest.approx(launched, abs=0.015)


def test_where_strategies_are_unknown_each_world_has_its_test(unknown):
    to_target, on_budget = unknown.recommendation.split_tests
    assert (to_target.world, on_budget.world) == ("target_cpa", "budget")
    assert on_budget.budget_split["revenue"] == pytest.approx(0, abs=0.005)
    assert on_budget.experiment is None
    assert unknown.recommendation.candidate.experiment.design == "traffic_split"


def test_where_limits_are_known_to_bind_the_test_is_a_budget_split(mixed):
    [test] = mixed.recommendation.split_tests
    assert test.traffic_split["revenue"] > test.budget_split["revenue"] + 0.01
    assert mixed.recommendation.candidate.experiment == test.experiment
    assert test.experiment.design == "budget_split"
    assert "Run a budget-split test" in render_page(mixed, gallery(mixed))


def test_the_campaigns_table_says_what_holds_each_one(mixed):
    market, _ = market_of("mixed")
    rows = mixed.impact.campaigns.filter(bidders="adaptive")
    rows = rows.join(market.campaigns(), "campaign_id", suffix="_given")
    assert rows["strategy"].equals(rows["strategy_given"])
    assert set(rows["strategy_source"]) == {"table"}
    busy = rows.filter(pl.col("clicks") > 30)
    assert {"budget", "target"} <= set(busy["binds"])
    paced = busy.filter(binds="budget", binds_logged="budget")
    assert paced["spend_lift"].abs().max() < 0.05
    on_target = busy.filter(binds="target", binds_logged="target", strategy="target_cpa")
    assert on_target["cost_per_conversion_lift"].abs().max() < 0.05
    assert set(rows.filter(strategy="fixed")["multiplier"]) == {1.0}


def test_welfare_takes_its_values_from_the_strategies(tmp_path, mixed):
    market, log = market_of("target")
    table = on_shared_fits(
        FRONTIER, tmp_path, log, config(tmp_path, market.campaigns().drop("target"))
    )
    logged = table[FRONTIER].table.row(0, named=True)
    assert logged["welfare"] == pytest.approx(logged["revenue"])
    most = market_of("mixed")[1].group_by("keyword", "ad_id").agg(pl.mean("max_bid"))
    ads = mixed.ads().filter(value_source="max_bid").join(most, ["keyword", "ad_id"])
    assert len(ads) > 10
    assert ads["value"].to_numpy() == pytest.approx(ads["max_bid"].to_numpy())
    assert "not capped by budgets" in study_summary(mixed)["strategies"]["welfare"]


def test_campaigns_that_the_table_leaves_out_are_counted_by_spend(tmp_path):
    market, log = market_of("target")
    table = market.campaigns()
    fit = on_shared_fits(STRATEGIES, tmp_path, log, config(tmp_path, table[10:]))[STRATEGIES]
    paid = log.select("campaign_id", paid=pl.col("price") * pl.col("clicked"))
    share = paid.join(table[:10], "campaign_id")["paid"].sum() / paid["paid"].sum()
    assert fit.spend_by_source["assumed"] == pytest.approx(share, abs=0.02)
    assert "leaves out: 10." in fit.warnings[0]
    assert fit.worlds == ["manual", "target_cpa", "budget"]


def test_shares_of_spend_are_drawn_twice_and_give_the_same_numbers_in_any_order(tmp_path):
    shares = {"budget": 0.3, "manual": 0.2, "target_cpa": 0.5}
    listed = ", ".join(f"{name} = {share}" for name, share in shares.items())
    keys = config(tmp_path, keys=f"strategies = {{ {listed} }}\nadaptive_auctions = 300")
    log = market_of("manual")[1].filter(pl.col("auction_id") < 4000)
    one = studied(tmp_path / "one", log, keys)
    shuffled = log.sample(fraction=1, shuffle=True, seed=0)
    assert_same_numbers(one, studied(tmp_path / "other", shuffled, keys, shard_rows=9000))
    assert one.strategies.spend_by_strategy == pytest.approx(shares, abs=0.02)
    assert one.strategies.worlds == ["given", "redrawn"]


OWN = """
from replay import Strategy

def choose(curves):
    return curves.largest(curves.value / 2 - curves.cost)

thrifty = Strategy(
    "any",
    choose,
    counts=lambda auctions, ctr: auctions.conversions,
    price=lambda target: target,
    inverse=lambda spend, count: 2 * spend / count,
)
broken = lambda curves: curves.nothing
"""


def test_a_strategy_of_ones_own_has_its_inverse_and_its_errors(tmp_path):
    def study(name):
        own = f"[strategies]\nmine = '{save(OWN, tmp_path / 'own.py')}:{name}'\n"
        own += "[[policies]]\nreserve_price = 0.5"
        keys = config(tmp_path, keys="strategies = { mine = 1 }", policies=own)
        return on_shared_fits(ADAPTIVE_BIDS, tmp_path / name, market_of("target")[1], keys)

    found = study("thrifty")[ADAPTIVE_BIDS]
    assert found.bids[0][0] == pytest.approx(1)
    assert (found.table["welfare"] / found.table["revenue"]).to_list() == pytest.approx(
        [2, 2], 0.01
    )
    with pytest.raises(InputError, match=r"strategy mine failed: AttributeError"):
        study("broken")


@pytest.mark.parametrize(
    ("shares", "message"),
    [("manual = 0.5", "add up to 0.5"), ("target_cap = 1", "unknown strategy 'target_cap'")],
)
def test_bad_shares_are_refused(tmp_path, shares, message):
    with pytest.raises(ValueError, match=message):
        studied(tmp_path, "", config(tmp_path, keys=f"strategies = {{ {shares} }}"))
