"""A lake table or a database gives the rows that it has now, and no others."""

import base64
import json
import struct
import sys
import traceback
from datetime import UTC, date, datetime
from pathlib import Path

import polars as pl
import pytest
from deltalake import write_deltalake
from pyroaring import BitMap64

from pipeline import api
from pipeline.config import Settings, load_settings
from pipeline.errors import InputError
from pipeline.logs.sources.calendar import Calendar
from pipeline.logs.sources.find import find_sources
from tests.pipeline.forms import CLEAN, NESTED, TYPED
from tests.pipeline.sites import free_port
from tests.pipeline.studies import (
    NO_PICTURES,
    Url,
    contents,
    ingested,
    save,
    simulate,
    stored_rows,
    summary,
)
from tests.pipeline.tables import KINDS, PASSWORD, Postgres
from tests.pipeline.writers import arrow

WRONG = TYPED.with_columns(bid=99.0)
EXTRA = TYPED.with_columns(auction_id=pl.lit("gone"))[:2]
QUICK = f"[study]\nbidders = 'fixed'\n[[policies]]\nreserve_price = 1\n{NO_PICTURES}"


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return stored_rows(ingested(tmp_path_factory.mktemp("clean"), CLEAN))


@pytest.fixture(scope="module")
def week():
    return simulate(auctions=140, days=7)[0].select(TYPED.columns).cast(TYPED.schema)


def read(folder, address, config=""):
    return stored_rows(ingested(folder, Url(address), config))


@pytest.mark.parametrize("kind", KINDS)
def test_a_table_reads_as_it_stands_after_each_change(tmp_path, new_table, clean, kind):
    table = new_table(kind, WRONG)
    table.overwrite(TYPED[:2])
    table.append(pl.concat([EXTRA, TYPED[2:]]))
    table.delete("auction_id = 'gone'")
    assert read(tmp_path / "a", table.address).equals(clean)
    table.compact()
    study = ingested(tmp_path / "b", Url(table.address))
    assert stored_rows(study).equals(clean)
    [source] = study.days[0].source.logs
    snapshots = {
        "delta": lambda: "Delta version 4",
        "iceberg": lambda: f"Iceberg snapshot {table.table.current_snapshot().snapshot_id}",
    }
    assert source.snapshot.startswith(snapshots.get(kind, lambda: "read at 20")())


def test_rows_under_a_deletion_vector_are_gone(tmp_path, clean):
    """deltalake rewrites a file to delete from it, so this commit is written as Spark would."""
    table = tmp_path / "table"
    rows = arrow(pl.concat([EXTRA, TYPED]))
    write_deltalake(table, rows, configuration={"delta.enableDeletionVectors": "true"})
    actions = map(json.loads, next(table.glob("_delta_log/*.json")).read_text().splitlines())
    added = next(action["add"] for action in actions if "add" in action)
    gone = (pl.read_parquet(table / added["path"])["auction_id"] == "gone").arg_true()
    bitmap = struct.pack("<I", 1681511377) + BitMap64(gone).serialize()
    z85 = "0123456789abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ.-:+=^!/*?&<>()[]{}@%$#"
    b85 = "0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz!#$%&()*+-;<=>?@^_`{|}~"
    inline = base64.b85encode(bitmap, pad=True).decode().translate(str.maketrans(b85, z85))
    vector = {
        "storageType": "i",
        "pathOrInlineDv": inline,
        "sizeInBytes": len(bitmap),
        "cardinality": 2,
    }
    commit = [
        {"remove": {"path": added["path"], "dataChange": True}},
        {"add": added | {"deletionVector": vector}},
    ]

    def version():
        return find_sources([str(table)])[0].table.versions([None], ["bid"])

    before = version()
    save("\n".join(map(json.dumps, commit)), table / f"_delta_log/{1:020}.json")
    assert read(tmp_path, str(table)).equals(clean)
    assert version() != before


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_nested_candidates_in_a_lake_table_are_read(tmp_path, new_table, clean, kind):
    assert read(tmp_path, new_table(kind, NESTED).address).equals(clean)


@pytest.mark.parametrize("kind", ["delta", "iceberg"])
def test_the_files_of_a_lake_table_are_never_read_as_files(tmp_path, new_table, clean, kind):
    table = new_table(kind, WRONG)
    table.overwrite(TYPED)
    folder = Path(table.address)
    file = next(folder.rglob("*.parquet"))
    (tmp_path / "link.parquet").symlink_to(file)
    inside = [
        f"{folder}/*",
        f"{folder}/**/*.parquet",
        f"{folder.parent}/**/*.parquet",
        file,
        tmp_path / "link.parquet",
    ]
    for pattern in [*inside, *(path for path in folder.iterdir() if path.is_dir())]:
        with pytest.raises(
            InputError, match=f"lies inside {folder}, which is an? {kind.title()} table"
        ):
            read(tmp_path, str(pattern))
    for number, pattern in enumerate([folder.parent, f"{folder.parent}/auc*"]):
        assert read(tmp_path / str(number), str(pattern)).equals(clean)


@pytest.mark.parametrize(("mark", "kind"), [(".hoodie/x", "Hudi"), ("snapshot/LATEST", "Paimon")])
def test_other_lake_tables_are_refused_by_name(tmp_path, mark, kind):
    save(TYPED, tmp_path / "table/day=1/a.parquet")
    save("1", tmp_path / "table" / mark)
    for pattern in ("table", "table/day=1"):
        with pytest.raises(InputError, match=f"a {kind} table"):
            ingested(tmp_path, tmp_path / pattern)


def test_an_iceberg_table_is_named_by_its_catalog_or_its_metadata(
    tmp_path, new_table, clean, monkeypatch
):
    table = new_table("iceberg", TYPED)
    first = table.table.metadata_location
    monkeypatch.setenv("PYICEBERG_CATALOG__LAKE__URI", table.uri)
    assert read(tmp_path / "a", "iceberg://lake/ads.auctions").equals(clean)
    table.catalog.drop_table(table.name)
    table.overwrite(WRONG)
    assert read(tmp_path / "b", first).equals(clean)
    with pytest.raises(InputError, match="rival metadata files"):
        read(tmp_path, table.address)


@pytest.mark.parametrize("kind", ["sqlite", "duckdb", "postgres"])
def test_a_query_is_passed_as_written_and_cannot_write(tmp_path, new_table, clean, kind):
    table = new_table(kind, pl.concat([EXTRA, TYPED]))
    database = table.address.partition("#")[0]
    query = "select * from auctions where auction_id not like '%one' and ad_id <> ':a?#//' -- all;"
    config = save(f'[input.logs]\ndatabase = "{database}"\nquery = "{query}"', tmp_path / "c.toml")
    [address] = load_settings(config).input.logs
    assert read(tmp_path, address).equals(clean)
    with pytest.raises(InputError, match="cannot be read"):
        read(tmp_path, f"{database}#with d as (delete from auctions returning *) select * from d")
    with pytest.raises(InputError, match=r"#absent cannot be read: .*absent"):
        read(tmp_path, f"{database}#absent")
    assert len(read(tmp_path / "again", table.address)) == len(clean) + len(EXTRA)


@pytest.mark.parametrize("kind", ["sqlite", "duckdb"])
def test_a_database_file_needs_a_table_only_if_it_has_several(tmp_path, new_table, clean, kind):
    path = new_table(kind, TYPED).path
    assert read(tmp_path, f"{kind}:///{path}").equals(clean)
    new_table(kind, TYPED, "clicks")
    with pytest.raises(InputError, match="It has auctions, clicks"):
        read(tmp_path, str(path))
    with pytest.raises(InputError, match=r"(?i)is a \w+ database. Name it alone"):
        read(tmp_path, str(path.parent))


@pytest.mark.parametrize("kind", ["duckdb", "postgres"])
def test_a_databases_own_types_keep_every_digit(tmp_path, new_table, kind):
    database = new_table(kind, TYPED).address.partition("#")[0]
    uuid = "a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"
    query = (
        f"select '{uuid}'::uuid as auction_id, 18446744073709551617::numeric(30, 2) as ad_id, "
        "1.250::numeric(9, 3) as bid, '2026-01-02 09:30:00+05:30'::timestamptz as timestamp"
    )
    rows = read(tmp_path, f"{database}#{query}").select("auction_id", "ad_id", "bid", "timestamp")
    assert rows.row(0) == (uuid, "18446744073709551617", 1.25, datetime(2026, 1, 2, 4, tzinfo=UTC))


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_days_and_columns_that_are_needed_are_read(tmp_path, new_table, week, kind):
    day = pl.col("timestamp").dt.convert_time_zone("Asia/Tokyo").dt.date()
    first, last = week.select(day).to_series().unique().sort()[3:5]
    is_far = pl.col("timestamp").dt.date() == pl.col("timestamp").dt.date().min()
    # Either of these would stop a run that read it.
    spoilt = week.with_columns(
        keyword=pl.when(is_far).then(pl.lit("k" * 20_000)).otherwise("keyword"),
        note=pl.lit("n" * 11_000),
    )
    zone = "[input]\ntime_zone = 'Asia/Tokyo'\n"
    config = f"{zone}first_day = {first}\nlast_day = {last}"
    expected = stored_rows(
        ingested(tmp_path / "cut", week.filter(day.is_between(first, last)), zone)
    )
    assert read(tmp_path / "table", new_table(kind, spoilt).address, config).equals(expected)
    assert stored_rows(ingested(tmp_path / "file", week, config)).equals(expected)


@pytest.mark.parametrize("kind", ["delta", "iceberg", "sqlite"])
@pytest.mark.parametrize(
    "spelt",
    [
        pl.col("timestamp").dt.epoch("ms"),
        pl.col("timestamp").dt.to_string("%Y%m%d%H").cast(pl.Int64),
        pl.col("timestamp").dt.to_string("%FT%TZ"),
        pl.col("timestamp").dt.replace_time_zone(None),
    ],
    ids=["epoch", "hour", "text", "naive"],
)
def test_times_of_any_type_cut_a_table_into_its_days(new_table, week, kind, spelt):
    [whole] = find_sources([new_table(kind, week.with_columns(spelt)).address])
    calendar, sizes = (
        Calendar.of(whole.table, "timestamp"),
        dict(week["timestamp"].dt.date().value_counts().rows()),
    )
    days = sorted(sizes)
    assert (
        calendar.first,
        calendar.last_before(date(2099, 1, 1)),
        calendar.last_before(days[3]),
    ) == (days[0], days[-1], days[2])
    parts = calendar.parts(days[1:3], ["bid"])
    counts = [
        sum(len(cells.rows) for cells in whole.table.open(part).batches({"bid": False}))
        for part in parts
    ]
    assert counts == [sizes[days[1]], sizes[days[2]], 0]


def test_times_that_do_not_sort_are_not_cut(new_table, week):
    rows = week.with_columns(pl.col("timestamp").dt.to_string("%d/%m/%Y"))
    assert (
        Calendar.of(find_sources([new_table("sqlite", rows).address])[0].table, "timestamp") is None
    )


def test_a_table_goes_from_init_to_a_report_that_holds_no_password(cli, tmp_path, new_table, week):
    table = new_table("postgres", week)
    drafted = cli("init", table.address, "--out", tmp_path / "config.toml")
    save(drafted.out + QUICK, tmp_path / "config.toml")
    done = cli("run", "--config", tmp_path / "config.toml", "--out", tmp_path / "out")
    assert (done.status, summary(tmp_path / "out")["auctions"]) == (0, 140)
    [source] = summary(tmp_path / "out")["provenance"]["inputs"]["logs"]
    assert source["snapshot"] in (tmp_path / "out/report.html").read_text()
    written = b"".join(contents(tmp_path).values()) + (drafted.err + done.out + done.err).encode()
    assert b"hunter2" not in written


def everything_said(error):
    """Dagster shows an error's context even where Python would not."""
    errors = [error]
    while following := errors[-1].__cause__ or errors[-1].__context__:
        errors.append(following)
    return "".join(line for each in errors for line in traceback.format_exception_only(each))


@pytest.mark.parametrize(
    ("database", "message"),
    [
        ("postgresql://analyst:hunter2@127.0.0.1:{port}/x", "holds a password"),
        ("postgresql://analyst:hunter2#1@127.0.0.1:{port}/x", "holds a password"),
        ("postgresql://127.0.0.1:{port}/x?password=hunter2", "holds a password"),
        ("mssql+pyodbc:///?odbc_connect=PWD%3Dhunter2", "holds a password"),
        ("postgresql://analyst:${{ADS_PASSWORD}}@127.0.0.1:{port}/x", "refused"),
        ("postgresql://analyst:${{UNSET}}@127.0.0.1:{port}/x", "variable UNSET"),
        ("postgresql://127.0.0.1:${{ADS_PASSWORD}}/x", "cannot be read"),
        ("${{ADS_PASSWORD}}", "cannot be read"),
        ("warehouse://analyst:${{ADS_PASSWORD}}@127.0.0.1/x", "dialect for warehouse"),
    ],
)
def test_no_error_holds_a_password(monkeypatch, database, message):
    monkeypatch.setenv("ADS_PASSWORD", PASSWORD)
    logs = {"database": database.format(port=free_port()), "table": "auctions"}
    with pytest.raises(InputError, match=message) as raised:
        api.study(config={"input": {"logs": logs}})
    assert "hunter2" not in everything_said(raised.value)


def test_a_password_that_the_server_repeats_is_hidden(tmp_path, postgres, monkeypatch):
    monkeypatch.setenv("ADS_PASSWORD", PASSWORD)
    database = Postgres(postgres, "").database
    with pytest.raises(InputError, match=r'integer: "\*\*\*"') as raised:
        read(tmp_path, f"{database}#select cast('{PASSWORD}' as int)")
    assert "hunter2" not in everything_said(raised.value)


@pytest.mark.parametrize(
    ("kind", "module"),
    [
        ("delta", "deltalake"),
        ("iceberg", "pyiceberg"),
        ("duckdb", "fsspec"),
        ("postgres", "psycopg"),
    ],
)
def test_a_missing_extra_says_how_to_install_it(tmp_path, new_table, monkeypatch, kind, module):
    address = "postgresql://127.0.0.1/x#t" if kind == "postgres" else new_table(kind, TYPED).address
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=rf"pip install '\.\[{kind}\]'"):
        read(tmp_path, address)


def test_days_are_for_a_log_that_has_them(tmp_path):
    with pytest.raises(InputError, match="no timestamp, which first_day"):
        ingested(tmp_path, TYPED.drop("timestamp"), "[input]\nfirst_day = 2026-01-01")
    with pytest.raises(InputError, match="no auction from first_day"):
        ingested(tmp_path, TYPED, "[input]\nfirst_day = 2027-01-01")
    with pytest.raises(InputError, match="after last_day"):
        Settings().changed("input", first_day="2026-02-01", last_day="2026-01-01")


def test_a_duckdb_column_may_be_named_by_one_of_its_keywords(tmp_path, new_table):
    rows = pl.DataFrame({"auction_id": ["1"], "ad_id": ["a"], "bid": [1.0]})
    table = new_table("duckdb", rows.with_columns(at=datetime(2026, 1, 5, tzinfo=UTC)))
    stored = ingested(tmp_path, Url(table.address), "[columns]\ntimestamp = 'at'")
    assert [day.day for day in stored.days] == ["2026-01-05"]
