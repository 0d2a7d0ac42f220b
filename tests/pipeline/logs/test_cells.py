"""Numbers, flags and times, however they are spelt."""

from datetime import timedelta, timezone
from decimal import Decimal
from zoneinfo import ZoneInfo

import polars as pl
import pytest

from pipeline.config import Settings
from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.logs.lookups import BUDGETS, read_lookup
from pipeline.logs.provenance.reading import reading_settings
from tests.pipeline.forms import CLEAN, numbers, respelt, times
from tests.pipeline.studies import ingested, save, simulate, stored_rows

MONEY = ["bid", "price"]
SWAP = str.maketrans(",.", ".,")


def grouped(cell):
    return f"{Decimal(cell):,}"


def scaled(factor):
    return lambda cell: cell and f"{(Decimal(cell) * factor).normalize():f}"


def from_zero(unshown):
    return respelt(position=lambda cell: str(int(cell) - 1) if cell else unshown)


SPELLINGS = {
    "decimal commas": (numbers(lambda cell: cell.replace(".", ","), ";"), ""),
    "quoted decimal commas": (numbers(lambda cell: cell.replace(".", ",")), ""),
    "thousands": (numbers(grouped), ""),
    "thousands points": (numbers(lambda cell: grouped(cell).translate(SWAP), ";"), ""),
    "thousands spaces": (
        numbers(lambda c: grouped(c).replace(",", "\u202f").replace(".", ","), ";"),
        "",
    ),
    "dollars": (numbers(lambda cell: f"${grouped(cell)}", names=MONEY), ""),
    "euros": (numbers(lambda cell: f"{cell}\xa0€", names=MONEY), ""),
    "codes": (numbers(lambda cell: f"USD {cell}", names=MONEY), ""),
    "percentages": (respelt(quality=lambda cell: f"{scaled(100)(cell)}%"), ""),
    "exponents": (numbers(lambda cell: f"{Decimal(cell):E}"), ""),
    "micros": (numbers(scaled(10**6), names=MONEY), "units = 'micros'"),
    "micros and cents": (
        respelt(bid=scaled(10**6), price=scaled(100)),
        "units = { bid = 'micros', price = 'cents' }",
    ),
    "yes and no": (respelt(clicked={"true": "Yes", "false": "NO"}.get), ""),
    "1 and nothing": (respelt(clicked={"true": "1.0", "false": ""}.get), ""),
    **{
        f"null as {null}": (
            respelt(**dict.fromkeys(["price", "position"], lambda c, n=null: c or n)),
            "",
        )
        for null in ("NULL", "NaN", "#N/A", "\\N", "-", "None")
    },
    "unshown at -1": (respelt(position=lambda cell: cell or "-1"), ""),
    "unshown at 0": (respelt(position=lambda cell: cell or "0"), ""),
    "from 0": (from_zero(""), "first_position = 0"),
    "from 0 and -1": (from_zero("-1"), "first_position = 0"),
    **{
        f"epoch times {factor}": (times(lambda t, f=factor: str(int(t.timestamp()) * f)), "")
        for factor in (1, 10**3, 10**6, 10**9)
    },
    "epoch with a fraction": (times(lambda time: str(time.timestamp())), ""),
    "offset": (times(lambda t: t.astimezone(timezone(timedelta(hours=5.5))).isoformat()), ""),
    **{
        layout: (times(lambda time, layout=layout: time.strftime(layout)), "")
        for layout in (
            "%Y-%m-%d %H:%M:%S.%f UTC",
            "%Y-%m-%d %H:%M:%S +0000",
            "%d/%m/%Y %H:%M:%S",
            "%m/%d/%Y %I:%M:%S %p",
            "%d.%m.%Y %H:%M:%S",
            "%Y/%m/%d %H:%M:%S",
            "%Y%m%d%H%M%S",
            "%a, %d %b %Y %H:%M:%S GMT",
            "%B %d, %Y %H:%M:%S",
        )
    },
    "short years": (times(lambda time: f"{time:%y/%m/%d %T}"), "date_order = 'ymd'"),
    "local": (
        times(lambda time: f"{time.astimezone(ZoneInfo('Asia/Tokyo')):%F %T}"),
        "time_zone = 'Asia/Tokyo'",
    ),
}


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return stored_rows(ingested(tmp_path_factory.mktemp("clean"), CLEAN))


@pytest.mark.parametrize("name", SPELLINGS)
def test_each_spelling_reads_as_the_clean_file(tmp_path, clean, name):
    log, setting = SPELLINGS[name]
    assert stored_rows(ingested(tmp_path, log, f"[input]\n{setting}")).equals(clean)


def test_typed_numbers_owe_nothing_to_the_decimal_mark(tmp_path):
    log = '{"auction_id":1,"ad_id":1,"bid":1.234}\n{"auction_id":1,"ad_id":2,"bid":"0,5"}\n'
    assert stored_rows(ingested(tmp_path, save(log, tmp_path / "a.jsonl")))["bid"].to_list() == [
        1.234,
        0.5,
    ]


@pytest.mark.parametrize(
    ("log", "column", "readings"),
    [
        ("bid\n1;a;1.234", "bid", {"decimal_mark = '.'": "1.234", "decimal_mark = ','": "1234.0"}),
        ("bid\n1;a;1,234", "bid", {"decimal_mark = '.'": "1234.0", "decimal_mark = ','": "1.234"}),
        (
            "bid;timestamp\n1;a;1;01/02/2026",
            "timestamp",
            {"date_order = 'dmy'": "2026-02-01", "date_order = 'mdy'": "2026-01-02"},
        ),
    ],
)
def test_two_readings_are_refused_until_a_setting_decides(tmp_path, log, column, readings):
    log = f"auction_id;ad_id;{log}"
    for number, (setting, reading) in enumerate(readings.items()):
        with pytest.raises(InputError, match=f"row 2: column '{column}'.*Set {setting.split()[0]}"):
            ingested(tmp_path, log)
        rows = stored_rows(ingested(tmp_path / str(number), log, f"[input]\n{setting}"))
        assert str(rows[column][0]).startswith(reading)


def test_a_date_that_contradicts_the_setting_is_bad(tmp_path):
    with pytest.raises(InputError, match=r"'01/02/2026'.*date_order"):
        ingested(
            tmp_path,
            "auction_id,ad_id,bid,timestamp\n1,a,1,01/02/2026\n",
            "[input]\ndate_order = 'ymd'",
        )


def test_a_cell_far_down_the_file_decides_for_those_above(tmp_path):
    rows = [f"{n};a;1.234;01/02/2026;{'x' * 900}\n" for n in range(10_000)]
    log = f"auction_id;ad_id;bid;timestamp;note\n{''.join(rows)}z;a;0,5;13/02/2026;\n"
    study = ingested(tmp_path, log)
    assert [day.day for day in study.days] == ["2026-02-01", "2026-02-13"]
    assert set(stored_rows(study)["bid"]) == {1234, 0.5}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("1,a,$1\n1,b,€2", "one currency"),
        ("1,a,5%", "'5%'"),
        ("1,a,50¢", "'50¢'"),
        ('1,a,0.5\n1,b,0.7\n1,c,"1,5"', "'1,5'.*decimal_mark"),
        ("1,a,1 2", "'1 2'"),
        ("1.23457E+18,a,1", "lost digits"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, f"auction_id,ad_id,bid\n{rows}")


@pytest.mark.parametrize(
    "shape",
    [
        lambda log: log,
        lambda log: log.with_columns(pl.col("position").fill_null(-1)),
        lambda log: log.drop_nulls("position").drop("clicked", "price"),
        lambda log: log.drop_nulls("position").filter(position=0),
    ],
)
def test_positions_from_0_are_caught(tmp_path, shape):
    log = simulate(auctions=200)[0].with_columns(pl.col("position").replace(0, None) - 1)
    with pytest.raises(InputError, match="first_position = 0"):
        ingested(tmp_path, shape(log))


def test_one_loser_at_0_is_not_taken_for_the_top(tmp_path):
    log = simulate(auctions=200)[0].with_columns(pl.col("position").fill_null(0))
    log = log.filter(
        (pl.col("position") > 0) | pl.struct("auction_id", "position").is_first_distinct()
    )
    assert stored_rows(ingested(tmp_path, log))["position"].sum() == log["position"].sum()


def test_every_setting_that_changes_what_is_stored_is_recorded():
    elsewhere = {
        "logs",
        "clicks",
        "s3_endpoint",
        "max_rejected_share",
        "bid_unit",
        "top_candidates",
        "keep",
        "simulated",
        "truth",
        "first_day",
        "last_day",
        "ignore",
        "allow_drift",
        "slots_as_shown",
    }
    changes = {
        "sheet": "a",
        "encoding": "cp1252",
        "decimal_mark": ",",
        "date_order": "dmy",
        "time_zone": "Asia/Tokyo",
        "units": "cents",
        "first_position": 0,
        "repeated_bids": "last",
        "dialect": "spark",
        "time_format": "%Y%m%d",
        "files": {"a.csv": {"units": "cents"}},
        "reshape": "FROM log",
        "where": "bid > 0",
        "clicks_where": "NOT is_bot",
        "exchange_rates": {"USD": 1},
        "null_values": ["NULL"],
        "unobserved": {"price": "zero"},
    }
    assert changes.keys() | elsewhere == Input.model_fields.keys()
    for key, setting in changes.items():
        assert reading_settings(Settings().changed("input", **{key: setting})) != reading_settings(
            Settings()
        )


def test_a_lookup_table_is_read_as_a_log_is_but_has_no_rejects(tmp_path):
    def budgets(rows):
        path = save(f"Budgets\n\nAdvertiser ID;Budget\n{rows}".encode("utf-16"), tmp_path / "b.csv")
        return read_lookup(str(path), BUDGETS, pl.Series(["a", "b"]))[0]["budget"].to_list()

    assert budgets("a;1.200,50 €\nb;1.000 €\nTotal;2.200,50 €") == [1200.5, 1000]
    with pytest.raises(InputError, match=r"row 4: .*no thousands separator"):
        budgets("a;1.000")
    with pytest.raises(InputError, match="row 5: column 'Budget'"):
        budgets("a;1\nb;lots")
