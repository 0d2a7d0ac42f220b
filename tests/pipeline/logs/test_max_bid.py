"""`max_bid` as logs give it, and logs that call their bid so."""

import tomllib

import polars as pl
import pytest

from pipeline.steps.order import CATALOGUE
from tests.pipeline.commands.test_init import drafted
from tests.pipeline.feeds import Feed, auctions
from tests.pipeline.logs.test_later_columns import cells, notes, one_each
from tests.pipeline.studies import ingested, run_up_to

DAY = "2026-03-01"


@pytest.mark.parametrize(
    ("units", "ceiling"),
    [
        ("{}", 250),
        ('"cents"', 2.5),
        ('{ bid = "micros" }', 0.00025),
        ('{ price = "cents" }', 250),
        ('{ bid = "micros", max_bid = "cents" }', 2.5),
    ],
)
def test_it_takes_the_unit_of_the_bid_unless_it_has_its_own(tmp_path, units, ceiling):
    log, config = one_each(max_bid=[250, None]), f"[input]\nunits = {units}"
    assert cells(tmp_path, log, "max_bid", config=config) == [ceiling, None]


def test_a_bid_of_that_name_is_no_ceiling(tmp_path):
    log = "auction_id,ad_id,max_bid\n1,a,2\n"
    study = run_up_to(CATALOGUE, tmp_path, log, '[columns]\nbid = "max_bid"')
    sample = study[CATALOGUE].sample.rows
    assert (sample["bid"].to_list(), "max_bid" in sample, notes(study)) == ([2], False, "")


def test_an_unused_ceiling_is_pointed_out(tmp_path):
    assert 'set max_bid = "bid_cap"' in notes(ingested(tmp_path, one_each(bid_cap=[2])))


@pytest.mark.parametrize(
    ("ceilings", "words"),
    [
        ([1, 2, None], None),
        ([0.5, 2, 2, None], "ceiling: 1 of 3. Leave max_bid empty"),
        ([0.01, 0.02, 2, None], "ceiling: 2 of 3. That is most of them, so check"),
        ([150, 200, 2], "times as high: 2 of 3. That is most of them, so check"),
    ],
)
def test_bids_that_do_not_fit_their_ceilings_are_counted(tmp_path, ceilings, words):
    log = one_each(max_bid=pl.Series(ceilings, dtype=pl.Float64))
    summary = run_up_to(CATALOGUE, tmp_path, log)[CATALOGUE]
    found = [words in text for text in summary.warnings if "max_bid" in text]
    assert (found, "max_bid" in summary.sample.rows) == ([True] if words else [], True)


@pytest.mark.parametrize(
    ("header", "row", "bid", "ceiling", "units"),
    [
        ("max_bid", "2", "max_bid", None, None),
        ("max_bid,ecpm", "2,30", "max_bid", None, None),
        ("max_bid,bid", "2,1", "bid", "max_bid", None),
        ("max_bid,paced_bid", "2,1", "paced_bid", "max_bid", None),
        ("bid_cap,bid_cents", "200,100", "bid_cents", "bid_cap", {"bid": "cents"}),
        ("max_bid,bid", "2.5,1000000", "bid", "max_bid", {"bid": "micros", "max_bid": "whole"}),
    ],
)
def test_init_tells_the_bid_from_its_ceiling(cli, tmp_path, header, row, bid, ceiling, units):
    log = f"auction_id,ad_id,{header}\n1,a,{row}\n1,b,{row}\n"
    config = tomllib.loads(drafted(cli, log, tmp_path / "a.csv"))
    columns = config["columns"]
    assert (columns["bid"], columns.get("max_bid")) == (bid, ceiling)
    assert config["input"].get("units") == units


def test_an_archived_ceiling_stands_while_its_unit_does(tmp_path):
    feed = Feed(tmp_path, 'units = { bid = "cents" }')
    feed.put("logs/1.csv", auctions(range(5), DAY, bid=100).with_columns(max_bid=200))
    feed.refresh(DAY)
    feed.archive("logs/1.csv")
    feed.configure('units = { bid = "cents", max_bid = "cents" }')
    assert (feed.refresh(DAY).outcome, set(feed.stored("bid", "max_bid"))) == ("pass", {(1, 2)})
    feed.configure('units = { bid = "cents", max_bid = "whole" }')
    assert feed.refresh(DAY).outcome == "block"


def test_naming_a_ceiling_does_not_block_on_archived_files(tmp_path):
    feed = Feed(tmp_path, '[columns]\nbid = "paced_bid"')
    feed.put("logs/1.csv", auctions(range(5), DAY).with_columns(paced_bid=0.5))
    feed.refresh(DAY)
    feed.archive("logs/1.csv")
    feed.configure('[columns]\nbid = "paced_bid"\nmax_bid = "bid"')
    assert feed.refresh(DAY).outcome == "pass"
    assert set(feed.stored("bid", "max_bid")) == {(0.5, None)}
    feed.put_back("logs/1.csv")
    feed.refresh(DAY)
    assert set(feed.stored("bid", "max_bid")) == {(0.5, 1)}
