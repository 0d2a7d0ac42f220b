"""`input.reshape` unpacks, rescales and derives, one row of the file at a time."""

import json
import re

import polars as pl
import pytest

from pipeline.errors import InputError
from pipeline.sql.engine import SqlError, run
from tests.pipeline.feeds import Feed, auctions
from tests.pipeline.forms import json_lines
from tests.pipeline.studies import catalogued, ingested, save, stored_rows
from tests.pipeline.writers import BINARY_WRITERS

UNPACK = """
SELECT request AS auction_id, ad[1] AS ad_id, ad[2]::DOUBLE / 100 AS bid
FROM (SELECT request, string_split(unnest(string_split(queue, ';')), ':') AS ad FROM log)
"""
PACKED = pl.DataFrame({"request": ["1", "2"], "queue": ["a:300;b:100", "a:50"]})
ROWS = [("1", "a", 3), ("1", "b", 1), ("2", "a", 0.5)]


def config(query, more=""):
    return f"[input]\nreshape = {json.dumps(query)}\n{more}"


def rows(folder, log, query, more="", **keys):
    study = ingested(folder, log, config(query, more), **keys)
    return stored_rows(study)["auction_id", "ad_id", "bid"].rows()


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.jsonl", *BINARY_WRITERS])
def test_a_packed_queue_is_unpacked_from_any_format(tmp_path, name):
    content = BINARY_WRITERS[name](PACKED) if name in BINARY_WRITERS else PACKED
    path = save(json_lines(PACKED) if name == "a.jsonl" else content, tmp_path / name)
    assert rows(tmp_path, path, UNPACK) == ROWS


@pytest.mark.parametrize(
    "query",
    [
        "SELECT id AS auction_id, unnest(bids, recursive := true) FROM log",
        "SELECT id AS auction_id, b.* FROM (SELECT id, unnest(bids) AS b FROM log);",
        "SELECT id AS auction_id, b.ad_id, b.bid FROM log, unnest(bids) AS t(b)",
        "SELECT id AS auction_id, bids FROM log -- The list is then unpacked as in any file.",
        """WITH all_bids AS (FROM log)
        SELECT id AS auction_id, bids[1].ad_id, bids[1].bid FROM all_bids
        UNION ALL SELECT id, bids[2].ad_id, bids[2].bid FROM all_bids WHERE len(bids) > 1""",
    ],
)
def test_a_nested_event_is_unpacked(tmp_path, query):
    events = [
        {"id": 1, "bids": [{"ad_id": "a", "bid": 3}, {"ad_id": "b", "bid": 1, "note": None}]},
        {"id": 2, "bids": [{"ad_id": "a", "bid": 0.5}]},
    ]
    lines = save("\n".join(map(json.dumps, events)), tmp_path / "a.jsonl")
    assert rows(tmp_path / "json", lines, query) == ROWS
    assert rows(tmp_path / "typed", pl.read_ndjson(lines), query) == ROWS


def test_the_whole_file_decides_the_type_of_a_field(tmp_path):
    """The first block of records has neither fractions nor the nested field."""
    events = [{"id": 2**70 + n, "bid": 1, "pad": "x" * 1000} for n in range(3000)]
    events[-1] |= {"bid": 1.5, "deal": {"boost": 2}}
    path = save("\n".join(map(json.dumps, events)), tmp_path / "a.jsonl")
    query = "SELECT id AS auction_id, 1 AS ad_id, bid * coalesce(deal.boost, 1) AS bid FROM log"
    assert rows(tmp_path, path, query)[-2:] == [
        (str(2**70 + 2998), "1", 1),
        (str(2**70 + 2999), "1", 3),
    ]


def test_where_and_columns_come_after_it_and_the_click_log_is_left_alone(tmp_path):
    more = "where = 'cents > 60'\nunits = 'cents'\n[columns]\nbid = 'cents'"
    query = UNPACK.replace("/ 100 AS bid", "AS cents")
    study = ingested(tmp_path, PACKED, config(query, more), clicks="auction_id,ad_id\n1,b\n")
    assert stored_rows(study)["ad_id", "bid", "clicked"].rows() == [("a", 3, False), ("b", 1, True)]


def test_it_sees_numbered_columns_and_those_that_folders_give(tmp_path):
    save("7\t300\n8\t100\n", tmp_path / "logs" / "site=x" / "part-0")
    query = 'SELECT site || "1" AS auction_id, 1 AS ad_id, "2"::INT AS bid FROM log'
    assert rows(tmp_path, tmp_path / "logs", query) == [("x7", "1", 300), ("x8", "1", 100)]


def test_the_pieces_of_a_file_give_the_same_rows(tmp_path):
    log = pl.DataFrame({"request": range(400), "queue": "a:300;b:100"})
    log.write_parquet(tmp_path / "a.parquet", row_group_size=20)
    whole = rows(tmp_path / "whole", log, UNPACK)
    assert rows(tmp_path, tmp_path / "a.parquet", UNPACK, shard_rows=10) == whole
    assert len(whole) == 800


@pytest.mark.parametrize(
    "query",
    [
        "SELECT * REPLACE (price::INT / 100 AS price) FROM log",
        "SELECT * REPLACE (IF(price = 'oops', error('oops'), price) AS price) FROM log",
        "SELECT *, strptime(price, '%y') AS timestamp FROM log",
        "FROM log WHERE price::INT > 0",
    ],
)
def test_a_row_on_which_the_query_fails_takes_its_whole_auction_out(tmp_path, query):
    """It is an optional column's, so an empty cell in its place would have passed."""
    lines = [f"{n // 2},{n % 2},1,{'oops' if n == 301 else 50}" for n in range(600)]
    log = catalogued(tmp_path, "\n".join(["auction_id,ad_id,bid,price", *lines, ""]), config(query))
    assert (log.auctions, log.rejects["auction_id", "row"].rows()) == (
        299,
        [("150", 302), ("150", 303)],
    )
    assert re.match(r"input\.reshape fails on it: .*oops", log.rejects["reason"][1])


def test_a_list_that_is_always_empty_or_missing_leaves_the_other_as_it_is(tmp_path):
    events = [
        {"id": 1, "won": [{"ad": "a"}], "lost": []},
        {"id": 2, "won": [{"ad": "b"}]},
        {"id": 3},
    ]
    path = save("\n".join(map(json.dumps, events)), tmp_path / "a.jsonl")
    query = "SELECT id AS auction_id, unnest(list_concat(won, lost)).ad AS ad_id, 1 AS bid FROM log"
    log = catalogued(tmp_path, path, config(query))
    assert log.table["ad_id"].to_list() == ["a", "b"]
    assert "Rows left out by input.reshape, which makes no row of them: 1." in log.warnings


@pytest.mark.parametrize(
    "query",
    [
        """SELECT id AS auction_id, name AS ad_id, value AS bid
        FROM (UNPIVOT log ON COLUMNS(* EXCLUDE id))""",
        """SELECT id AS auction_id, 'a' AS ad_id, a AS bid FROM (SELECT trim(COLUMNS(*)) FROM log)
        UNION ALL BY NAME
        SELECT * FROM (SELECT b AS bid, id AS auction_id, 'b' AS ad_id FROM log)""",
    ],
)
def test_a_star_stands_for_the_log_s_own_columns_alone(tmp_path, query):
    assert rows(tmp_path, "id,a,b\n1,3,1\n", query) == ROWS[:2]


def test_a_query_that_fails_on_every_row_stops_at_once(tmp_path):
    log = pl.DataFrame({"request": range(50_000), "queue": "a:b"})
    with pytest.raises(InputError, match=r"row 100: input\.reshape fails on it: Could not convert"):
        ingested(tmp_path, log, config(UNPACK))


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("SELECT request, count(*) FROM log GROUP BY 1", "GROUP BY, which looks across rows"),
        ("SELECT max(request) FROM log", r"the aggregate max\(\)"),
        ("SELECT *, rank() OVER (ORDER BY queue) FROM log", "a window function"),
        ("SELECT * FROM log a JOIN log b USING (request)", "a join"),
        ("SELECT * FROM log a, log b", "a join"),
        ("SELECT * FROM log WHERE request IN (SELECT request FROM log)", "a query inside"),
        ("SELECT DISTINCT * FROM log", "DISTINCT"),
        ("SELECT * FROM (FROM log LIMIT 1)", "LIMIT"),
        ("FROM log USING SAMPLE 10%", "a sample"),
        ("FROM log EXCEPT FROM log", "EXCEPT"),
        ("SELECT *, now() AS timestamp FROM log", "other rows each time"),
        ("FROM read_csv('log.csv')", "may read only the log"),
        ("FROM log; FROM log", "not one SELECT"),
        ("COPY log TO 'out.csv'", "not a SELECT"),
        (
            "SELECT *, request AS auction_id, 1 AS ad_id, 1 AS bid, 2 AS bid FROM log",
            "2 columns named",
        ),
        ("SELECT 1", "does not read FROM log"),
        ("SELECT requets FROM log", "whose columns are 'request', 'queue'"),
        ("SELECT request * 2 FROM log", "so cast them"),
        (
            "SELECT request AS auction_id, 1 AS ad_id, unnest(range(2000000)) AS bid FROM log",
            "1,000,000",
        ),
    ],
)
def test_a_query_that_is_not_row_wise_or_is_wrong_is_refused(tmp_path, query, message):
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, PACKED.write_csv(), config(query))


def test_sql_can_neither_reach_files_nor_change_that(tmp_path):
    other = save("a,b\n1,2\n", tmp_path / "other.csv")
    for query in (f"FROM '{other}'", f"COPY (SELECT 1) TO '{tmp_path}/out.csv'"):
        with pytest.raises(SqlError, match="disabled"):
            run(query)
    with pytest.raises(SqlError, match="locked"):
        run("SET enable_external_access = true")


def test_a_nightly_store_reads_its_files_again_when_the_query_changes(tmp_path):
    feed = Feed(tmp_path, 'reshape = "SELECT * REPLACE (bid::DOUBLE * 2 AS bid) FROM log"')
    feed.put("logs/1.csv", auctions(range(3), "2026-03-01"))
    feed.refresh()
    assert set(feed.stored("bid")) == {(2,)}
    feed.configure('reshape = "SELECT * REPLACE (bid::DOUBLE * 3 AS bid) FROM log"')
    feed.refresh()
    assert set(feed.stored("bid")) == {(3,)}


def test_a_reshaped_table_is_read_again_when_its_rows_change(tmp_path, new_table):
    log = auctions(range(3), "2026-03-01").rename({"bid": "cents"})
    table = new_table("sqlite", log)
    query = "SELECT auction_id, timestamp, ad_id, cents::DOUBLE / 100 AS bid FROM log"
    feed = Feed(tmp_path)
    feed.config.write_text(config(query, f"logs = {json.dumps(table.address)}"))
    feed.refresh()
    table.append(auctions([9], "2026-03-01", bid=2.0).rename({"bid": "cents"}))
    feed.refresh()
    assert set(feed.stored("bid")) == {(0.01,), (0.02,)}
