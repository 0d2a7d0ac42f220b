"""`simulate --strategies`. Whether bids have settled is judged by the plain auction."""

from dataclasses import replace

import numpy as np
import polars as pl
import pytest

from pipeline.config import load_settings
from pipeline.simulation import design
from pipeline.simulation.design import MarketDesign
from replay.units import UNITS
from tests.pipeline import plain_auction, studies
from tests.pipeline.simulation.test_simulate import dense, plain_candidates, plain_rule, with_truth

MIX = {"manual": 0.2, "target_cpa": 0.3, "target_roas": 0.1, "budget": 0.3, "fixed": 0.1}
MIX_FLAG = ",".join(f"{name}={share}" for name, share in MIX.items())


@pytest.fixture
def simulate(cli, tmp_path):
    def run(*flags, auctions=500):
        return cli("simulate", "--auctions", auctions, "--days", 2, "--out", tmp_path, *flags)

    return run


def outcomes(market, log):
    """The log's rows, with the spend, conversions and sales that the plain auction expects."""
    parts = []
    for placement in market.placements():
        rows = log.filter(placement=placement.name)
        candidates = plain_candidates(rows)
        pages = plain_auction.run(candidates, plain_rule(vars(placement.rule)))
        expected = plain_auction.expected(candidates, pages, placement.position_effects())
        is_row = dense(rows, "bid") > 0
        parts.append(
            rows.with_columns(
                pl.Series(name, pages.by_candidate(expected[name], candidates)[is_row])
                for name in ("revenue", "conversions", "sales")
            )
        )
    return pl.concat(parts)


@pytest.mark.parametrize("units", [("click",), UNITS], ids=["clicks", "all units"])
def test_campaigns_meet_their_limits_or_bid_their_most(units):
    keys = {"auctions": 6000, "keywords": 200, "days": 3, "has_app": True, "campaigns": 30}
    keys |= {"bidders": "best_response", "strategies": MIX, "bid_units": units}
    log = outcomes(MarketDesign(**keys), with_truth(*studies.simulate(**keys)))
    assert not (log["bid"] > log["max_bid"]).any()
    assert set(log.filter(pl.col("max_bid").is_null())["strategy"]) == {"manual", "fixed"}

    allowed = {
        "target_cpa": (pl.col("conversions") * pl.col("target")).sum(),
        "target_roas": (pl.col("sales") / pl.col("target")).sum(),
        "budget": 3 * pl.col("budget").first(),
    }
    for strategy, limit in allowed.items():
        spend, excess, at_most = (
            log.filter(strategy=strategy)
            .group_by("campaign_id")
            .agg(
                pl.col("revenue").sum(),
                excess=pl.col("revenue").sum() - limit,
                at_most=(pl.col("bid") / pl.col("max_bid")).mean() > 0.99,
            )
            .drop("campaign_id")
        )
        assert not at_most.all()
        assert np.where(at_most, excess.clip(0), excess.abs()).sum() < 0.02 * spend.sum()


def test_the_config_names_a_table_of_the_logged_campaigns(simulate, tmp_path):
    assert simulate("--campaigns", 20, "--strategies", MIX_FLAG).status == 0
    assert load_settings(tmp_path / "config.toml").study.campaigns == str(
        tmp_path / "campaigns.csv"
    )
    table, log = pl.read_csv(tmp_path / "campaigns.csv"), pl.read_parquet(tmp_path / "auctions")
    assert table["campaign_id"].to_list() == sorted(set(log["campaign_id"]))
    assert dict(table["strategy"].value_counts(normalize=True).rows()) == pytest.approx(MIX)
    assert ((table["strategy"] == "budget") == table["budget"].is_not_null()).all()
    assert (table["strategy"].str.starts_with("target") == table["target"].is_not_null()).all()
    assert {"max_bid", "conversion_rate", "conversion_value"} <= set(log.columns)


@pytest.mark.parametrize("mix", [*(f"{name}=1" for name in MIX), "budget=1,target_cpa=0", MIX_FLAG])
def test_a_market_of_one_auction_may_have_any_mix(simulate, tmp_path, mix):
    assert simulate("--campaigns", 20, "--strategies", mix, auctions=1).status == 0
    log = pl.read_parquet(tmp_path / "auctions")
    assert log["bid"].is_between(0.01, 1000).all()
    assert set(pl.read_csv(tmp_path / "campaigns.csv")["campaign_id"]) == set(log["campaign_id"])


@pytest.mark.parametrize(
    ("flags", "remedy"),
    [
        ("--strategies budget=1", "Add --campaigns"),
        ("--campaigns 5 --strategies budget=1 --bidders shaded", "Leave out --bidders shaded"),
        ("--campaigns 5 --strategies budget", "Write it as manual=0.2,"),
        ("--campaigns 5 --strategies paced=1", "Choose from manual, target_cpa"),
        ("--campaigns 5 --strategies budget=0.5,budget=0.5", "names budget twice"),
        ("--campaigns 5 --strategies budget=0.5,manual=0.2", "add up to 0.7"),
        ("--campaigns 5 --strategies budget=-1,manual=2", "Give 0 to 1"),
        ("--campaigns 5 --strategies budget=nan", "Give 0 to 1"),
    ],
)
def test_a_bad_mix_is_refused_with_a_remedy(simulate, tmp_path, flags, remedy):
    done = simulate(*flags.split())
    assert done.status == 2
    assert remedy in done.err
    assert not (tmp_path / "auctions").exists()


def test_only_a_table_that_simulate_wrote_is_replaced_or_removed(simulate, tmp_path):
    table, with_mix = tmp_path / "campaigns.csv", ("--campaigns", 5, "--strategies", "budget=1")
    assert [simulate(*flags).status for flags in (with_mix, with_mix, ())] == [0, 0, 0]
    assert not table.exists()

    table.write_text("the user's own")
    assert simulate().status == 0
    assert "campaigns.csv would be replaced" in simulate(*with_mix).err
    assert table.read_text() == "the user's own"


def test_the_demo_hands_the_study_two_placements_and_its_table(cli, tmp_path, monkeypatch):
    studied = []
    monkeypatch.setattr(design, "DEMO", replace(design.DEMO, auctions=1500))
    monkeypatch.setattr("pipeline.cli._study", lambda settings, *_: studied.append(settings))
    assert cli("demo", "--out", tmp_path).status == 0
    (settings,) = studied
    assert pl.read_parquet(settings.input.logs[0])["placement"].n_unique() == 2
    assert set(pl.read_csv(settings.study.campaigns)["strategy"]) == set(MIX)
