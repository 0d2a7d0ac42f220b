"""However a log is cut into files, pieces and buckets, the same days are stored."""

from datetime import timedelta

import polars as pl
import pytest

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.parsing.opening import open_log
from pipeline.logs.sources.find import find_sources
from pipeline.schema import AUCTION_LOG
from pipeline.store.store import read_shard
from tests.pipeline.studies import Url, ingested, save, simulate, stored_rows

LENIENT = "[input]\nmax_rejected_share = 0.5"


@pytest.fixture(scope="module")
def messy():
    """Some auctions run into later days, some rows repeat or are bad, and prices are charges."""
    log, _ = simulate(auctions=1200, days=4)
    row = pl.int_range(pl.len())
    log = log.with_columns(
        pl.col("timestamp") + pl.duration(days=(row % 50 == 1) * (1 + row % 3)),
        bid=pl.when(row % 400 == 7).then(-1.0).otherwise("bid"),
        price=pl.col("price") * pl.col("clicked"),
    )
    clicks = log.filter("clicked").select("auction_id", "ad_id", pl.col("timestamp") + timedelta(1))
    strays = clicks[:5].with_columns(pl.col("auction_id") + "?")
    return pl.concat([log, log[::90]]).drop("clicked"), pl.concat([clicks, strays, clicks[:9]])


def days_of(study):
    return [
        (day.day, day.auctions, day.rows, day.source.counts, day.last_auction)
        for day in study.store.all_days()
    ]


def pieces_of(address, rows):
    [source] = find_sources([str(address)], None, None)
    return open_log(source, AUCTION_LOG, Settings()).pieces(rows)


@pytest.mark.slow
@pytest.mark.parametrize("shard_rows", [12, 700, 5000])
def test_small_buckets_store_what_one_bucket_does(tmp_path, messy, shard_rows):
    log, clicks = (
        (rows.filter(pl.col("auction_id").hash() % 4 == 0) for rows in messy)
        if shard_rows < 100
        else messy
    )
    whole = ingested(tmp_path / "whole", log, LENIENT, clicks)
    counts = whole.days[0].source.counts
    assert min(counts[key] for key in ("split_auctions", "late_clicks", "unobserved_prices")) > 0
    cut = ingested(tmp_path / "cut", log, LENIENT, clicks, shard_rows)
    assert days_of(cut) == days_of(whole)
    for one, other in zip(cut.days, whole.days, strict=True):
        for files in (type(cut.store).shards, type(cut.store).rejects):
            found, expected = (
                [
                    row
                    for path in files(study.store, day)
                    for row in read_shard(path).drop("file", strict=False).rows()
                ]
                for study, day in ((cut, one), (whole, other))
            )
            assert found == expected


def test_a_day_has_the_same_bytes_in_any_order_and_beside_any_days(tmp_path, messy):
    log, clicks = messy
    for number, part in enumerate(log.sample(fraction=1, shuffle=True, seed=0).iter_slices(900)):
        save(part, tmp_path / "files" / f"{number}.parquet")
    usual = ingested(tmp_path / "a", log, LENIENT, clicks, 400).days
    shuffled = ingested(tmp_path / "b", tmp_path / "files", LENIENT, clicks, 400).days
    assert [day.digest for day in shuffled] == [day.digest for day in usual]
    assert len(usual[1].shards) > 3
    keys = f"{LENIENT}\nfirst_day = '{usual[1].day}'\nlast_day = '{usual[1].day}'"
    [alone] = ingested(tmp_path / "c", log, keys, clicks, 400).days
    assert alone.digest == usual[1].digest


def test_a_file_in_pieces_keeps_its_row_numbers_and_its_counts(tmp_path):
    log = (
        simulate(auctions=600)[0].with_row_index("row").with_columns(eligible=pl.col("row") % 5 > 0)
    )
    log = log.with_columns(pl.col("eligible") | (pl.col("position") > 0), status=pl.col("row") % 3)
    log.write_parquet(path := tmp_path / "log.parquet", row_group_size=300)
    assert len(pieces_of(path, 800)) > 3
    whole, cut = (ingested(tmp_path / str(rows), path, shard_rows=rows) for rows in (10**6, 200))
    assert stored_rows(cut).equals(stored_rows(whole))
    [file] = cut.days[0].source.logs
    assert [file] == whole.days[0].source.logs
    assert file.counts["ineligible_rows"] == (~log["eligible"]).sum() > 0
    assert sum(file.unused["status"].cells.values()) == len(log)

    bad = log.filter("eligible")["row"][-1]
    spoilt = log.with_columns(bid=pl.when(pl.col("row") == bad).then(-1.0).otherwise("bid"))
    spoilt.write_parquet(path, row_group_size=300)
    with pytest.raises(InputError, match=f"log.parquet, row {bad + 1}: "):
        ingested(tmp_path / "bad", path, "[input]\nmax_rejected_share = 0", shard_rows=200)


def test_a_file_whose_numbers_are_text_is_not_split(tmp_path):
    log = simulate(auctions=600)[0].with_columns(pl.col("bid").cast(pl.String))
    log.write_parquet(tmp_path / "log.parquet", row_group_size=300)
    assert len(pieces_of(tmp_path / "log.parquet", 800)) == 1


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_a_lake_table_in_pieces_gives_each_row_once(tmp_path, new_table, kind):
    log = simulate(auctions=400, days=4)[0].sort("timestamp")
    untimed = log[:1].with_columns(auction_id=pl.lit("x"), timestamp=None).cast(log.schema)
    first, *others = log.iter_slices(500)  # Auctions lie across the files.
    table = new_table(kind, pl.concat([first, untimed]))
    for part in others:
        table.append(part)
    assert len(pieces_of(table.address, 800)) > 2
    for number, days in enumerate(["", f"first_day = '{log['timestamp'][-1].date()}'"]):
        whole, cut = (
            ingested(
                tmp_path / f"{number}-{rows}", Url(table.address), f"{LENIENT}\n{days}", None, rows
            )
            for rows in (10**6, 200)
        )
        assert days_of(cut) == days_of(whole)
        assert stored_rows(cut).equals(stored_rows(whole))
        assert cut.store.all_days()[-1].source.counts["rejected_rows"] == 1
