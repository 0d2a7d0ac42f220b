import json
from dataclasses import fields, replace

import numpy as np
import polars as pl
import pytest

from pipeline.cli import BidUnit
from pipeline.config import load_settings
from pipeline.simulation.bidders import with_standing_bids
from pipeline.simulation.design import MarketDesign, draw_ads
from pipeline.simulation.offers import worth
from pipeline.simulation.traffic import draw_traffic, run_auctions
from pipeline.simulation.truth import Truth
from replay.units import UNITS
from tests.pipeline import plain_auction
from tests.pipeline.studies import simulate

USUAL = {"auction_id", "timestamp", "keyword", "ad_id", "advertiser_id"}
USUAL |= {"bid", "quality", "position", "price"}
CONVERSIONS = {"conversion_rate", "conversion_value"}
EVERYTHING = "--placements --campaigns 20 --bonus " + " ".join(f"--bid-units {u}" for u in UNITS)


@pytest.fixture
def simulated(cli, tmp_path):
    """Run `simulate`, and read its auction log, its click log and its settings."""

    def run(flags):
        done = cli("simulate", "--auctions", 1500, "--days", 2, "--out", tmp_path, *flags.split())
        assert done.status == 0, done.err
        return (
            pl.read_parquet(tmp_path / "auctions"),
            pl.read_csv(tmp_path / "clicks" / "*.csv"),
            json.loads((tmp_path / "truth" / "market.json").read_text()),
        )

    return run


def dense(rows, column, absent=0.0):
    """A column or expression of the log as an array of (auction × candidate)."""
    auction, place, cells = rows.select(
        auction=pl.col("auction_id").rle_id(),
        place=pl.int_range(pl.len()).over("auction_id"),
        cells=column,
    )
    table = np.full((auction.max() + 1, place.max() + 1), absent)
    table[auction, place] = cells.fill_null(absent)
    return table


def plain_candidates(rows):
    """The log's rows for the plain code, with the truth where it has been joined to them."""

    def column(name):
        return dense(rows, name if name in rows else pl.lit(1.0), 1.0)

    unit = pl.col("bid_unit") if "bid_unit" in rows else pl.lit("click")
    return plain_auction.Candidates(
        bid=dense(rows, "bid"),
        unit=dense(rows, unit.replace_strict(plain_auction.UNITS, range(4)), 0),
        quality=column("quality"),
        bonus=column("score_bonus"),
        predicted_rate=column("conversion_rate"),
        rate=column("true_conversion_rate"),
        ctr=column("true_ctr"),
        continuation=column("continuation"),
        value=column("value"),
        conversion_value=column("conversion_value"),
    )


def plain_rule(keys, tick=0.0):
    shared = {field.name: keys[field.name] for field in fields(plain_auction.Rule)}
    return plain_auction.Rule(**shared | {"tick": tick})


def with_truth(log, ads):
    truth = ads.select("keyword", "ad_id", *(name for name in ads.columns if name not in log))
    ctr = pl.col("quality") / pl.col("miscalibration")
    return log.join(truth, on=["keyword", "ad_id"], maintain_order="left").with_columns(
        true_ctr=ctr, continuation=(1 - ctr) * pl.col("after_skip") + ctr * pl.col("after_click")
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "columns", "unit"),
    [
        ("", set(), "click"),
        ("--placements --bidders sne --users cascade", {"placement"}, "click"),
        ("--campaigns 1 --keywords 300", {"campaign_id"}, "click"),
        ("--bonus", {"score_bonus"}, "click"),
        ("--conversions --bidders sne", CONVERSIONS, "click"),
        (
            "--bid-units thousand --bid-units click --placements",
            {"bid_unit", "placement"},
            "thousand",
        ),
        ("--bid-units impression --bidders shaded", {"bid_unit"}, "impression"),
        ("--bid-units conversion", {"bid_unit", *CONVERSIONS}, "conversion"),
        (
            EVERYTHING,
            {"placement", "campaign_id", "bid_unit", "score_bonus", *CONVERSIONS},
            "click",
        ),
    ],
)
def test_logs_have_what_was_asked_and_follow_the_true_rules(
    simulated, tmp_path, flags, columns, unit
):
    log, clicks, truth = simulated(flags)
    assert set(log.columns) == USUAL | columns
    assert ("converted" in clicks) == ("conversion_rate" in columns)
    assert log["auction_id"].n_unique() == 1500
    assert load_settings(tmp_path / "config.toml").input.bid_unit == unit
    known = log.join(Truth.read(tmp_path / "truth").ads, on=["keyword", "ad_id"])
    assert len(known) == len(log)
    if "bid_unit" in columns:
        assert set(log["bid_unit"]) == set(UNITS) & set(flags.split())

    assert len(truth["placements"]) == 1 + ("placement" in columns)
    for placement in truth["placements"]:
        rows = log.filter(placement=placement["name"]) if "placement" in log else log
        rule = plain_rule(placement["rule"], 0.0001 if "impression" in flags else 0.01)
        assert rule.bonus_weight == (0.5 if "score_bonus" in columns else 0)
        candidates, position = plain_candidates(rows), dense(rows, "position", 0)
        pages = plain_auction.run(candidates, rule, unit, position)
        assert position.max() == rule.slots
        np.testing.assert_array_equal(pages.positions(candidates), position)
        np.testing.assert_allclose(
            pages.by_candidate(pages.price, candidates), dense(rows, "price"), rtol=1e-9
        )


@pytest.mark.parametrize("flags", ["--campaigns 5", "--bonus", "--bid-units thousand"])
def test_sne_bidders_are_refused_outside_their_theory(cli, tmp_path, flags):
    done = cli("simulate", "--bidders", "sne", "--out", tmp_path / "market", *flags.split())
    assert done.status == 2
    assert "choose --bidders best_response or shaded" in done.err
    assert not (tmp_path / "market").exists()


def test_every_unit_needs_a_campaign(cli, tmp_path):
    flags = ["--campaigns", 1, "--bid-units", "click", "--bid-units", "thousand"]
    assert "--campaigns 2 or more" in cli("simulate", "--out", tmp_path, *flags).err


def test_the_command_offers_the_engines_units(cli):
    assert tuple(BidUnit) == UNITS
    assert "'thousand'" in cli("simulate", "--bid-units", "view").err


def test_a_market_of_one_auction_may_have_everything(cli, tmp_path):
    assert cli("simulate", "--auctions", 1, "--out", tmp_path, *EVERYTHING.split()).status == 0
    assert pl.read_parquet(tmp_path / "auctions")["auction_id"].n_unique() == 1


@pytest.mark.parametrize("bidders", ["shaded", "best_response"])
def test_a_campaign_has_one_multiplier_and_one_unit_on_all_its_keywords(bidders):
    log, ads = simulate(campaigns=12, keywords=200, bid_units=UNITS, bidders=bidders)
    campaigns = (
        ads.with_columns(multiplier=ads["bid"] / worth(ads))
        .group_by("campaign_id")
        .agg(
            pl.col("keyword", "ad_id", "bid_unit").n_unique(),
            spread=pl.col("multiplier").max() - pl.col("multiplier").min(),
        )
    )
    assert campaigns.select("ad_id", "bid_unit").rows() == [(3, 1)] * 12
    assert campaigns["keyword"].min() > 50
    assert campaigns["spread"].max() < 0.01
    assert not log.select("auction_id", "ad_id").is_duplicated().any()
    assert log.select("auction_id", "campaign_id").is_duplicated().any()


@pytest.mark.parametrize("users", ["position", "cascade"])
def test_clicks_and_conversions_follow_the_truth(users):
    keys = {"auctions": 40_000, "users": users, "has_app": True, "campaigns": 20}
    log = with_truth(*simulate(**keys, conversions=True, conversion_delay=0.0))
    assert log.filter(~pl.col("clicked"))["converted"].sum() == 0
    effects = {"web": 0.7 ** np.arange(4), "app": [0.6, 0.21]}
    if users == "cascade":
        effects = {"web": [1] * 4, "app": [0.6] * 2}
    for placement in MarketDesign(**keys).placements():
        rows = log.filter(placement=placement.name)
        candidates = plain_candidates(rows)
        pages = plain_auction.run(candidates, plain_rule(vars(placement.rule)))
        expected = plain_auction.expected(candidates, pages, effects[placement.name])
        for metric, column in {"clicks": "clicked", "conversions": "converted"}.items():
            seen = pages.of_winners(dense(rows, column, 0)).sum(axis=0)
            due = expected[metric].sum(axis=0)
            assert (np.abs(seen - due) < 4 * np.sqrt(due)).all()


def test_conversions_after_the_last_day_are_missing():
    keys = {"auctions": 30_000, "days": 6, "conversions": True}
    prompt, late = (
        simulate(**keys, conversion_delay=delay)[0]
        .group_by(pl.col("timestamp").dt.date(), maintain_order=True)
        .agg(pl.col("converted").sum())["converted"]
        for delay in (1e-9, 1.0)
    )
    assert late[0] > 0.95 * prompt[0]
    assert 0 < late[-1] < 0.6 * prompt[-1]


def test_campaigns_best_respond_over_both_placements():
    market = MarketDesign(
        auctions=3000, days=1, campaigns=8, has_app=True, bid_units=UNITS, bonus=True
    )

    def regret(ads):
        profits = np.zeros((8, 9))
        for traffic in draw_traffic(market, ads):
            rows = with_truth(run_auctions(market, ads, traffic), ads)
            candidates, rule = plain_candidates(rows), plain_rule(vars(traffic.placement.rule))
            campaign = dense(rows, pl.col("campaign_id").str.slice(-1).cast(int), -1)
            for own, step in np.ndindex(profits.shape):
                factor = np.where(campaign == own, 1.15 ** (step - 4), 1)
                moved = replace(candidates, bid=candidates.bid * factor)
                pages = plain_auction.run(moved, rule)
                metrics = plain_auction.expected(moved, pages, traffic.users.position_effects)
                profit = metrics["welfare"] - metrics["revenue"]
                profits[own, step] += profit[pages.of_winners(campaign) == own].sum()
        return 1 - profits[:, 4].sum() / profits.max(axis=1).sum()

    shaded = draw_ads(market)
    assert regret(with_standing_bids(market, shaded)) < 0.01 < regret(shaded)
