"""Each hint of autobidding shows on a log that has it, and none on logs of hand-set bids."""

import numpy as np
import polars as pl
import pytest

from pipeline.fits.strategies.hints import autobidding_hints
from pipeline.steps.order import CATALOGUE
from tests.pipeline.studies import WORKED, run_up_to, simulate

AUCTIONS, DAYS = 2800, 7
BID, HOUR, DAY = pl.col("bid"), pl.col("timestamp").dt.hour(), pl.col("timestamp").dt.day()
OURS = pl.col("campaign_id") == "c0"
SPEND = pl.col("price") * pl.col("clicked")


def by_hand(seed=0):
    """Three campaigns in every auction, with higher bids on the keywords that convert."""
    rng = np.random.default_rng(seed)
    auction, campaign = np.divmod(np.arange(3 * AUCTIONS), 3)
    keyword = rng.integers(12, size=AUCTIONS)[auction]
    worth = rng.lognormal(0, 0.4, (12, 3))[keyword, campaign]
    seconds = np.sort(rng.integers(DAYS * 86_400, size=AUCTIONS))[auction]
    return pl.DataFrame(
        {
            "auction_id": auction,
            "timestamp": np.datetime64("2026-01-01", "ms") + 1000 * seconds,
            "keyword": keyword,
            "ad_id": campaign,
            "campaign_id": [f"c{number}" for number in campaign],
            "bid": worth,
            "max_bid": worth * rng.uniform(1, 2, (12, 3))[keyword, campaign],
            "quality": 0.5,
            "conversion_rate": 0.05 * worth * rng.lognormal(0, 0.3, len(worth)),
            "position": campaign + 1,
            "price": worth / 2,
            "clicked": rng.random(len(worth)) < 0.5,
        }
    )


def our_bid(bid):
    return lambda log: log.with_columns(bid=pl.when(OURS).then(bid).otherwise(BID))


def capped(log):
    """Our campaign loses auctions at random times, so as to spend 60 a day."""
    spent = SPEND.cum_sum().over("campaign_id", DAY)
    return log.sample(fraction=1, shuffle=True, seed=0).filter(~OURS | (spent <= 60))


SOFTWARE = {
    "daily_cap": capped,
    "early_exit": lambda log: log.filter(~OURS | (HOUR < 12 + DAY)),
    "follows_conversion_rate": our_bid(20 * pl.col("conversion_rate")),
    "intraday_drift": our_bid(BID * (1 + 0.2 * (HOUR / 4 + DAY).sin())),
    "share_of_max_bid": our_bid(pl.col("max_bid") * (0.5 + DAY / 50)),
}
NOISE = pl.Series(np.random.default_rng(1).lognormal(0, 0.2, AUCTIONS).repeat(3))
PEOPLE = {
    "standing bids": lambda log: log,
    "an edit at noon": our_bid(BID * (1 + 0.5 * (24 * DAY + HOUR >= 84))),
    "noise": our_bid(BID * NOISE),
    "a campaign that ends": lambda log: log.filter(~OURS | (24 * DAY + HOUR < 60)),
    "a log of mornings": lambda log: log.filter(HOUR < 12),
    "keywords of the morning": lambda log: log.filter(~OURS | (HOUR < 12)).with_columns(
        keyword=pl.col("keyword") + 100 * (HOUR < 12)
    ),
}


def hints(folder, log, config="", **keys):
    study = run_up_to(CATALOGUE, folder, log, config, **keys)
    return autobidding_hints(study, study[CATALOGUE])


@pytest.mark.parametrize("code", SOFTWARE)
def test_each_hint_shows_alone_with_its_share_of_spend(tmp_path, code):
    log = SOFTWARE[code](by_hand())
    [hint] = hints(tmp_path, log)
    share = log.select(SPEND.filter(OURS).sum() / SPEND.sum()).item()
    assert (hint.code, hint.share) == (code, pytest.approx(share))
    assert hint.text.startswith(f"Campaigns with {share:.1%} of logged spend ")


@pytest.mark.parametrize("case", PEOPLE)
def test_what_people_do_is_no_hint(tmp_path, case):
    assert hints(tmp_path, PEOPLE[case](by_hand())) == []


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"campaigns": 6, "has_app": True, "bid_units": ("click", "thousand", "conversion")},
    ],
)
def test_simulated_markets_have_none(tmp_path, seed, keys):
    assert hints(tmp_path, simulate(seed=seed, days=3 + 2 * seed, **keys)[0]) == []


def test_a_log_with_no_campaigns_or_prices_goes_by_advertisers_and_impressions(tmp_path):
    log = SOFTWARE["intraday_drift"](by_hand()).rename({"campaign_id": "advertiser_id"})
    [hint] = hints(tmp_path, log.drop("price"))
    assert hint.text.startswith("Advertisers with 33.3% of logged impressions have bids that drift")


def test_units_row_order_and_shards(tmp_path):
    is_cpm = pl.col("campaign_id") == "c1"
    log = SOFTWARE["early_exit"](SOFTWARE["intraday_drift"](by_hand()))
    spend = pl.when(is_cpm).then("price").otherwise(SPEND)
    share = log.select(spend.filter(OURS).sum() / spend.sum()).item()
    log = log.with_columns(
        pl.col("bid", "max_bid", "price") * pl.when(is_cpm).then(1000).otherwise(1),
        bid_unit=pl.when(is_cpm).then(pl.lit("thousand")),
    )
    expected = [(code, pytest.approx(share, rel=1e-9)) for code in ("early_exit", "intraday_drift")]
    for found in (hints(tmp_path / "a", log), hints(tmp_path / "b", log.reverse(), shard_rows=500)):
        assert [(hint.code, hint.share) for hint in found] == expected


def test_only_the_hints_whose_columns_are_there_are_looked_for(tmp_path):
    assert hints(tmp_path / "a", WORKED) == []
    log = SOFTWARE["follows_conversion_rate"](by_hand())
    [hint] = hints(
        tmp_path / "b", log.select("auction_id", "keyword", "ad_id", "bid", "conversion_rate")
    )
    assert (hint.code, hint.share) == ("follows_conversion_rate", pytest.approx(1 / 3))
