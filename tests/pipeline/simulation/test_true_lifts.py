import polars as pl
import pytest

from pipeline.config.policy_spec import PolicySpec
from pipeline.simulation.design import MarketDesign
from pipeline.simulation.files import write_market
from pipeline.simulation.true_lifts import true_lifts


@pytest.fixture(scope="module")
def market(tmp_path_factory):
    design = MarketDesign(auctions=2000, keywords=4, days=2, bidders="shaded")
    return write_market(design, tmp_path_factory.mktemp("market")).parent


def plain_totals(market, reserve):
    log = pl.read_parquet(market / "auctions/*").filter(pl.col("bid") >= reserve)
    ads = pl.read_json(market / "truth/ads.json").select(
        "keyword", "ad_id", "miscalibration", "value"
    )
    log = log.join(ads, ["keyword", "ad_id"]).with_columns(score=pl.col("bid") * pl.col("quality"))
    slot = pl.int_range(pl.len()).over("auction_id")
    price = pl.col("score").shift(-1).over("auction_id").fill_null(0) / pl.col("quality")
    clicks = pl.when(slot < 4).then(0.7**slot * pl.col("quality") / pl.col("miscalibration"))
    return (
        log.sort("score", descending=True)
        .select(
            revenue=clicks * (100 * price.clip(reserve) - 1e-7).ceil() / 100,
            clicks=clicks,
            welfare=clicks * pl.col("value"),
        )
        .sum()
    )


def test_true_lifts_are_those_of_a_plain_replay_with_the_true_chances(market):
    launch, settled = true_lifts(
        market / "truth", PolicySpec(slots=4, reserve_price=0.8, rounding="up"), settles=True
    )
    expected = plain_totals(market, 0.8) / plain_totals(market, 0.1) - 1
    assert {name: launch[name] for name in expected.columns} == pytest.approx(
        expected.row(0, named=True)
    )
    assert settled is None, "these bidders shade at random, so they have no true response"


def test_a_rule_that_needs_the_study_s_fit_has_no_truth(market):
    rule = PolicySpec(slots=4, quality="fitted")
    assert true_lifts(market / "truth", rule, settles=False) == (None, None)
