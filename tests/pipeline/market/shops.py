"""Small simulated markets that the tests of questions share."""

from functools import cache

import polars as pl
from polars.testing import assert_frame_equal

from pipeline.api import fit
from tests.pipeline.marketplaces.markets import everything
from tests.pipeline.plain_autobidders import Autobidders
from tests.pipeline.studies import simulate

QUICK = {"report": {"pictures": False}}
ALL = ["fixed", "equilibrium", "adaptive"]
TWO_AUCTIONS = pl.DataFrame(
    {
        "auction_id": [1, 1, 1, 2, 2],
        "ad_id": [*"abcab"],
        "bid": [3.0, 2.0, 1.0, 2.0, 1.0],
        "category": ["toys"] * 3 + ["pets"] * 2,
    }
)
ONE_SLOT = {"auction": {"slots": 1}}


@cache
def shop(kind):
    """The log and config of a market. Each log has a `category`, which no config names."""
    config = QUICK | {"study": {"strategies": {"manual": 1.0}}}
    if kind == "autobidders":
        bidders = Autobidders("mixed", auctions=1500, days=2, campaign_count=20, keywords=10)
        log, config = bidders.log(), QUICK | {"study": {"campaigns": bidders.campaigns()}}
    elif kind == "everything":
        log = everything(1500, days=2).log()
    else:
        log, _ = simulate(auctions=2000, users=kind)
    is_toys = pl.col("keyword").rank("dense") % 2 == 0
    category = pl.when(is_toys).then(pl.lit("toys")).otherwise(pl.lit("pets"))
    return log.with_columns(category=category), config


@cache
def market_of(kind):
    log, config = shop(kind)
    return fit(log, config=config)


def assert_same(one, other):
    assert_frame_equal(one, other, rel_tol=1e-9, abs_tol=1e-9)
