"""Adaptive bidders and sensitivity, on simulated logs."""

from dataclasses import replace
from functools import partial

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from estimators.distributions import Beta
from pipeline.config import Settings
from pipeline.config.responses import EQUILIBRIUM, FIXED
from pipeline.evaluation.settling.sample import SettlingSample, sample_sizes
from pipeline.evaluation.settling.shortlist import shortlist
from pipeline.logs.assembly.hashing import auction_hashes
from pipeline.simulation.bidders import with_standing_bids
from pipeline.simulation.design import draw_ads
from pipeline.steps.order import (
    ADAPTIVE_BIDS,
    CATALOGUE,
    FRONTIER,
    RANGES,
    REPLAYS,
    SENSITIVITY,
    VALUE_BOUNDS,
)
from replay import Policy
from tests.pipeline import known_values
from tests.pipeline.known_values import config_of, study_to
from tests.pipeline.studies import run_up_to, simulate
from tests.replay.plain_market import Rule

EFFECTS = """
[auction]
rounding = "none"
[clicks]
position_effects = [1.0, 0.7, 0.49, 0.343]
"""
FIRST_PRICE = {"first price": Rule(pricing="first_price")}
on_shared_fits = partial(run_up_to, share_fits=True)


@pytest.fixture(scope="module")
def log():
    return simulate(bidders="best_response", days=1)[0].drop("clicked")


@pytest.mark.slow
@pytest.mark.parametrize("users", ["position", "cascade"])
def test_values_and_settled_lifts_are_near_the_truth(tmp_path, users):
    # Value errors are mostly the click model's. High click rates give it nearly the benchmark's
    # number of clicks from a fifth of the auctions.
    market = {"keywords": 3, "ads_per_keyword": (6, 6), "relevance": Beta(8, 14), "traffic_skew": 0}
    errors = known_values.standing_errors(tmp_path, users=users, auctions=20_000, days=1, **market)
    assert errors["method"] == "marginal_cost"
    assert errors["error"] <= 0.04
    for name in known_values.POLICIES:
        assert abs(errors[f"{name} adaptive"]) <= 0.05


def test_the_simulated_bidders_best_respond():
    plain = known_values.PlainMarket(keywords=3, auctions=3000, days=1)
    market = replace(plain.market, bidders="best_response")
    ads = with_standing_bids(market, draw_ads(market)).partition_by("keyword")
    earned = best = 0.0
    for keyword, its in zip(plain.keywords, ads, strict=True):
        bids = its["bid"].to_numpy()
        clicks, cost = keyword.outcome(Rule(), bids)
        earned += clicks @ keyword.value - cost.sum()
        for ad, value in enumerate(keyword.value):
            best += keyword.profits(Rule(), bids, ad, np.linspace(0.01, value, 300)).max()
    assert earned == pytest.approx(best, rel=0.002)


def test_the_path_runs_from_launch_day_to_the_settled_lift(tmp_path, log):
    config = config_of(
        {"anchoring": known_values.POLICIES["anchoring"]}, "adaptive_auctions = 9000"
    )
    study = on_shared_fits(ADAPTIVE_BIDS, tmp_path, log, EFFECTS + config)
    path = study[ADAPTIVE_BIDS].paths.filter(number=1)
    for name in ("revenue_lift", "clicks_lift", "welfare_lift"):
        ends = [study[step].table[name][1] for step in (REPLAYS, ADAPTIVE_BIDS)]
        assert path[name][[0, -1]].to_list() == pytest.approx(ends)
    assert study[ADAPTIVE_BIDS].table["regret"].max() < 0.005
    assert not study[ADAPTIVE_BIDS].warnings


def test_the_more_never_react_the_nearer_the_lift_is_to_launch_day(tmp_path, log):
    lifts = []
    for share in (0.0, 0.5, 1.0):
        config = EFFECTS + config_of(FIRST_PRICE, f"never_react = {share}")
        study = on_shared_fits(ADAPTIVE_BIDS, tmp_path / str(share), log, config)
        lifts.append(study[ADAPTIVE_BIDS].table["revenue_lift"][1])
        ads = study[CATALOGUE].table.with_columns(
            reacts=SettlingSample.of(study.decision.evaluator).reacts
        )
        assert ads.n_unique(["advertiser_id", "reacts"]) == ads["advertiser_id"].n_unique()
    assert lifts[0] < lifts[1] < lifts[2]
    assert lifts[2] == pytest.approx(study[REPLAYS].table["revenue_lift"][1])


def test_cycles_and_thin_markets_are_reported(tmp_path):
    rows = "".join(f"{n},a,10\n{n},b,9\n{n},c,2\n" for n in range(20))
    config = "[auction]\nslots = 2\n[clicks]\nposition_effects = [1.0, 0.7]\n" + config_of(
        FIRST_PRICE
    )
    found = study_to(ADAPTIVE_BIDS, tmp_path, "auction_id,ad_id,bid\n" + rows, config)[
        ADAPTIVE_BIDS
    ]
    assert found.table["cycling_keywords"].to_list() == [0, 1]
    assert "do not settle: 1" in found.warnings[0]
    assert "fewer than 100 auctions" in found.warnings[1]


def test_a_policy_named_singly_is_run_however_poor_and_a_grid_gives_its_best(tmp_path, log):
    config = """
        [study]
        adaptive_policies = 2
        max_clicks_loss = 1.0
        max_welfare_loss = 1.0
        [[policies]]
        reserve_price = [0.15, 0.2, 0.6, 0.8, 40.0]
        [[policies]]
        reserve_price = 50.0
    """
    study = on_shared_fits(ADAPTIVE_BIDS, tmp_path, log, EFFECTS + config)
    found, selections = study[ADAPTIVE_BIDS], map(study.decision.selection, (FIXED, EQUILIBRIUM))
    best = [lifts.sort("revenue_lift")["number"][-1] for lifts in selections]
    assert set(found.table["number"]) == {0, *best, 6}
    assert "3 of the 6 policies" in found.warnings[0]


def test_a_grid_that_is_all_beyond_the_limits_still_gets_its_best_run(tmp_path, log):
    config = "[study]\nadaptive_policies = 1\n[[policies]]\nreserve_price = [1.5, 30.0, 40.0]"
    assert on_shared_fits(ADAPTIVE_BIDS, tmp_path, log, EFFECTS + config)[ADAPTIVE_BIDS].table[
        "number"
    ].to_list() == [0, 1]


@pytest.mark.slow
def test_every_kind_of_ranker_gets_standing_bids(tmp_path):
    config = """
        [clicks]
        model = "cascade"
        [[policies]]
        ranker = ["click_efficiency", "virtual_value", "markov"]
    """
    study = study_to(FRONTIER, tmp_path, simulate(users="cascade", days=1)[0], config)
    table = study[FRONTIER].table
    assert table.filter(bidders="adaptive")["regret"].is_null().to_list() == [False] * 3 + [True]
    assert study[ADAPTIVE_BIDS].table["regret"].max() < 0.02
    truthful, adapted = table.filter(pl.col("bidders") != "fixed", ranker="markov")["revenue"]
    assert adapted == pytest.approx(truthful)


def test_samples_shrink_with_traffic_and_with_memory():
    traffic = np.array([40_000, 10_000, 400, 50])
    assert sample_sizes(traffic, 2000, 6).tolist() == [2000, 1000, 300, 50]
    many = sample_sizes(np.tile(traffic, 1000), 2000, 6)
    assert 2_500_000 < many.sum() * 6 <= 3_000_000
    assert many[0] == pytest.approx(2 * many[1])


def test_a_sample_stands_for_the_whole_log_and_moves_the_ads_that_it_missed(tmp_path, log):
    rare = log.sort(auction_hashes(log["auction_id"])).tail(1)
    rare = rare.with_columns(ad_id=pl.lit("rare"), bid=0.11, position=0, price=None)
    config = EFFECTS + config_of(FIRST_PRICE, "adaptive_auctions = 100")
    study = study_to(
        ADAPTIVE_BIDS, tmp_path, pl.concat([log, rare], how="vertical_relaxed"), config
    )
    markets, ad = (
        SettlingSample.of(study.decision.evaluator),
        study[CATALOGUE].table.filter(ad_id="rare")["ad"][0],
    )
    weights = sum(chunk.auctions().weight.sum() for chunk in markets.chunks)
    assert weights == pytest.approx(3000, rel=0.15)
    assert markets.seen[ad] == 0
    keep, share = study[ADAPTIVE_BIDS].bids[1][:, ad]
    assert keep < 0.5 < keep + share < 1


@pytest.mark.slow
def test_sensitivity_is_the_study_at_the_low_and_the_high_values(tmp_path, log):
    config = EFFECTS + config_of({"reserve": Rule(reserve_price=1.0), **FIRST_PRICE}, "")
    study = on_shared_fits(SENSITIVITY, tmp_path, log, config)
    table, rows = study[SENSITIVITY].table, study[CATALOGUE].sample
    assert table["values"].to_list() == ["low", "estimate", "high"] * 2 * 3
    assert (
        table.n_unique(["number", "bidders"])
        == table.select(pl.struct("number", "bidders").rle()).height
    )
    for name, bound in (("low", "value_low"), ("estimate", "value"), ("high", "value_high")):
        given = rows.rows.select(
            "auction_id", "ad_id", value=study[VALUE_BOUNDS].of_rows(rows, bound)
        )
        told = study_to(FRONTIER, tmp_path / name, log.join(given, ["auction_id", "ad_id"]), config)
        columns = ["number", "bidders", "revenue_lift", "clicks_lift", "welfare_lift"]
        assert_frame_equal(
            table.filter(values=name).select(columns),
            told[FRONTIER].table.filter(pl.col("number") > 0).select(columns),
            abs_tol=1e-9,
        )
    ranged = table.join(study[RANGES].table.filter(metric="revenue"), ["number", "bidders"])
    assert len(ranged) == 12
    assert ranged.filter(~pl.col("revenue_lift").is_between("lift_min", "lift_max")).is_empty()


@pytest.mark.slow
def test_row_order_and_shard_size_change_no_number(tmp_path):
    log = simulate(bidders="best_response", days=2)[0]
    policies = {**known_values.POLICIES, **FIRST_PRICE, "by bid": Rule(exponent=0.0)}
    config = config_of(policies, "adaptive_auctions = 400\nnever_react = 0.2")
    one = study_to(SENSITIVITY, tmp_path / "one", log, config)
    shuffled = log.sample(fraction=1, shuffle=True, seed=0)
    other = study_to(SENSITIVITY, tmp_path / "other", shuffled, config, shard_rows=2500)
    for step, name in [(ADAPTIVE_BIDS, "table"), (ADAPTIVE_BIDS, "paths"), (SENSITIVITY, "table")]:
        tables = (getattr(study[step], name) for study in (one, other))
        assert_frame_equal(*tables, rel_tol=1e-9, abs_tol=1e-9)


def test_first_prices_do_not_crowd_the_others_off_the_shortlist(tmp_path, log):
    config = """
        [study]
        bidders = ["fixed", "adaptive"]
        adaptive_policies = 2
        [[policies]]
        pricing = ["gsp", "first_price"]
        reserve_price = [0.12, 0.14, 0.16]
    """
    table = on_shared_fits(FRONTIER, tmp_path, log, EFFECTS + config)[FRONTIER].table
    assert sorted(table.filter(bidders="adaptive")["pricing"][1:]) == ["first_price", "gsp"]


def test_bids_that_are_not_settled_under_the_logged_rule_are_reported(tmp_path, log):
    rich = log.with_columns(value=3 * pl.col("bid"))
    found = study_to(ADAPTIVE_BIDS, tmp_path, rich, EFFECTS + config_of(FIRST_PRICE))[ADAPTIVE_BIDS]
    assert found.drift > 0.5
    assert "under the logged rule itself" in found.warnings[0]


def test_settled_policies_are_spread_along_the_frontier():
    # Each further policy loses a point of clicks, and gains a point of revenue.
    loss = np.arange(41) / 100
    lifts = pl.DataFrame(
        {"number": range(41), "revenue_lift": loss, "clicks_lift": -loss, "welfare_lift": 0.0}
    ).with_columns(bidders=pl.lit("fixed"))
    policies = lifts.select(
        "number",
        supported=True,
        named_singly=pl.col("number") == 0,
        **{
            key: pl.lit(word)
            for key, word in {
                "policy": "grid",
                "pricing": "gsp",
                "ranker": "score",
                "quality": "logged",
            }.items()
        },
    )
    settings = Settings().changed("study", adaptive_policies=1)
    assert shortlist(policies, lifts, lambda: lifts, settings) == [0, 5]
    spread = shortlist(
        policies, lifts, lambda: lifts, settings.changed("study", frontier_policies=3)
    )
    assert (len(spread), spread[-1], np.diff(spread).max()) == (5, 40, pytest.approx(17.5, abs=0.5))


@pytest.mark.slow
def test_long_pages_get_a_coarser_sweep_with_finite_figures(tmp_path):
    rule = Policy(slots=40, reserve_price=0.1)
    keys = {"ads_per_keyword": (60, 60), "position_decay": 0.95, "participation": 1}
    log, _ = simulate(auctions=60, keywords=1, days=1, rule=rule, **keys)
    study = run_up_to(ADAPTIVE_BIDS, tmp_path, log)
    assert 20 < len(study[REPLAYS].table.filter(bidders="fixed")) < 70
    assert len(study[ADAPTIVE_BIDS].table) == 4
    for step in (REPLAYS, ADAPTIVE_BIDS):
        assert np.isfinite(study[step].table.select("revenue", "clicks", "welfare")).all()
