"""Logs as systems write them: what is mended, what is rejected, and that all of it is counted."""

from datetime import timedelta

import polars as pl
import pytest

from pipeline.errors import InputError
from pipeline.nightly.days import Days
from pipeline.steps.order import CATALOGUE
from pipeline.steps.study import Study
from pipeline.store.store import Store
from tests.pipeline.feeds import Feed
from tests.pipeline.studies import ingested, run_up_to, save, simulate, stored_rows

AD = ["auction_id", "ad_id"]


@pytest.fixture(scope="module")
def log():
    return simulate(auctions=600)[0].with_columns(weight=2.5)


@pytest.fixture(scope="module")
def clean(tmp_path_factory, log):
    return stored_rows(ingested(tmp_path_factory.mktemp("clean"), log))


def clicks_of(log):
    return log.filter("clicked").select(*AD, "timestamp")


def warned(study, words, count):
    return any(words in text and f": {count:,}." in text for text in study[CATALOGUE].warnings)


def test_order_files_and_buckets_change_no_stored_byte(tmp_path, log):
    shuffled = log.sample(fraction=1, shuffle=True, seed=1)
    for number, part in enumerate(shuffled.iter_slices(len(log) // 3)):
        save(part, tmp_path / "parts" / f"{number}.{'csv' if number % 2 else 'parquet'}")
    one, split = (
        ingested(tmp_path / name, given, shard_rows=300)
        for name, given in {"one": log, "split": tmp_path / "parts"}.items()
    )
    assert [day.digest for day in one.days] == [day.digest for day in split.days]
    assert stored_rows(split).equals(stored_rows(ingested(tmp_path / "unspilt", log)))


def test_rows_delivered_twice_count_once(tmp_path, log, clean):
    study = run_up_to(CATALOGUE, tmp_path, pl.concat([log, log[:100], log[:10]]))
    assert stored_rows(study).equals(clean)
    assert warned(study, "repeat another row", 110)


def test_weights_are_kept(clean):
    assert set(clean["weight"]) == {2.5}


def test_an_auction_split_over_midnight_and_files_is_whole(tmp_path):
    for name, row in {"a": "1,a,2,2026-01-01T23:59:59", "b": "1,b,1,2026-01-02T00:00:01"}.items():
        save(f"auction_id,ad_id,bid,timestamp\n{row}\n", tmp_path / "logs" / f"{name}.csv")
    study = run_up_to(CATALOGUE, tmp_path, tmp_path / "logs")
    assert [(day.day, day.auctions, day.rows) for day in study.days] == [("2026-01-01", 1, 2)]
    assert warned(study, "over midnight", 1)


def test_late_repeated_and_stray_clicks(tmp_path, log, clean):
    clicks = clicks_of(log)
    late = clicks[:7].with_columns(pl.col("timestamp") + timedelta(1))
    strays = [clicks[:2].with_columns(pl.col(name) + "?") for name in AD]
    clicks = pl.concat([late, clicks[7:], clicks[10:15], *strays])
    study = run_up_to(CATALOGUE, tmp_path, log.drop("clicked"), clicks=clicks, shard_rows=500)
    assert stored_rows(study).equals(clean)
    assert warned(study, "later day", 7)
    assert warned(study, "Repeat clicks", 5)
    assert warned(study, "no such auction", 4)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"bid": -1.0}, "negative"),
        ({"quality": None}, "'quality' is empty"),
        ({"timestamp": None}, "'timestamp' is empty"),
        ({"ad_id": None}, "'ad_id' is empty"),
        ({"bid": 77.0}, "several different rows"),
        ({"ad_id": "new"}, "holds two ads"),
        ({"ad_id": "new", "position": 0, "keyword": "other"}, "more than one keyword"),
        ({"ad_id": "new", "position": 0, "weight": 1.0}, "more than one weight"),
    ],
)
def test_a_bad_row_goes_with_its_whole_auction(tmp_path, log, clean, change, reason):
    bad = log.filter(position=1)[:1]
    bad = bad.with_columns(
        pl.lit(cell, log[name].dtype).alias(name) for name, cell in change.items()
    )
    its_auction = pl.col("auction_id") == bad["auction_id"][0]
    study = run_up_to(CATALOGUE, tmp_path, pl.concat([log, bad]))
    assert stored_rows(study).equals(clean.filter(~its_auction))
    assert warned(study, "Auctions left out", 1)
    rejects = study[CATALOGUE].rejects
    assert len(rejects.filter(its_auction)) == len(rejects) == len(log.filter(its_auction)) + 1
    assert reason in rejects.filter(row=len(log) + 1)["reason"].item()


def test_past_the_set_share_the_run_stops(tmp_path, log):
    def spoilt(count):
        ids = log["auction_id"].unique(maintain_order=True)[:count]
        return log.with_columns(bid=pl.when(~pl.col("auction_id").is_in(ids.implode())).then("bid"))

    assert sum(day.auctions for day in ingested(tmp_path / "6", spoilt(6)).days) == 594
    with pytest.raises(InputError, match=r"(?s)row 1: column 'bid'.*7 of 600.*max_rejected_share"):
        ingested(tmp_path, spoilt(7))
    allowed = ingested(tmp_path, spoilt(7), "[input]\nmax_rejected_share = 0.02")
    assert sum(day.auctions for day in allowed.days) == 593


def test_a_click_log_has_a_share_of_its_own(tmp_path, log):
    clicks = pl.concat(
        [clicks_of(log)[:20], clicks_of(log)[:1].with_columns(ad_id=None)], how="vertical_relaxed"
    )
    with pytest.raises(InputError, match=r"(?s)clicks.parquet, row 21.*1 of 21 rows"):
        ingested(tmp_path, log.drop("clicked"), clicks=clicks)


@pytest.mark.parametrize(
    ("rows", "limit"), [(10_001, "10,000 candidates"), (100_001, "100,000 rows")]
)
def test_a_huge_auction_is_refused(tmp_path, rows, limit):
    log = pl.DataFrame({"auction_id": 1, "ad_id": range(rows), "bid": 1.0})
    with pytest.raises(InputError, match=limit):
        ingested(tmp_path, log, shard_rows=20_000)


def test_a_likely_column_is_pointed_out_and_not_used(tmp_path):
    log = "auction_id,ad_id,bid,pctr\n1,a,1,0.1\n"
    summary = run_up_to(CATALOGUE, tmp_path, log)[CATALOGUE]
    assert not summary.has("quality")
    assert any('quality = "pctr"' in warning for warning in summary.warnings)


@pytest.fixture
def deliveries(tmp_path, log):
    """A file a day of each log, with every kind of trouble, and a whole run over them."""
    day = pl.col("timestamp").dt.date()
    ids = log["auction_id"].unique(maintain_order=True)

    def of(index):
        return pl.col("auction_id") == ids[index]

    tail = of(0) & (pl.col("position") == 2)
    rows = log.with_columns(
        timestamp=pl.when(tail)
        .then(pl.col("timestamp") + timedelta(1))
        .when(~of(-1))
        .then("timestamp"),
        bid=pl.when(~of(300)).then("bid"),
        file=day + pl.when(tail).then(timedelta(1)).otherwise(timedelta(0)),
    )
    nameless = rows[-100].with_columns(auction_id=pl.lit(None, pl.String))
    for (name,), part in pl.concat([rows, rows[50:60], nameless]).group_by("file"):
        save(part.drop("file", "clicked"), tmp_path / "logs" / f"{name}.parquet")
    clicks = clicks_of(log).with_columns(
        pl.col("timestamp") + pl.duration(days=pl.int_range(pl.len()) % 2)
    )
    strays = clicks.gather_every(20).with_columns(pl.col("auction_id") + "?")
    for (name,), part in pl.concat([clicks, clicks[:3], strays]).group_by(day):
        save(part, tmp_path / "clicks" / f"{name}.csv")
    config = "[input]\nmax_rejected_share = 0.02"
    return run_up_to(
        CATALOGUE, tmp_path / "whole", tmp_path / "logs", config, clicks=tmp_path / "clicks"
    )


def test_day_by_day_from_its_own_files_equals_one_run(tmp_path, deliveries):
    whole, out = deliveries, tmp_path / "nightly"
    settings, store = whole.settings.changed("nightly", window_days=1, min_volume=0), Store(out)
    for day in reversed(whole.store.all_days()):
        Days(settings, store, out).refresh([day.day])
    assert min(len(day.source.logs) for day in store.days()) < 3

    def stored_days(store):
        return [(day.day, day.digest, day.source.counts) for day in store.all_days()]

    assert stored_days(store) == stored_days(whole.store)
    assert stored_days(store)[-1][0] == "undated"
    one, other = whole[CATALOGUE], Study(settings, store).run(CATALOGUE)
    assert one.warnings == other.warnings
    assert one.rejects.equals(other.rejects)
    assert one.source.counts["rejected_auctions"] == 3
    assert {
        "late_clicks",
        "unmatched_clicks",
        "split_auctions",
        "duplicate_rows",
    } < one.source.counts.keys()


def test_only_the_days_that_a_new_file_touches_are_read(tmp_path):
    header, feed = "auction_id,ad_id,bid,timestamp\n", Feed(tmp_path)
    first, second, third = "2026-01-01", "2026-01-02", "2026-01-03"
    feed.put("logs/1.csv", f"{header}1,a,1,{first}T23:59\n")
    feed.put("clicks/2.csv", f"auction_id,ad_id,timestamp\n1,a,{second}T08:00\n")
    assert (feed.days.refresh([]).read, feed.days.refresh([]).read) == ([first], [])
    feed.put("logs/3.csv", f"{header}3,a,1,{third}T09:00\n")
    assert feed.days.refresh([]).read == [third]
    feed.put("logs/2.csv", f"{header}1,b,1,{second}T00:00\n")
    assert (feed.days.refresh([]).read, feed.sizes()) == ([first], {first: (1, 1), third: (1, 0)})
    feed.put("logs/4.parquet", b"PAR1")
    assert "4.parquet cannot be read" in feed.refresh().text
