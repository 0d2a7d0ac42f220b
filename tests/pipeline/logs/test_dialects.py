"""Each writer's quirks are read rightly, or the message names the real cause."""

import gzip
import io
import pickle
import re
import tarfile
import zipfile
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pyarrow as pa
import pyarrow.compute as pc
import pytest
from pyarrow import ipc, orc, parquet

from pipeline.errors import InputError
from pipeline.logs.formats import text
from tests.pipeline.forms import CLEAN, NESTED, workbook, written
from tests.pipeline.studies import catalogued, ingested, save, stored_rows, studied
from tests.pipeline.writers import COMPRESSIONS, by_fastavro, by_pyarrow


def keywords(folder, separator, cells, config=""):
    rows = (separator.join([f"r{n}", cell, "a", "1"]) for n, cell in enumerate(cells))
    log = "\n".join([separator.join(["auction_id", "keyword", "ad_id", "bid"]), *rows, ""])
    return stored_rows(ingested(folder, log, config))["keyword"].to_list()


@pytest.mark.parametrize(
    ("separator", "cells", "read"),
    [
        (",", [r'"tv 55\", black"', r"a\b", r'"a\\,b"'], ['tv 55", black', r"a\b", r"a\,b"]),
        (",", [r'"tv 55\""', r'"tv 65\""'], ['tv 55"', 'tv 65"']),
        (",", ['"C:\\dir\\"', '"a ""b"""'], ["C:\\dir\\", 'a "b"']),
        (",", [r"a\,b", r"55\" tv"], ["a,b", '55" tv']),
        (",", ['"red" shoes', '"a,b"'], ['"red" shoes', "a,b"]),
        (",", ['"red', "x", '55"'], ['"red', "x", '55"']),
        (",", [r"\N", "NULL"], ["", "NULL"]),
        ("\t", ['"red shoes"', "red shoes"], ['"red shoes"', "red shoes"]),
        ("\t", ['"red', 'tv 55"'], ['"red', 'tv 55"']),
        ("\t", ['"red'], ['"red']),
        ("\t", ['"a, b"', "c"], ["a, b", "c"]),
        ("\t", ['"a\tb"', '"c"'], ["a\tb", "c"]),
        ("\t", ['"a ""b"""', '"c"'], ['a "b"', "c"]),
        ("\t", [r"a\tb", r"c\\d", r"\N"], ["a\tb", r"c\d", ""]),
        ("\t", ["a\\\tb", "c\\\nd"], ["a\tb", "c\nd"]),
        ("\t", [r"C:\temp", r"a\d"], [r"C:\temp", r"a\d"]),
        ("\t", [r"a\\b"], [r"a\\b"]),
        ("|", [r"a\|b"], ["a|b"]),
    ],
)
def test_quotes_and_escapes_are_read_as_their_writer_meant(tmp_path, separator, cells, read):
    assert keywords(tmp_path, separator, cells) == read


def test_the_config_may_name_the_dialect(tmp_path):
    assert keywords(tmp_path, "\t", ['"a b"', "c"], "[input]\ndialect = 'standard'") == ["a b", "c"]
    assert keywords(tmp_path, ",", ['"a b"', "c"], "[input]\ndialect = 'unquoted'") == [
        '"a b"',
        "c",
    ]


@pytest.mark.parametrize("size", [1, 7, 20])
def test_a_dialect_that_shows_late_is_read_in_blocks_of_any_size(tmp_path, monkeypatch, size):
    monkeypatch.setattr(text.Text.blocks, "__defaults__", (size,))
    cells = ["plain", '"a,b"', '"c\nd"', '"e\\"\n,f"']
    assert keywords(tmp_path, ",", cells) == ["plain", "a,b", "c\nd", 'e"\n,f']


def test_a_missing_advertiser_is_nobodys_name(tmp_path):
    log = "auction_id,ad_id,advertiser_id,bid\n1,a,\\N,3\n1,b,\\N,2\n"
    config = "[study]\nbidders = 'fixed'\n[[policies]]\none_per_advertiser = true"
    assert studied(tmp_path, log, config).frontier.table["revenue"].to_list() == [2, 2]
    log = log.replace("\\N", "NULL")
    assert "list it under null_values" in " ".join(catalogued(tmp_path, log).warnings)
    rows = stored_rows(ingested(tmp_path, log, "[input]\nnull_values = ['NULL']"))
    assert rows["advertiser_id"].to_list() == ["a", "b"]


def test_control_characters_reach_no_picture_and_no_terminal(cli, tmp_path):
    log = CLEAN.replace("café", "ca\x07\x1b[2J\uffff").replace("Acme", "A\x0bcme")
    config = save(
        '[study]\nbidders = "fixed"\n[[policies]]\nname = "a\\u0001\\\\b"\nreserve_price = 1',
        tmp_path / "c.toml",
    )
    done = cli(
        "run", save(log, tmp_path / "a\x1b.csv"), "--config", config, "--out", tmp_path / "out"
    )
    assert (done.status, "\x1b" in done.out + done.err) == (0, False)
    assert "a\ufffd\\b" in (tmp_path / "out/charts/revenue_clicks.svg").read_text()


def arrow_file(**columns):
    table = pa.table({"auction_id": [1, 2], "ad_id": ["a", "a"], "bid": [1, 1]} | columns)

    def write(file):
        with ipc.new_file(file, table.schema) as writer:
            writer.write(table)

    return written(write)


WHEN = datetime(2026, 1, 5, 9, 30, tzinfo=UTC)
TEXTS, AMOUNTS = pa.array(["x", "y"]), [Decimal("0.7"), Decimal("0")]
UNION = pa.UnionArray.from_sparse(pa.array([0, 1], pa.int8()), [pa.array([7, 7]), TEXTS])
TYPES = [
    *(
        ("bid", pa.array(AMOUNTS, kind), [0.7, 0])
        for kind in (pa.decimal32(5, 2), pa.decimal64(9, 2), pa.decimal256(76, 38))
    ),
    ("bid", pa.array([0.5, 2]).cast(pa.float16()), [0.5, 2]),
    ("bid", pc.run_end_encode(pa.array([0.7, 0.7])), [0.7, 0.7]),
    (
        "ad_id",
        pa.array([Decimal(10**37 + 1), Decimal(0)], pa.decimal256(76, 38)),
        [str(10**37 + 1), "0"],
    ),
    *(
        ("ad_id", TEXTS.cast(kind), ["x", "y"])
        for kind in (pa.string_view(), pa.binary_view(), pa.large_binary(), pa.binary(1))
    ),
    (
        "ad_id",
        pa.DictionaryArray.from_arrays(pa.array([1, 0], pa.uint8()), TEXTS.cast(pa.string_view())),
        ["y", "x"],
    ),
    ("ad_id", pc.run_end_encode(TEXTS), ["x", "y"]),
    ("ad_id", TEXTS.cast(pa.json_()), ["x", "y"]),
    ("ad_id", UNION, ["7", "y"]),
    *(
        ("timestamp", pa.array([WHEN] * 2, pa.timestamp(unit, zone)), [WHEN] * 2)
        for unit, zone in [("s", "+05:30"), ("ns", "-00:15"), ("ms", "US/Pacific-New"), ("us", "Z")]
    ),
    ("timestamp", pa.array([WHEN.date()] * 2, pa.date64()), [WHEN.replace(hour=0, minute=0)] * 2),
    ("clicked", pa.array([1, 0], pa.int8()).cast(pa.bool8()), [True, False]),
    ("price", pa.nulls(2), [None, None]),
]
NO_CELLS = [
    pa.array([[Decimal(1)], []], pa.list_(pa.decimal256(50))),
    pa.array([[1], []], pa.list_view(pa.int8())),
    pa.array([[("a", 1)], []], pa.map_(pa.string(), pa.int8())),
    pa.array([(1, 2, 3)] * 2, pa.month_day_nano_interval()),
    pa.array([timedelta(1)] * 2, pa.duration("s")),
    pa.array([1, 2], pa.time32("s")),
]


@pytest.mark.parametrize(
    ("name", "cells", "read"), TYPES, ids=[str(cells.type) for _, cells, _ in TYPES]
)
def test_every_arrow_type_is_read(tmp_path, name, cells, read):
    assert stored_rows(ingested(tmp_path, arrow_file(**{name: cells})))[name].to_list() == read


@pytest.mark.parametrize("cells", NO_CELLS, ids=[str(cells.type) for cells in NO_CELLS])
def test_a_type_that_holds_no_amount_is_refused_only_where_it_is_used(tmp_path, cells):
    assert len(stored_rows(ingested(tmp_path, arrow_file(status=cells)))) == 2
    with pytest.raises(InputError, match="column 'bid' has type"):
        ingested(tmp_path, arrow_file(bid=cells))


def test_init_takes_every_arrow_type(cli, tmp_path):
    columns = {
        f"c{n}": cells for n, cells in enumerate([*(cells for _, cells, _ in TYPES), *NO_CELLS])
    }
    assert (
        cli(
            "init", save(arrow_file(**columns), tmp_path / "a"), "--out", tmp_path / "c.toml"
        ).status
        == 0
    )


def test_candidates_in_any_kind_of_list_are_read(tmp_path):
    clean, table = stored_rows(ingested(tmp_path / "clean", CLEAN)), NESTED.to_arrow()
    lists = table["candidates"].combine_chunks()
    views = pa.array(lists.to_pylist(), pa.list_view(lists.type.value_type))
    files = [
        arrow_file(**{name: table[name] for name in table.column_names} | {"candidates": views}),
        by_fastavro(NESTED),
        by_pyarrow(orc.write_table, NESTED),
    ]
    config = "[columns]\nad_id = 'candidates.ad_id'\nbid = 'candidates.bid'"
    for content in files:
        assert stored_rows(ingested(tmp_path, content, config)).equals(clean)


@pytest.mark.parametrize("is_arrow", [False, True])
def test_text_that_is_not_utf8_is_refused_by_file_and_column(tmp_path, is_arrow):
    latin = pa.array(["café".encode("latin-1")] * 2).view(pa.string())
    content = arrow_file(keyword=latin)
    if not is_arrow:
        content = written(
            lambda file: parquet.write_table(
                ipc.open_file(arrow_file(keyword=latin)).read_all(), file
            )
        )
    with pytest.raises(InputError, match=r"day.1: column 'keyword' .*another encoding"):
        ingested(tmp_path, save(content, tmp_path / "day.1"))


def archive(kind):
    file = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(file, "w") as zipped:
            zipped.writestr("log.csv", CLEAN)
    else:
        with tarfile.open(fileobj=file, mode="w:gz") as tar:
            tar.addfile(tarfile.TarInfo("log.csv"))
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (archive("zip"), "a zip archive"),
        (archive("tar"), "a tar archive"),
        (pickle.dumps(CLEAN), "a Python pickle"),
        (b"\x89LZO\0\r\n\x1a\n", "LZO"),
        (b"SEQ\x06\x19org.apache.hadoop.io.Text", "SequenceFile"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1", "old or encrypted Excel"),
        (b"<?xml version='1.0'?><Error>AccessDenied</Error>", "failed download"),
        (bytes(range(1, 256)) * 9, "neither text nor"),
        (
            written(
                lambda f: orc.write_table(
                    pa.table(
                        dict.fromkeys(
                            ["operation", "originalTransaction", "rowId", "currentTransaction"],
                            (1,),
                        )
                    ),
                    f,
                )
            ),
            "transactional Hive",
        ),
    ],
    ids=range(9),
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause):
        ingested(tmp_path, save(content, tmp_path / "log.csv"))


@pytest.mark.parametrize("suffix", list(COMPRESSIONS)[1:])
def test_a_compressed_file_that_is_cut_short_is_refused(tmp_path, suffix):
    content = COMPRESSIONS[suffix](CLEAN.encode())
    with pytest.raises(InputError, match="cut short"):
        ingested(tmp_path, save(content[:-5], tmp_path / f"log.csv{suffix}"))


@pytest.mark.parametrize("pattern", ["logs", "logs/*"])
def test_sidecar_empty_and_unfinished_files_are_passed_over_and_named(cli, tmp_path, pattern):
    save(CLEAN, tmp_path / "logs/9.csv")
    others = {
        "describe other files": {
            "1.csv.metadata": b"\nauction_id\x01",
            "manifest.json": "auction_id",
            "1.csv.md5": "x",
        },
        "are empty": {
            "2.csv": "",
            "3.json.gz": gzip.compress(b""),
            "4.json": "[]\n",
            "000000_0": "",
        },
        "still being copied": {
            f"5.csv{end}": CLEAN.replace("007", "8")
            for end in ("._COPYING_", ".part", ".tmp", ".6aBc0eF1")
        },
    }
    for files in others.values():
        for name, content in files.items():
            save(content, tmp_path / "logs" / name)
    log = catalogued(tmp_path, tmp_path / pattern)
    assert log.auctions == 2
    assert all(
        f"{why}: {len(files)}, such as" in " ".join(log.warnings) for why, files in others.items()
    )
    assert "5 rows of" in cli("init", tmp_path / pattern, "--out", tmp_path / "c.toml").out


def test_formulas_are_read_only_if_their_values_were_saved(tmp_path):
    book = workbook(
        log=[["auction_id", "ad_id", "bid", "quality", "note"], [1, "a", 2, "=1/2", "=1"]]
    )
    with pytest.raises(InputError, match="column 'quality' has formulas with no saved values"):
        ingested(tmp_path, save(book, tmp_path / "log.xlsx"))
    with (
        zipfile.ZipFile(io.BytesIO(book)) as old,
        zipfile.ZipFile(tmp_path / "saved.xlsx", "w") as new,
    ):
        for name in old.namelist():
            new.writestr(
                name, re.sub(rb"1/2</f><v ?(/>|></v>)", b"1/2</f><v>0.5</v>", old.read(name))
            )
    assert stored_rows(ingested(tmp_path, tmp_path / "saved.xlsx"))["quality"].to_list() == [0.5]
