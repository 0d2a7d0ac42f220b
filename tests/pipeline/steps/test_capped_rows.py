"""Rows that a cap, a budget or pacing kept out are stored, and lifts say which way they err."""

import shutil
from datetime import UTC, datetime, timedelta

import numpy as np
import polars as pl
import pytest

from pipeline.errors import InputError
from pipeline.steps.order import FRONTIER, REPLAYS
from tests.pipeline.feeds import Feed, auctions
from tests.pipeline.studies import TWO_SLOTS, catalogued, ingested, run_up_to

START = datetime(2026, 3, 1, tzinfo=UTC)
POLICIES = f"""{TWO_SLOTS}[study]
bidders = 'fixed'
[[policies]]
name = 'one ad'
slots = 1
"""
# One person sees two auctions, and may see each ad once. With one slot, b comes back in the second.
LOG = """auction_id,ad_id,bid,quality,position,status,is_out,ran
1,a,3,0.1,1,,0,1
1,b,2,0.1,2,,0,1
1,c,1,0.1,0,,0,1
2,a,3,0.1,0,frequency_cap,1,0
2,b,,0.1,0,frequency_cap,1,0
2,c,1,0.1,1,,0,1
"""


@pytest.mark.parametrize(
    "config",
    [
        "[columns]\ncapped = 'is_out'",
        "[columns]\nthrottled = 'is_out'\neligible = 'ran'",
        "[columns]\neligible = 'ran'",
        "[input]\nwhere = 'status IS NULL'",
        "[input]\nwhere = 'ran'",
        "[input]\nreshape = 'FROM log WHERE status IS NULL'",
    ],
)
def test_a_policy_that_would_free_them_is_said_to_be_understated(tmp_path, config):
    """The replay puts one slot at −20% of revenue. It truly earns 20% more."""
    study = run_up_to(FRONTIER, tmp_path, LOG, f"{config}\n{POLICIES}")
    [warning] = study[REPLAYS].warnings
    assert "kept out: 2, or 33.3%." in warning
    assert "For 'one ad', the lifts are likely too low" in warning
    assert ("flag them as capped" in warning) != ("is_out" in config)
    lift, note = study[FRONTIER].table["revenue_lift", "note"].row(1)
    assert (lift, "likely too low" in note) == (pytest.approx(-0.2), True)


def test_a_filter_that_drops_other_rows_gives_no_such_warning(tmp_path):
    log = LOG.replace("frequency_cap", "capital letters")
    config = f"[input]\nwhere = 'status IS NULL'\n{POLICIES}"
    assert run_up_to(REPLAYS, tmp_path, log, config)[REPLAYS].warnings == []


def test_they_are_stored_apart_and_one_that_was_shown_is_bad(tmp_path):
    study = ingested(tmp_path, LOG, "[columns]\ncapped = 'is_out'")
    [day] = study.days
    assert day.rows == 4
    assert pl.read_parquet(study.store.capped(day))["ad_id", "bid"].rows() == [
        ("a", 3),
        ("b", None),
    ]
    with pytest.raises(InputError, match="is true, yet the ad was shown"):
        ingested(tmp_path, LOG, "[columns]\ncapped = 'ran'")


def test_a_status_that_names_a_cap_gets_a_remedy_that_stores_its_rows(tmp_path):
    log = LOG.replace("2,b,,", "2,b,2,")
    [advice] = catalogued(tmp_path, log).assumptions
    reshape = advice.partition("with ")[2].partition(" under [input]")[0]
    config = f"[columns]\ncapped = 'is_capped'\n[input]\n{reshape}"
    assert catalogued(tmp_path, log, config).source.counts["capped_rows"] == 2


@pytest.mark.parametrize("has_copies", [True, False])
def test_they_outlast_their_file_when_a_day_is_made_again(tmp_path, has_copies):
    feed, day = Feed(tmp_path, "[columns]\ncapped = 'is_out'"), "2026-03-01"
    rows = auctions(range(5), day).drop("position").with_columns(is_out=pl.col("ad_id") == "b")
    feed.put("logs/1.csv", rows)
    feed.refresh()
    feed.archive("logs/1.csv")
    if not has_copies:
        shutil.rmtree(feed.store.folder / "copies")
        (feed.store.folder / "copies.json").unlink()
    feed.put("logs/2.csv", rows.head(2).with_columns(auction_id=pl.lit("late")))
    assert feed.refresh().outcome == "pass"
    [stored] = feed.store.days()
    assert (stored.rows, len(pl.read_parquet(feed.store.capped(stored)))) == (6, 6)


def pages(repeats):
    """Each search has two pages. The first shows its two best ads, and the second the next."""
    rows = []
    for search in range(100):
        ads = np.random.default_rng(search).permutation(8).tolist()
        for page in (1, 2):
            candidates = ads if repeats or page == 1 else ads[2:]
            time = START + timedelta(hours=search, seconds=page)
            rows += [
                (search, page, time, ad, 9 - n, (n + 1) * (n < 2))
                for n, ad in enumerate(candidates)
            ]
    return pl.DataFrame(
        rows, ["search", "page", "timestamp", "ad_id", "bid", "position"], orient="row"
    )


def listings(fill):
    """Each listing converts once. If it fills, that is the last of it."""
    rng, rows = np.random.default_rng(0), []
    for ad in range(100):
        times = np.sort(rng.choice(2000, 20, replace=False)).tolist()
        converts = times[-1] if fill else rng.choice(times)
        rows += [(t, START + timedelta(minutes=t), ad, 1, int(t == converts)) for t in times]
    return pl.DataFrame(
        rows, ["auction_id", "timestamp", "ad_id", "bid", "converted"], orient="row"
    )


@pytest.mark.parametrize("has_cap", [True, False])
def test_a_cap_whose_rows_were_never_logged_is_noticed(tmp_path, has_cap):
    config = "[columns]\nauction_id = ['search', 'page']"
    log = catalogued(tmp_path / "pages", pages(repeats=not has_cap), config)
    assert log.unlogged_caps == ["impressions"] * has_cap
    log = catalogued(tmp_path / "listings", listings(fill=has_cap))
    assert log.unlogged_caps == ["conversions"] * has_cap
