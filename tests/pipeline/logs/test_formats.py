"""Every format and layout gives what the clean file gives, and a damaged file is named."""

import bz2
import gzip
import json

import polars as pl
import pyarrow as pa
import pytest
from polars.testing import assert_frame_equal
from pyarrow import parquet

from pipeline.errors import InputError
from pipeline.logs.provenance.merging import merged_provenance, notes
from tests.pipeline.forms import (
    CLEAN,
    HEADER,
    NESTED,
    SHEET,
    TEXT,
    TYPED,
    json_lines,
    respelt,
    workbook,
    written,
)
from tests.pipeline.studies import ingested, save, simulate, stored_rows

TOP, *LINES = CLEAN.splitlines(keepends=True)
BODY = "".join(LINES)


def zstd(content):
    return pa.compress(content, "zstd", asbytes=True)


FORMS = {
    "log.parquet": written(TYPED.write_parquet),
    "text.parquet": written(TEXT.write_parquet),
    "narrow.parquet": written(
        TYPED.cast(
            {
                "bid": pl.Decimal(9, 2),
                "price": pl.Float32,
                "keyword": pl.Categorical,
                "ad_id": pl.Binary,
                "clicked": pl.Int8,
            }
        ).write_parquet
    ),
    "000000_0": written(TYPED.write_parquet),
    "log.parquet.gz": gzip.compress(written(TYPED.write_parquet)),
    "log.arrow": written(TYPED.write_ipc),
    "log.arrows": written(TYPED.write_ipc_stream),
    "log.tsv": respelt("\t"),
    "pipes.txt": respelt("|"),
    "LOG.CSV.GZ": gzip.compress(CLEAN.encode()),
    "members.csv.gz": gzip.compress(TOP.encode()) + gzip.compress(BODY.encode()),
    "log.csv.zst": zstd(CLEAN.encode()),
    "log.csv.bz2": bz2.compress(CLEAN.encode()),
    "log.csv.lz4": pa.compress(CLEAN.encode(), "lz4", asbytes=True),
    "log.jsonl": json_lines(TYPED).replace('"18446744073709551617"', "18446744073709551617"),
    "log.json.gz": gzip.compress(json_lines(TYPED).encode()),
    "array.json": json.dumps(json.loads(TYPED.write_json()), indent=2),
    "log.xlsx": workbook(log=SHEET),
    "titled.xlsx": workbook(
        about=[["An export"]],
        log=[["Auctions"], [], *SHEET[:3], [], *SHEET[3:], ["Total", *[None] * 4, 9]],
    ),
    "nested.parquet": written(NESTED.write_parquet),
    "nested.arrow": written(NESTED.write_ipc),
    "nested.jsonl": json_lines(NESTED),
    "deeper.parquet": written(
        NESTED.select("timestamp", page=pl.struct(pl.exclude("timestamp"))).write_parquet
    ),
    "deeper.jsonl": json_lines(NESTED.select("timestamp", page=pl.struct(pl.exclude("timestamp")))),
    "bom.csv": CLEAN.encode("utf-8-sig"),
    "utf16.txt": respelt("\t").encode("utf-16"),
    "utf16be.csv": CLEAN.encode("utf-16-be"),
    "cp1252.csv": CLEAN.encode("cp1252"),
    "mac.csv": CLEAN.replace("\n", "\r").replace("é", "e\u0301"),
    "pasted.csv": CLEAN.replace(" ", "\xa0", 1).replace("Acme", " Acme\0"),
    "windows.csv": CLEAN.replace("\n", "\r\n").rstrip(),
    "titles.csv": f'Auctions, all of them\n"Exported:",today\n\n{CLEAN}',
    "sep.csv": "sep=;\n" + respelt(";"),
    "blanks.csv": f"{TOP}\n  \n{BODY},,,,,,,,,\n\n(5 rows)\n",
    "totals.csv": f"{CLEAN}Total,,,,,1255.45,,,7.45,\nGrand total,9\n",
    "joined.csv": TOP + "".join(LINES[:2]) + TOP + "".join(LINES[2:]),
    "words.csv": TOP.replace("_", " ").title().replace("Bid", "Bid ($)") + BODY,
    "camel.csv": TOP.replace("_id", "Id") + BODY,
    "spaced.csv": TEXT.write_csv(quote_style="always").replace('","', '", "'),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    rows = stored_rows(ingested(tmp_path_factory.mktemp("clean"), CLEAN))
    expected = TYPED.with_columns(pl.col("position").fill_null(0)).sort("auction_id", "ad_id")
    assert_frame_equal(rows.select(HEADER), expected, check_exact=True)
    return rows


@pytest.mark.parametrize("name", FORMS)
def test_each_form_reads_as_the_clean_file(tmp_path, clean, name):
    assert stored_rows(ingested(tmp_path, save(FORMS[name], tmp_path / name))).equals(clean)


@pytest.mark.parametrize("pattern", ["logs", "logs/**/part*"])
def test_files_may_differ_in_format_order_and_types(tmp_path, clean, pattern):
    save(TYPED[:1].select(HEADER[::-1]), tmp_path / "logs/part1.parquet")
    save(TEXT[1:2], tmp_path / "logs/more/part2.csv")
    save(json_lines(TYPED[2:3]), tmp_path / "logs/part3.json")
    save(
        TYPED[3:].cast({"auction_id": pl.Int32, "position": pl.Float64}), tmp_path / "logs/part4.pq"
    )
    save(TOP, tmp_path / "logs/part5.csv")
    save(CLEAN.replace("007", "8"), tmp_path / "logs/_temporary/part6.csv")
    for name in ("_SUCCESS", ".part1.crc", "README.txt", "facts.json"):
        save('{"not": "a log"}', tmp_path / "logs" / name)
    assert stored_rows(ingested(tmp_path, tmp_path / pattern)).equals(clean)


def test_hive_folders_give_their_columns(tmp_path, clean):
    TYPED.write_parquet(tmp_path / "logs", partition_by=["keyword", "auction_id"])
    for path in tmp_path.glob("logs/**/*.parquet"):
        pl.read_parquet(path).drop("keyword", "auction_id").write_parquet(path)
    assert stored_rows(ingested(tmp_path, tmp_path / "logs")).equals(clean)


def test_a_nested_name_that_repeats_must_be_chosen(tmp_path, clean):
    log = NESTED.with_columns(price=99.0)
    with pytest.raises(InputError, match=r"'candidates.price'.*\[columns\]"):
        ingested(tmp_path, log)
    assert stored_rows(ingested(tmp_path, log, "[columns]\nprice = 'candidates.price'")).equals(
        clean
    )


def test_a_name_in_some_other_struct_is_not_ours(tmp_path, clean):
    log = NESTED.with_columns(product=pl.struct(weight=2.0, price=99.0))
    assert stored_rows(ingested(tmp_path, log)).equals(clean)


def test_an_advertiser_called_total_is_kept(tmp_path):
    log = "brand,auction_id,ad_id,bid\nTotal,1,a,2\nTotal,,,2\n"
    assert stored_rows(ingested(tmp_path, log))["bid"].to_list() == [2]


@pytest.mark.parametrize(
    ("ids", "text"),
    [
        (pa.array([2**64 - 1], pa.uint64()), str(2**64 - 1)),
        (pa.array([10**30 + 1], pa.decimal128(38)), str(10**30 + 1)),
        (
            pa.array([b"\xff" * 16], pa.binary(16)).cast(pa.uuid()),
            "ffffffff-ffff-ffff-ffff-ffffffffffff",
        ),
        (pa.array([b"\xff" * 16], pa.binary(16)), "f" * 32),
        (pa.array(["007"]).dictionary_encode(), "007"),
        (pa.array([7.0]), "7"),
    ],
)
def test_ids_of_any_type_keep_every_digit(tmp_path, ids, text):
    tags = pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int8()))
    log = pa.table({"auction_id": ids, "ad_id": ["a"], "bid": [1], "tags": tags})
    parquet.write_table(log, tmp_path / "log.parquet")
    assert stored_rows(ingested(tmp_path, tmp_path / "log.parquet"))["auction_id"][0] == text


def test_what_is_assumed_or_passed_over_is_said(tmp_path):
    save(FORMS["totals.csv"].encode("cp1252"), tmp_path / "logs/a.csv")
    save(json_lines(NESTED) + '{"auction_id": "8", "candidates": []}\n', tmp_path / "logs/b.jsonl")
    save("sku,colour\n7,red\n", tmp_path / "logs/xab")
    study = ingested(tmp_path, tmp_path / "logs")
    said = " ".join(notes(merged_provenance(study.store, study.days)))
    assert all(part in said for part in ("Windows-1252", "rows of totals", "empty list", "xab"))


def test_another_code_page_is_refused_until_it_is_named(tmp_path):
    log = "auction_id,ad_id,bid,keyword\n1,a,1,обувь\n".encode("cp1251")
    with pytest.raises(InputError, match=r"log.csv, line 2 .*set encoding"):
        ingested(tmp_path, log)
    assert (
        stored_rows(ingested(tmp_path, log, "[input]\nencoding = 'cp1251'"))["keyword"][0]
        == "обувь"
    )


def test_two_sheets_of_auctions_need_a_choice(tmp_path, clean):
    path = save(workbook(old=SHEET[:2], new=SHEET), tmp_path / "log.xlsx")
    with pytest.raises(InputError, match="set sheet"):
        ingested(tmp_path, path)
    assert stored_rows(ingested(tmp_path, path, "[input]\nsheet = 'new'")).equals(clean)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([1, "a", 1, "#DIV/0!"], "row 2: column 'price' is '#DIV/0!'"),
        ([2**60, "a", 1], "lost digits"),
    ],
)
def test_what_a_spreadsheet_has_spoilt_is_refused(tmp_path, row, message):
    book = workbook(log=[["auction_id", "ad_id", "bid", "price"], row])
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, save(book, tmp_path / "log.xlsx"))


def test_what_first_shows_late_in_a_long_file_is_read(tmp_path):
    """The first accent, the first price and a quoted line break all lie past the first block."""
    filler, count = "x" * 900, 10_000
    log = pl.DataFrame({"auction_id": range(count)}).with_columns(
        ad_id=pl.lit("a"), bid=1, note=pl.lit(f'{filler}\n"{filler[:50]}"\n')
    )
    is_last = pl.col("auction_id") == count - 1
    log = log.with_columns(
        keyword=pl.when(is_last).then(pl.lit("é")), price=pl.when(is_last).then(0.5)
    )
    for name, content in {
        "a.csv": log.write_csv().encode("cp1252"),
        "b.jsonl": json_lines(log),
    }.items():
        rows = stored_rows(ingested(tmp_path, save(content, tmp_path / name)))
        assert len(rows) == count
        assert rows.drop_nulls("price").select("keyword", "price").rows() == [("é", 0.5)]


@pytest.fixture(scope="module")
def whole_files():
    log = simulate(auctions=300)[0].select(HEADER)
    naive = log.with_columns(pl.col("timestamp").dt.replace_time_zone(None))
    return {
        "log.parquet": written(log.write_parquet),
        "log.arrow": written(log.write_ipc),
        "log.arrows": written(log.write_ipc_stream),
        "log.csv": log.write_csv().encode(),
        "quoted.csv": log.write_csv(quote_style="always").encode(),
        "log.csv.gz": gzip.compress(log.write_csv().encode()),
        "log.csv.zst": zstd(log.write_csv().encode()),
        "log.jsonl": json_lines(log).encode(),
        "log.jsonl.zst": zstd(json_lines(log).encode()),
        "array.json": log.write_json().encode(),
        "log.xlsx": workbook(log=[log.columns, *naive.head(200).rows()]),
    }


def cut_in_a_row(content):
    middle = len(content) // 2
    return content[: content.find(b"\n", middle) + 12 or middle]


def zeroed(content):
    middle = len(content) // 2
    return content[:100] + bytes(middle) + content[middle + 100 :]


@pytest.mark.parametrize("spoil", [cut_in_a_row, zeroed, lambda content: content[:-3]])
def test_a_damaged_file_exits_2_and_is_named(cli, tmp_path, whole_files, spoil):
    for name, content in whole_files.items():
        if spoil is zeroed and "arrow" in name:
            continue  # Arrow has no checksum, and zeros are valid numbers.
        path = save(spoil(content), tmp_path / name)
        done = cli("run", path, "--out", tmp_path / "out")
        assert (name, done.status) == (name, 2)
        assert str(path) in done.err


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("part-1", BODY, "part-1 has no header"),
        ("day.avro", "Obj", "day.avro cannot be read"),
        ("_delta_log/0.json", "{}", "Delta table"),
        ("a.csv", f'{TOP}1,,"open,a,,1,,,,\n{BODY}', "line 2 .*quote"),
        ("a.csv", f"{TOP}1,,{'k' * 10_001},a,,1,,,,\n", "row 2: .*10,000 characters"),
        ("a.csv", TOP + "x" * 17_000_000, "16,000,000 characters"),
        ("a.jsonl", '{"a":' * 17 + "1" + "}" * 17, "nested over 16"),
        ("a.jsonl", '{"a":' * 5000 + "1" + "}" * 5000, "nested over 16"),
    ],
    ids=range(8),
)
def test_what_cannot_be_read_is_not_passed_over(tmp_path, name, content, message):
    save(CLEAN, tmp_path / "logs/good.csv")
    save(content, tmp_path / "logs" / name)
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, tmp_path / "logs")
