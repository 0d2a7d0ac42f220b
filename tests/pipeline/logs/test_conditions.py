"""`where` and `clicks_where` keep the rows that SQL would, of any file."""

import random
import sqlite3
import uuid
from datetime import UTC, datetime

import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

from pipeline.errors import InputError
from tests.pipeline.forms import json_lines
from tests.pipeline.studies import catalogued, ingested, save, stored_rows

ROWS = pl.DataFrame(
    {
        "auction_id": ["1", "2", "3", "4"],
        "ad_id": "a",
        "bid": [9.0, 10.5, 100.0, 0.0],
        "Bid Status": ["ok", "blocked", None, "it's"],
        "code": ["007", "7", "70", "x"],
        "is_test": [True, False, False, None],
        "seen": [datetime(2026, 1, day, 23, tzinfo=UTC) for day in (1, 2, 3, 4)],
    }
)


@pytest.mark.parametrize(
    ("where", "kept"),
    [
        ("bid_status <> 'blocked'", "14"),
        ("`Bid Status` <> 'blocked' OR bid_status IS NULL", "134"),
        ("COALESCE(\"Bid Status\", '') NOT IN ('blocked', 'it''s')", "13"),
        ("bid_status = ''", "3"),
        ("upper(bid_status) LIKE 'BL%'", "2"),
        ("bid > 10", "23"),
        ("bid BETWEEN 9 AND 10.5 AND NOT is_test", "2"),
        ("bid * 2 >= 21 OR is_test", "123"),
        ("bid > '9.5'", "23"),
        ("is_test <> 'True'", "23"),
        ("date(seen) = '2026-01-02'", "2"),
        ("code = '007'", "1"),
        ("code = 7", "12"),
        ("code <> 7", "34"),
        ("length(code) > 1", "13"),
        ("seen LIKE '2026-01-02%'", "2"),
        ("strftime('%d', seen) = '03'", "3"),
        ("CASE code WHEN '7' THEN bid ELSE 0 END > 5", "2"),
        ("bid > code", "123"),
        ("is_test = 0", "23"),
        ("is_test = false", "23"),
        ("is_test IS NOT TRUE", "234"),
        ("seen >= '2026-01-03'", "34"),
        ("seen < TIMESTAMP '2026-01-03 00:30:00+01:00'", "12"),
        ("CAST(seen AS DATE) = DATE '2026-01-02'", "2"),
    ],
)
def test_a_condition_keeps_the_same_rows_of_any_file(tmp_path, where, kept):
    logs = {"a.parquet": ROWS, "a.csv": ROWS, "a.jsonl": json_lines(ROWS)}
    for name, log in logs.items():
        path = save(log, tmp_path / name)
        study = ingested(tmp_path / f"of {name}", path, f"[input]\nwhere = ''' {where} '''")
        assert (name, "".join(stored_rows(study)["auction_id"])) == (name, kept)
        assert study.days[0].source.logs[0].counts["filtered_rows"] == 4 - len(kept)


def test_rows_that_a_condition_cannot_judge_are_pointed_out(tmp_path):
    log = catalogued(tmp_path, ROWS, "[input]\nwhere = \"bid_status <> 'blocked'\"")
    assert "Rows left out by input.where: 2." in log.warnings
    assert any(": 1. To keep them, add OR" in text for text in log.assumptions)


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("statos = 1", "no columns named 'statos'"),
        ("bid >", "not a SQL condition"),
        ("bid + 1", "not true or false"),
        ("true", "names no column"),
        ("bid IN (SELECT 1)", "cannot hold a query"),
        ("bid > 1; DROP TABLE x", "input.where cannot be used"),
        ("no_such_function(bid)", "input.where cannot be used"),
        ("seen > 3", "not of the type"),
        ("bid > avg(bid)", r"the aggregate avg\(\), which looks across rows"),
        ("row_number() OVER (ORDER BY bid) = 1", "a window function"),
        ("random() < bid", "other rows each time"),
        ("seen > current_date", "other rows each time"),
        pytest.param("bid = 1 OR " * 20_000 + "true", "over 200,000 characters", id="long"),
        ("bid > 1000", "No row of"),
    ],
)
def test_a_bad_condition_is_refused(tmp_path, where, message):
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, ROWS, f"[input]\nwhere = '{where}'")


FIRST_ID = 1234567890123456000
TABLE = pl.DataFrame(
    {
        "request": [FIRST_ID + 7919 * n for n in range(12)],
        "x": [-4.0, 0.0, 0.5, 1.5, 2.5, 3.0, 35.0, 100.0, None, 2.0, 8.0, 500.0],
        "n": [2, 3, None, 35, 70, 99, 0, 1, 2, 2, 8, -7],
        "word": ["true", "false", "unknown", None] * 3,
        "batch": ["2026-01-05", "2026-01-06", "evergreen"] * 4,
        "seen": ["2026-01-02"] * 12,
        "paused": [None, "2026-01-01", "2026-01-09"] * 4,
    }
).with_columns(auction_id=pl.int_range(12), ad_id=pl.lit("a"), bid=1.0)
TESTS = [
    *(
        "request % 4 = 0",
        f"request > {FIRST_ID + 7918}",
        f"request IN ({FIRST_ID + 1}, {FIRST_ID})",
    ),
    *("x = n", "x <> n", "x < n", "n % 2 = 1", "n IN (1, 2)", "n NOT IN (2, 3)", "x IS NULL"),
    *("log10(x) >= 1", "log2(x) > 2", "log(10, x) < 1", "sqrt(x) > 2", "ln(x) < 2", "round(x) = 3"),
    *("n / 100.0 <= 0.35", "x / n > 1", "CAST(x AS INTEGER) = 2", "COALESCE(x, n, 0) > 2"),
    *("max(x, n) > 5", "abs(x - n) BETWEEN 1 AND 6", "iif(x > 2, n, x) > 2", "NULLIF(n, 2) > 0"),
    *(
        "(n > 2) + (x > 2) >= 2",
        "CAST(x / 9000 AS NUMERIC) > 0",
        "n & 1 = 1",
        "substr(seen, 9) > '01'",
    ),
    *("word <> 'false'", "word = 'true'", "substr(word, 1, 1) = 'u'", "word || n = 'true2'"),
    *("batch <> '2026-01-05'", "batch >= '2026-01-06'", "seen < paused", "(x > 1) IS NOT TRUE"),
]


def random_condition(draw):
    one, other, third = draw.sample(TESTS, 3)
    return f"({one} {draw.choice(['AND', 'OR'])} NOT ({other})) OR {third}"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    for number, part in enumerate(TABLE.iter_slices(5)):
        save(part, folder / "parts" / f"{number}.csv")
    return [
        save(TABLE, folder / "a.parquet"),
        save(json_lines(TABLE), folder / "a.jsonl"),
        folder / "parts",
    ]


@pytest.mark.parametrize("where", [*TESTS, *(random_condition(random.Random(n)) for n in range(8))])
def test_a_condition_keeps_the_rows_that_sqlite_does(tmp_path, files, where):
    database = sqlite3.connect(":memory:")
    database.execute(f"CREATE TABLE t ({', '.join(TABLE.columns)})")
    database.executemany(f"INSERT INTO t VALUES ({', '.join('?' * TABLE.width)})", TABLE.rows())
    try:
        expected = {str(n) for (n,) in database.execute(f"SELECT auction_id FROM t WHERE {where}")}
    except sqlite3.OperationalError:
        pytest.skip("This SQLite was built without its mathematical functions.")
    finally:
        database.close()
    assert 0 < len(expected) <= len(TABLE)
    for path in files:
        study = ingested(tmp_path / path.name, path, f'[input]\nwhere = "{where}"')
        assert set(stored_rows(study)["auction_id"]) == expected, path.name


def test_a_condition_may_have_a_thousand_parts(tmp_path):
    where = " OR ".join(f"n = {number}" for number in range(35, 1035))
    assert len(stored_rows(ingested(tmp_path, TABLE, f"[input]\nwhere = '{where}'"))) == 3


def test_uuids_are_spelt_alike_in_every_file(tmp_path):
    ids = [uuid.uuid5(uuid.NAMESPACE_OID, str(n)) for n in range(3)]
    typed = pa.array([each.bytes for each in ids], pa.binary(16)).cast(pa.uuid())
    parquet.write_table(
        pa.table({"auction_id": typed, "ad_id": [1] * 3, "bid": [1] * 3}), tmp_path / "a"
    )
    config = f"[input]\nwhere = \"auction_id <> '{ids[0]}'\""
    study = ingested(tmp_path, tmp_path / "a", config, clicks=f"auction_id,ad_id\n{ids[1]},1\n")
    assert dict(stored_rows(study)["auction_id", "clicked"].rows()) == {
        str(ids[1]): True,
        str(ids[2]): False,
    }


LOG = "auction_id,ad_id,bid,position\n1,a,2,1\n2,a,2,1\n3,a,2,1\n"
EVENTS = "auction_id,ad_id,event_type,is_bot\n1,a,imp,0\n2,a,click,0\n3,a,click,1\n"


def test_only_the_events_that_meet_their_condition_are_clicks(tmp_path):
    config = "[input]\nclicks_where = \"event_type = 'click' AND NOT is_bot\""
    log = catalogued(tmp_path, LOG, config, clicks=EVENTS)
    assert (log.clicks_by_day, log.assumptions) == ([1], [])
    assert "Rows of the click log left out by input.clicks_where: 2." in log.warnings
    with pytest.raises(InputError, match=r"no columns named 'bid', which input\.clicks_where uses"):
        ingested(tmp_path, LOG, "[input]\nclicks_where = 'bid > 1'", clicks=EVENTS)


def test_columns_that_may_tell_the_real_clicks_are_named_with_conditions_that_work(tmp_path):
    advice = catalogued(tmp_path, LOG, clicks=EVENTS).assumptions
    conditions = [text.partition('clicks_where = "')[2].partition('"')[0] for text in advice]
    config = f'[input]\nclicks_where = "{" AND ".join(conditions)}"'
    assert catalogued(tmp_path / "again", LOG, config, clicks=EVENTS).clicks_by_day == [1]
