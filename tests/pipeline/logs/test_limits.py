"""Small files that expand hugely are refused early, and other odd files get their true cause."""

import gzip
import json
import os

import numpy as np
import polars as pl
import pyarrow as pa
import pytest
from pyarrow import feather, parquet

from pipeline.errors import InputError
from pipeline.logs.lookups import BY_KEYWORD, read_lookup
from tests.pipeline.feeds import Feed, auctions
from tests.pipeline.studies import contents, ingested, save, stored_rows

START = b"auction_id,ad_id,bid\n1,a,3\n1,b,1\n"


def expanding(start, line):
    """About 4 GB once it is unpacked, which no test could read in full."""
    return gzip.compress(start) + gzip.compress(line * (2**24 // len(line))) * 250


@pytest.mark.parametrize(
    ("start", "line"),
    [(START, b"\n"), (START, b" \r\n"), (START, b" , , \n"), (b'{"auction_id": 1}\n', b"\n")],
)
def test_endless_blank_rows_are_refused(tmp_path, start, line):
    with pytest.raises(InputError, match="a vast number of blank rows"):
        ingested(tmp_path, save(expanding(start, line), tmp_path / "log.gz"))


def test_a_lookup_table_is_refused_at_its_first_repeated_key(tmp_path):
    path = save(expanding(b"keyword,reserve_price\n", b"k,3\n"), tmp_path / "k.csv.gz")
    with pytest.raises(InputError, match="row 3: keyword 'k' is there twice"):
        read_lookup(str(path), BY_KEYWORD, pl.Series(["k"]))


@pytest.mark.parametrize("write", [parquet.write_table, feather.write_feather])
@pytest.mark.parametrize("length", [9_000, 100_000])
def test_long_cells_that_a_file_holds_once_are_not_spelt_out(tmp_path, write, length):
    number = np.arange(60_000, dtype=np.int32)
    ads = pa.DictionaryArray.from_arrays(number % 2, ["a" * length, "b" * length])
    keys = {"store_schema": False} if write is parquet.write_table else {}
    write(
        pa.table({"auction_id": number // 2, "ad_id": ads, "bid": number}), tmp_path / "a", **keys
    )
    with pytest.raises(InputError, match="repeats cells so long"):
        ingested(tmp_path, tmp_path / "a")


def test_a_json_log_may_have_a_map_with_a_key_for_each_row(tmp_path):
    rows = ({"auction_id": n, "ad_id": 1, "bid": 1, "debug": {f"r{n}": 1}} for n in range(3000))
    study = ingested(tmp_path, save("\n".join(map(json.dumps, rows)), tmp_path / "a.jsonl"))
    assert len(study.days[0].source.ignored_columns) == study.days[0].rows == 3000


@pytest.mark.parametrize(
    ("log", "config", "message"),
    [
        ("auction_id,ad_id,bid,position\n1,a,2,2.22\n", "", "one advertiser's summary report"),
        ("auction,px,ad_id\n1,7,a\n", "auction_id = ['auction', 'px']\nbid = 'px'", "also part of"),
    ],
)
def test_a_log_that_cannot_be_replayed_is_told_why(tmp_path, log, config, message):
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, log, f"[columns]\n{config}")


def test_vast_amounts_get_a_remedy_that_rescales_them(tmp_path):
    log = "auction_id,ad_id,bid\n1,a,44000000000000000\n"
    with pytest.raises(InputError, match="rescale it") as raised:
        ingested(tmp_path, log)
    remedy = str(raised.value).partition("as in ")[2].partition(".\n")[0]
    assert stored_rows(ingested(tmp_path, log, f"[input]\n{remedy}"))["bid"].to_list() == [0.044]


def test_an_open_rtb_floor_with_no_currency_is_in_dollars(tmp_path):
    log = (
        "auction_id,ad_id,bid,currency,bidfloor,bidfloorcur\n1,a,450,JPY,2,\n2,a,450,JPY,300,JPY\n"
    )
    config = "[columns]\nreserve_price = 'bidfloor'\nreserve_currency = 'bidfloorcur'\n"
    config += "[input]\nexchange_rates = { USD = 1, JPY = 0.01 }"
    assert stored_rows(ingested(tmp_path, log, config))["reserve_price"].to_list() == [2, 3]


def replace_in_place(path, old, new):
    """As `rsync -t` may, with a file of the same size."""
    was = path.stat()
    path.write_text(path.read_text().replace(old, new))
    os.utime(path, ns=(was.st_atime_ns, was.st_mtime_ns))


def test_a_run_reads_a_file_again_whose_size_and_time_are_as_they_were(tmp_path, cli):
    path = save(START, tmp_path / "log.csv")
    config = "[study]\nbidders = 'fixed'\n[report]\npictures = false\n[[policies]]\nslots = 1"
    command = "run", path, "--config", save(config, tmp_path / "c.toml"), "--out", tmp_path / "out"
    cli(*command)
    replace_in_place(path, "b,1", "b,2")
    cli(*command)
    assert pl.read_parquet(tmp_path / "out" / "frontier.parquet")["revenue"][0] == 2


def test_so_does_a_nightly_run_and_only_once(tmp_path):
    feed = Feed(tmp_path)
    feed.put("logs/1.csv", auctions(range(3), "2026-03-01"))
    feed.refresh()
    replace_in_place(tmp_path / "logs/1.csv", "1.0", "2.0")
    feed.refresh()
    assert set(feed.stored("bid")) == {(2,)}
    copies = contents(feed.store.folder / "copies")
    assert (feed.days.outdated()[0], contents(feed.store.folder / "copies")) == ([], copies)
