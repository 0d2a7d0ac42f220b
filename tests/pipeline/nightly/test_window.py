"""Which days count as delivered, finished and part of the log."""

from datetime import UTC, datetime, timedelta

import polars as pl
import pytest

from pipeline.nightly.window import current_window
from tests.pipeline.feeds import Feed, auctions

ONE, TWO, THREE = "2026-03-01", "2026-03-02", "2026-03-03"


def window(feed):
    return current_window(feed.store, feed.days.settings)


@pytest.fixture
def feed(tmp_path):
    feed = Feed(tmp_path)
    feed.put("logs/1.csv", auctions(range(200), ONE, hour=23))
    feed.refresh(ONE)
    return feed


@pytest.mark.parametrize(
    ("ran_over", "message"), [(0, "No log has come for 2026-03-02"), (3, "only 3 auctions so far")]
)
def test_a_day_with_no_log_blocks_even_if_a_few_auctions_ran_over_into_it(feed, ran_over, message):
    if ran_over:
        feed.put("logs/1b.csv", auctions(range(900, 900 + ran_over), TWO, hour=0))
    verdict = feed.refresh(TWO)
    assert (verdict.outcome, [*feed.sizes()], feed.days.outdated()[0]) == ("block", [ONE], [])
    assert message in verdict.text
    feed.put("logs/2.csv", auctions(range(200, 400), TWO, hour=23))
    assert feed.days.outdated()[0] == [TWO]
    assert (feed.refresh(TWO).outcome, feed.sizes()[TWO][0]) == ("pass", 200 + ran_over)


def test_a_day_that_really_is_small_is_read_once_the_config_or_the_next_day_says_so(feed):
    feed.put("logs/2.csv", auctions(range(200, 203), TWO, hour=23))
    feed.configure(nightly="min_volume = 0")
    assert feed.days.outdated()[0] == [TWO]
    feed.configure()
    feed.put("logs/3.csv", auctions(range(300, 500), THREE, hour=23))
    assert feed.days.refresh([THREE]).read == [TWO, THREE]


def test_a_gap_in_a_backfill_warns(feed):
    feed.put("logs/3.csv", auctions(range(300, 500), THREE, hour=23))
    verdict = feed.refresh(ONE, TWO, THREE)
    assert (verdict.outcome, [*feed.sizes()]) == ("warn", [ONE, THREE])
    assert TWO in verdict.text


@pytest.mark.parametrize("ahead", [0, 1, 4000])
def test_the_window_never_ends_on_a_day_that_is_not_over(tmp_path, ahead):
    now = datetime.now(UTC)
    # In this zone it is about noon, so the date cannot change during the test.
    hours = 12 - now.hour
    feed = Feed(tmp_path, f'time_zone = "Etc/GMT{-hours:+}"')
    for name, days in (("logs/1.csv", -1), ("logs/2.csv", ahead)):
        rows = auctions(range(100 * days, 100 * days + 50), ONE)
        feed.put(name, rows.with_columns(timestamp=now + timedelta(days)))
    yesterday, unfinished = (str(now.date() + timedelta(days)) for days in (-1, ahead))
    assert feed.days.outdated()[0] == [yesterday]
    feed.refresh(yesterday)
    assert "is not finished" in feed.refresh(unfinished).text
    assert window(feed) == [yesterday]


def test_nor_on_one_whose_evening_is_in_the_next_file(tmp_path):
    feed = Feed(tmp_path, 'time_zone = "America/New_York"')
    for number, day in enumerate((ONE, TWO, THREE)):
        start = 1000 * number
        hours = (
            auctions(range(start + 10 * h, start + 10 * h + 10), day, hour=h) for h in range(24)
        )
        feed.put(f"logs/{day}.csv", pl.concat(hours))
        verdict = feed.refresh(day)
    assert (verdict.outcome, window(feed)[-1]) == ("warn", TWO)
    assert (feed.sizes()[TWO][0], feed.sizes()[THREE][0]) == (240, 190)


@pytest.mark.parametrize("stray", ["1970-01-01", "2026-06-01", "2150-01-01"])
def test_a_stray_timestamp_moves_neither_the_first_day_nor_the_window(feed, stray):
    rows = [auctions(range(200, 400), TWO, hour=23), auctions([999], stray)]
    feed.put("logs/2.csv", pl.concat(rows))
    assert (feed.days.first(), feed.days.outdated()[0]) == (ONE, [TWO])
    assert (feed.refresh().outcome, window(feed)) == ("pass", [ONE, TWO])


def test_an_undated_log_is_read_whichever_day_is_asked_for(tmp_path):
    feed = Feed(tmp_path)
    feed.put("logs/1.csv", auctions(range(9), ONE).drop("timestamp"))
    assert (feed.days.first(), feed.days.outdated()[0]) == ("undated", ["undated"])
    assert (feed.refresh(ONE).outcome, window(feed)) == ("pass", ["undated"])


def test_a_log_that_is_only_a_header_blocks(tmp_path):
    feed = Feed(tmp_path)
    feed.put("logs/1.csv", auctions([1], ONE).clear())
    assert (feed.refresh().outcome, feed.refresh(ONE).outcome) == ("block", "block")
