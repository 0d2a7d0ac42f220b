"""Conversions that come late reach their day, and outlive their files."""

import shutil

import polars as pl
import pytest

from tests.pipeline.feeds import Feed, auctions, clicks

ONE = "2026-03-01"


def converting(ids, count=1.0):
    return clicks(ids).with_columns(converted=count, conversion_value=20.0)


def conversions(feed):
    rows = feed.stored("auction_id", "converted", "conversion_value")
    return {auction: (count, value) for auction, count, value in rows if count}


@pytest.fixture
def feed(tmp_path):
    feed = Feed(tmp_path)
    feed.put("logs/1.csv", auctions(range(20), ONE))
    feed.put("clicks/1.csv", clicks(range(5)))
    feed.refresh(ONE)
    feed.archive("logs/1.csv")
    return feed


@pytest.mark.parametrize("name", ["clicks/late.csv", "clicks/1.csv"])
def test_a_late_or_corrected_click_file_brings_conversions(feed, name):
    feed.put(name, pl.concat([converting([1], 2.0), converting([0, 2, 3, 4], 0.0)]))
    assert feed.days.outdated()[0] == [ONE]
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("pass", {ONE: (20, 5)})
    assert (conversions(feed), feed.notes(ONE)) == ({"q1": (2, 20)}, "")
    assert feed.days.outdated()[0] == []


def test_only_a_correction_of_its_own_file_withdraws_a_conversion(feed):
    feed.put("clicks/late.csv", converting([1]))
    feed.refresh(ONE)
    feed.archive("clicks/late.csv")
    feed.put("clicks/again.csv", clicks(range(5)))
    feed.refresh(ONE)
    assert conversions(feed) == {"q1": (1, 20)}
    feed.put("clicks/late.csv", converting([1], 0.0))
    feed.refresh(ONE)
    assert conversions(feed) == {}


def test_a_row_that_gives_way_to_a_later_one_passes_on_its_conversion(feed):
    feed.put("logs/1.csv", auctions(range(20), ONE, ads="a").with_columns(converted=1))
    feed.refresh(ONE)
    (feed.folder / "logs/1.csv").unlink()
    feed.put("logs/2.csv", auctions(range(20), ONE, bid=2.0, ads="a").with_columns(converted=0))
    feed.refresh(ONE)
    assert feed.stored("bid", "converted") == [(2, 1)] * 20


def test_lost_copies_are_recovered_with_their_conversions(feed):
    feed.put("clicks/late.csv", converting([1, 2]))
    feed.refresh(ONE)
    feed.archive("clicks/late.csv")
    shutil.rmtree(feed.store.folder / "copies")
    feed.put("clicks/later.csv", converting([7]))
    assert feed.refresh(ONE).outcome == "pass"
    assert conversions(feed).keys() == {"q1", "q2", "q7"}
    feed.put("clicks/late.csv", pl.concat([converting([1]), converting([2], 0.0)]))
    feed.refresh(ONE)
    assert conversions(feed).keys() == {"q1", "q7"}


def test_a_new_unit_for_their_values_reads_the_click_files_again_or_blocks(feed):
    feed.put("clicks/late.csv", converting([1]))
    feed.refresh(ONE)
    feed.configure('units = { conversion_value = "cents" }')
    assert (feed.refresh(ONE).outcome, conversions(feed)) == ("pass", {"q1": (1, 0.2)})
    feed.archive("clicks/late.csv")
    feed.configure('units = { conversion_value = "micros" }')
    assert "units.conversion_value was 'cents'" in feed.refresh(ONE).text
