"""Campaigns: one multiplier, and one markup, across keywords and placements."""

import numpy as np
import polars as pl
import pytest

from pipeline.steps.order import ADAPTIVE_BIDS, CATALOGUE, VALUE_BOUNDS
from tests.pipeline.marketplaces.markets import EFFECTS, toml
from tests.pipeline.plain_marketplace import WEB_AND_APP, Marketplace
from tests.pipeline.studies import run_up_to, simulate

pytestmark = pytest.mark.slow

SQUASHED = {"exponent": 0.5}


@pytest.fixture(scope="module")
def market():
    """Few campaigns, so that their ads often meet. Quality is right, so no clicks are needed."""
    return Marketplace(
        auctions=20_000,
        placements=WEB_AND_APP,
        keywords=3000,
        ads=48,
        campaigns=16,
        units=("click", "thousand", "conversion", "click"),
        ad_miscalibration=0,
        pair_miscalibration=0,
        rate_bias=1,
        rate_miscalibration=0,
        cpm_moves=True,
        settled=True,
        settling_auctions=5000,
    )


@pytest.fixture(scope="module")
def study(market, tmp_path_factory):
    config = toml([SQUASHED], EFFECTS, ["adaptive"])
    return run_up_to(ADAPTIVE_BIDS, tmp_path_factory.mktemp("s"), market.log(clicks=False), config)


def test_a_campaigns_value_is_recovered_from_all_its_auctions(market, study):
    values = study[VALUE_BOUNDS]
    error = values.campaigns["value"].to_numpy() * market.multipliers - 1
    assert np.abs(error).mean() < 0.04 < np.abs(market.multipliers - 1).mean() / 4
    ads = study[CATALOGUE].table.select("keyword", "ad_id", "auctions").hstack(values.table)
    once = ads.join(market.truth(), on=["keyword", "ad_id"]).filter(auctions=1)
    assert len(once) > 1000
    assert (once["value"] / once["value_right"] - 1).abs().mean() < 0.04


def test_campaigns_settle_where_plain_dynamics_do(market, study):
    rules = market.rules(**SQUASHED)
    settled = market.settle(rules)
    lift = market.totals(rules, multipliers=settled)["all"]["revenue"]
    lift = lift / market.totals()["all"]["revenue"] - 1
    adaptive = study[ADAPTIVE_BIDS]
    assert adaptive.table["revenue_lift"][1] == pytest.approx(lift, abs=0.02)
    keep, share = adaptive.bids[1]
    assert len(keep) == 16
    assert not share.any()
    assert np.abs(keep * market.multipliers / settled - 1).mean() < 0.05


def says_so(folder, log, config=""):
    warnings = run_up_to(CATALOGUE, folder, log, config)[CATALOGUE].warnings
    return any("bid alike across keywords" in warning for warning in warnings)


def test_ads_that_bid_alike_across_keywords_are_pointed_out(tmp_path):
    log = Marketplace(auctions=3000, keywords=500).log(clicks=False)
    assert not says_so(tmp_path / "named", log)
    log = log.drop("campaign_id")
    assert says_so(tmp_path / "unnamed", log)
    assert not says_so(tmp_path / "remedy", log, '[columns]\ncampaign_id = "ad_id"')
    reused = simulate(keywords=30)[0].with_columns(
        ad_id=pl.col("ad_id").rank("dense").over("keyword")
    )
    assert not says_so(tmp_path / "reused ids", reused)


def test_rows_with_no_campaign_bid_alone(tmp_path):
    log = Marketplace(auctions=3000, ads=40, campaigns=10).log(clicks=False)
    log = log.with_columns(
        campaign_id=pl.when(pl.col("campaign_id") < "campaign-00005").then("campaign_id")
    )
    config = toml([SQUASHED], "[clicks]\nposition_effects = [1, 0.7, 0.5, 0.35]", ["adaptive"])
    found = run_up_to(ADAPTIVE_BIDS, tmp_path, log, config)
    ads = found[CATALOGUE].table.select("campaign_id", "bid").hstack(found[VALUE_BOUNDS].table)
    markups = ads.group_by("campaign_id").agg(spread=(pl.col("value") / pl.col("bid")).std())
    assert markups.drop_nulls("campaign_id")["spread"].to_list() == pytest.approx([0] * 5, abs=1e-9)
    assert markups.filter(pl.col("campaign_id").is_null())["spread"].item() > 0.05
    share = found[ADAPTIVE_BIDS].bids[1][1]
    assert not share[:5].any()
    assert share[5:].any()
