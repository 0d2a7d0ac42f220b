"""Nightly runs on a table keep each day equal to what the table holds now."""

import base64
import json
import string
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from deltalake import write_deltalake
from pyroaring import BitMap64

from pipeline.errors import InputError
from pipeline.logs.ingest import ingest
from pipeline.logs.sources.find import find_sources
from tests.pipeline.feeds import Feed, auctions, clicks
from tests.pipeline.studies import save
from tests.pipeline.tables import KINDS
from tests.pipeline.writers import arrow

pytestmark = pytest.mark.slow

DAYS = [f"2026-03-{day:02}" for day in range(1, 13)]


def day(number, bid=1.0):
    rows = auctions(range(10 * number, 10 * number + 5), DAYS[number], bid)
    return rows.with_columns(pl.col("timestamp").str.to_datetime(time_zone="UTC"))


def days(*numbers):
    return pl.concat(map(day, numbers))


def feed_on(folder, table, keys="", nightly=""):
    feed = Feed(folder)
    save(
        f'[nightly]\nwindow_days = 3\n{nightly}\n[input]\nlogs = "{table.address}"\n{keys}',
        feed.config,
    )
    return feed


def delete_day(table, number):
    table.delete(f"auction_id IN {tuple(day(number)['auction_id'].unique())}")


@pytest.mark.parametrize("kind", KINDS)
def test_a_changed_or_deleted_row_reaches_its_day_and_no_other(tmp_path, new_table, kind):
    table = new_table(kind, day(0))
    for number in (1, 2):
        table.append(day(number))
    feed = feed_on(tmp_path, table)
    assert (feed.refresh().outcome, feed.sizes()) == ("pass", dict.fromkeys(DAYS[:3], (5, 0)))
    assert feed.days.outdated()[0] == []

    table.delete("auction_id = 'q10' OR auction_id = 'q11'")
    table.append(day(1, bid=2.0).filter(auction_id="q11"))
    assert feed.days.outdated()[0] == [DAYS[1]]
    assert "from 5 auctions to 4" in feed.refresh(DAYS[1]).text
    assert ("q10", "a") not in feed.rows()
    assert feed.rows()["q11", "a"] == (DAYS[1], 2.0, False)

    digests = [stored.digest for stored in feed.store.days()]
    table.compact()
    assert feed.refresh().outcome == "pass"
    assert [stored.digest for stored in feed.store.days()] == digests

    delete_day(table, 1)
    feed.refresh()
    assert list(feed.sizes()) == [DAYS[0], DAYS[2]]
    assert feed.days.outdated()[0] == []


@pytest.mark.parametrize("kind", ["delta", "sqlite"])
def test_old_days_are_read_only_when_they_are_asked_for(cli, tmp_path, new_table, kind):
    feed = feed_on(tmp_path, new_table(kind, days(*range(12))))
    feed.refresh()
    assert list(feed.sizes()) == DAYS[-3:]
    assert DAYS[1] not in (feed.store.folder / "copies.json").read_text()
    assert feed.refresh(DAYS[1]).outcome == "pass"
    feed.refresh()
    assert list(feed.sizes()) == [DAYS[1], *DAYS[-3:]]
    assert feed.archived(cli).out == "No file has been archived.\n"


def test_a_night_equals_a_run_in_another_zone_and_with_a_table_of_clicks(tmp_path, new_table):
    late = clicks([90, 101]).with_columns(timestamp=day(11)["timestamp"][:2])
    table, click_table = new_table("sqlite", days(*range(12))), new_table("sqlite", late, "clicks")
    feed = feed_on(
        tmp_path, table, f'clicks = "{click_table.address}"\ntime_zone = "Pacific/Auckland"'
    )
    feed.refresh()
    assert sum(count for _, count in feed.sizes().values()) == 2
    click_table.delete("auction_id = 'q90'")
    feed.refresh()
    whole = Feed(tmp_path / "whole")
    ingest(feed.days.settings, whole.store)
    assert len(feed.sizes()) == 3
    assert feed.rows().items() <= whole.rows().items()


@pytest.mark.parametrize(("nightly", "left"), [("", DAYS[2:3]), ("keep_expired = true", DAYS[:3])])
def test_days_that_a_table_has_dropped_go_unless_they_are_kept(tmp_path, new_table, nightly, left):
    table = new_table("sqlite", days(0, 1, 2))
    feed = feed_on(tmp_path, table, nightly=nightly)
    feed.refresh()
    delete_day(table, 0)
    delete_day(table, 1)
    feed.refresh()
    assert feed.sizes() == dict.fromkeys(left, (5, 0))


def test_a_table_that_is_emptied_or_goes_loses_nothing(tmp_path, new_table):
    table = new_table("sqlite", days(0, 1))
    feed = feed_on(tmp_path, table)
    feed.refresh()
    rows = feed.rows()
    table.delete("1 = 1")
    assert "had rows, and is now empty" in feed.refresh().text
    assert feed.rows() == rows
    table.append(day(1, bid=3.0))
    assert (feed.refresh().outcome, set(feed.stored("bid"))) == ("warn", {(3.0,)})


def test_a_table_with_no_times_or_a_new_query_replaces_what_was_stored(tmp_path, new_table):
    table = new_table("sqlite", day(0).drop("timestamp"))
    table.address = f"{table.path}#select * from auctions"
    feed = feed_on(tmp_path, table)
    feed.refresh()
    table.address += " where auction_id <> 'q0'"
    feed = feed_on(tmp_path, table)
    assert (feed.refresh().outcome, feed.sizes()) == ("warn", {"undated": (4, 0)})


def test_a_store_that_a_run_made_follows_the_table_too(tmp_path, new_table):
    table = new_table("sqlite", days(0, 1))
    feed = feed_on(tmp_path, table)
    ingest(feed.days.settings, feed.store)
    table.delete("auction_id = 'q10'")
    assert (feed.refresh().outcome, feed.sizes()) == ("warn", {DAYS[0]: (5, 0), DAYS[1]: (4, 0)})


def test_dagster_senses_a_change_to_a_table(site, new_table):
    rows = pl.read_parquet(site.market / "auctions")
    table = new_table("delta", rows)
    site.deliver(*rows["timestamp"].dt.date().unique().cast(pl.String), kinds=["clicks"])
    site.edit('"auctions"', f'"{table.address}"')
    [request] = site.sensed()
    assert site.run(request).success
    assert not site.sensed()
    before = site.store.days()[-1].auctions
    table.delete(f"auction_id = '{rows.sort('timestamp')['auction_id'][-1]}'")
    [request] = site.sensed()
    assert site.run(request).success
    assert site.store.days()[-1].auctions == before - 1
    assert "Delta version 1" in (site.reports / "latest/report.html").read_text()


def first_action(table, kind):
    lines = Path(table.address, "_delta_log", f"{0:020}.json").read_text().splitlines()
    return next(each[kind] for each in map(json.loads, lines) if kind in each)


def commit(table, *actions):
    """The Delta library can read these changes, but not make them."""
    save("\n".join(map(json.dumps, actions)), Path(table.address, "_delta_log", f"{1:020}.json"))


def swap_names(table, one, other):
    if hasattr(table, "catalog"):
        for old, new in ((one, "spare"), (other, one), ("spare", other)):
            table.table.update_schema().rename_column(old, new).commit()
        return
    meta = first_action(table, "metaData")
    schema = json.loads(meta["schemaString"])
    for number, field in enumerate(schema["fields"], 1):
        mapping = {"id": number, "physicalName": field["name"]}
        field["metadata"] = {f"delta.columnMapping.{key}": it for key, it in mapping.items()}
        field["name"] = {one: other, other: one}.get(field["name"], field["name"])
    keys = {"delta.columnMapping.mode": "name", "delta.columnMapping.maxColumnId": str(number)}
    meta |= {"schemaString": json.dumps(schema), "configuration": keys}
    commit(table, {"protocol": {"minReaderVersion": 2, "minWriterVersion": 5}}, {"metaData": meta})


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_a_renamed_column_is_noticed_though_no_file_changes(tmp_path, new_table, kind):
    table = new_table(kind, days(0, 1).with_columns(net=0.5))
    feed = feed_on(tmp_path, table)
    feed.refresh()
    swap_names(table, "bid", "net")
    assert feed.days.outdated()[0] == DAYS[:2]
    feed.refresh()
    assert set(feed.stored("bid")) == {(0.5,)}


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_the_bounds_of_a_renamed_column_are_its_own(tmp_path, new_table, kind):
    rows = days(4, 5, 6).with_columns(event="timestamp", timestamp=pl.min("timestamp"))
    table = new_table(kind, rows)
    swap_names(table, "timestamp", "event")
    feed = feed_on(tmp_path, table)
    feed.refresh()
    assert list(feed.sizes()) == DAYS[4:7]


@pytest.mark.parametrize(
    ("deleted", "nightly", "left"),
    [(range(20), "keep_expired = true", DAYS[:3]), (range(20, 30), "", DAYS[:2])],
)
def test_bounds_that_still_cover_deleted_rows_mislead_nothing(tmp_path, deleted, nightly, left):
    table = KINDS["delta"](tmp_path, "log")
    vectors = {"delta.enableDeletionVectors": "true"}
    # The library writes several chunks in any order, and a vector names rows by their places.
    write_deltalake(table.address, arrow(days(0, 1, 2).rechunk()), configuration=vectors)
    feed = feed_on(tmp_path, table, nightly=nightly)
    feed.refresh()

    packed = (1681511377).to_bytes(4, "little") + BitMap64(deleted).serialize()
    z85 = string.digits + string.ascii_letters + ".-:+=^!/*?&<>()[]{}@%$#"
    base85 = string.digits + string.ascii_uppercase + string.ascii_lowercase
    base85 += "!#$%&()*+-;<=>?@^_`{|}~"
    text = base64.b85encode(packed, pad=True).decode().translate(str.maketrans(base85, z85))
    add = first_action(table, "add")
    add["deletionVector"] = {
        "storageType": "i",
        "pathOrInlineDv": text,
        "sizeInBytes": len(packed),
        "cardinality": len(deleted),
    }
    commit(table, {"remove": {"path": add["path"], "dataChange": True}}, {"add": add})
    feed.refresh()
    assert feed.sizes() == dict.fromkeys(left, (5, 0))
    times = days(0, 1, 2).with_row_index().filter(~pl.col("index").is_in(deleted))["timestamp"]
    assert find_sources([table.address])[0].table.extent("timestamp") == (times.min(), times.max())


def test_rows_that_a_table_drops_are_named_and_can_be_restored(cli, tmp_path, new_table):
    table = new_table("sqlite", days(0, 1))
    feed = feed_on(tmp_path, table)
    feed.refresh()
    rows = feed.rows()
    delete_day(table, 0)
    table.delete("auction_id = 'q10'")
    assert f"{DAYS[1]} from 5 auctions to 4" in feed.refresh().text
    feed.archived(cli, "--restore")
    assert (feed.refresh(*DAYS[:2]).outcome, feed.rows()) == ("pass", rows)


def test_reading_a_duckdb_file_does_not_stop_its_owner_from_writing(tmp_path, new_table):
    table = new_table("duckdb", days(0, 1))
    [source] = find_sources([table.address])
    reading = source.table.open(source).batches({"bid": False})
    next(reading)
    load = "import duckdb, sys\nwith duckdb.connect(sys.argv[1]) as db: db.sql(sys.argv[2])"
    subprocess.run(
        [sys.executable, "-c", load, table.path, f"DELETE FROM {table.name}"], check=True
    )
    with pytest.raises(InputError, match="was written to while it was being read"):
        list(reading)
