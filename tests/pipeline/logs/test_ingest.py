from datetime import UTC, datetime

import polars as pl
import pytest

from pipeline.errors import InputError
from pipeline.store.store import read_shard
from tests.pipeline.studies import ingested, simulate, stored_rows

HEADER = "auction_id,ad_id,bid"


def test_shards_hold_whole_auctions_of_one_day(tmp_path):
    log, _ = simulate()
    study = ingested(tmp_path, log.sample(fraction=1, shuffle=True, seed=0), shard_rows=1000)
    shards = [(day.day, read_shard(path)) for day in study.days for path in study.store.shards(day)]
    assert len(shards) > 3 * len(study.days)
    assert sum(shard["auction_id"].n_unique() for _, shard in shards) == 3000
    assert all((shard["timestamp"].dt.date().cast(pl.String) == day).all() for day, shard in shards)
    assert stored_rows(study).select(log.columns).equals(log.sort("auction_id", "ad_id"))


def test_ties_go_to_the_better_position_then_the_smaller_id(tmp_path):
    ads = [f"{letter}{number}" for letter in ("é", "a", "B", "") for number in range(150)]
    log = pl.DataFrame({"ad_id": ads}).join(pl.DataFrame({"auction_id": ["1", "2"]}), how="cross")
    position = pl.col("ad_id").replace_strict({"é7": 1, "3": 2}, default=0)
    study = ingested(tmp_path, log.with_columns(bid=1, position=position))
    [shard] = map(read_shard, study.store.shards(study.days[0]))
    assert shard["ad_id"].to_list() == ["é7", "3", *sorted({*ads} - {"é7", "3"})] * 2


def test_ids_stay_text(tmp_path):
    ids = ["007", "18446744073709551617", "1e3", "7", "NA", "null"]
    log = HEADER + "".join(f"\n1,{ad},1" for ad in ids)
    assert stored_rows(ingested(tmp_path, log))["ad_id"].to_list() == ids


def test_columns_are_renamed_by_the_config(tmp_path):
    config = '[columns]\nauction_id = "request"\nbid = "price"\n'
    rows = stored_rows(ingested(tmp_path, "request,ad_id,price\nr,a,2.5", config))
    assert rows.select("auction_id", "bid", "price").row(0) == ("r", 2.5, None)


@pytest.mark.parametrize(("choice", "bid"), [("highest", 3), ("last", 2)])
def test_repeated_bids(tmp_path, choice, bid):
    log = f"{HEADER},timestamp\n1,a,2,2026-01-01T00:02\n1,a,3,2026-01-01T00:01\n"
    rows = stored_rows(ingested(tmp_path, log, f"[input]\nrepeated_bids = '{choice}'"))
    assert rows["bid"].to_list() == [bid]


def test_days_follow_the_time_zone(tmp_path):
    log = f"{HEADER},timestamp\n1,a,1,2026-01-01 23:30:00\n2,a,1,2026-01-02T03:00:00Z\n"
    study = ingested(tmp_path, log, "[input]\ntime_zone = 'America/New_York'")
    assert [day.day for day in study.days] == ["2026-01-01"]
    assert stored_rows(study)["timestamp"][0] == datetime(2026, 1, 2, 4, 30, tzinfo=UTC)


def test_a_single_precision_bid_keeps_its_decimal(tmp_path):
    log = pl.DataFrame({"auction_id": [1], "ad_id": [2], "bid": pl.Series([0.7], dtype=pl.Float32)})
    assert stored_rows(ingested(tmp_path, log))["bid"][0] == 0.7


@pytest.mark.parametrize(
    ("log", "message"),
    [
        ("", "is empty"),
        (f"{HEADER}\n", "no rows"),
        ("auction_id,ad_id,bids\n1,a,1", "no column 'bid'.*bid = \"bids\""),
        (f"{HEADER}\n1,a,1\n1,b,-2", "row 3: column 'bid' is '-2', which is negative"),
        (f"{HEADER}\n1,a,lots", "row 2: column 'bid' is 'lots'"),
        (f"{HEADER}\n1,a,inf", "row 2: column 'bid' is 'inf'"),
        (f"{HEADER}\n1,a,1\n1,b,", "row 3: column 'bid' is empty"),
        (f"{HEADER}\n1,a,1\n1,b", "cannot be read"),
        (f"{HEADER}\n1,a,1\n1,a,2", "row 3: here and in .*row 2.*repeated_bids"),
        (f"{HEADER},quality\n1,a,1,0", "above 0"),
        (f"{HEADER},position\n1,a,1,1\n1,b,1,1", "holds two ads"),
        (f"{HEADER},position\n1,a,1,1.5", "whole number"),
        (f"{HEADER},keyword\n1,a,1,x\n1,b,1,y", "more than one keyword"),
        (f"{HEADER},timestamp\n1,a,1,noon", "'noon'"),
        (f"{HEADER},bid\n1,a,1,2", "2 columns named 'bid'"),
    ],
)
def test_bad_input_is_named_and_nothing_is_stored(tmp_path, log, message):
    with pytest.raises(InputError, match=message) as raised:
        ingested(tmp_path, log)
    assert "log.csv" in str(raised.value)
    assert not list(tmp_path.glob("store/days/*"))


def test_a_click_log_that_matches_nothing_is_refused(tmp_path):
    with pytest.raises(InputError, match="no click has"):
        ingested(tmp_path, f"{HEADER}\n1,a,1", clicks="auction_id,ad_id\n2,a")
