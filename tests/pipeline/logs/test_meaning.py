"""The config can say what a log's rows mean."""

from datetime import UTC, datetime

import numpy as np
import polars as pl
import pytest

from pipeline.commands.run import run_click_fit
from pipeline.config import Settings
from pipeline.errors import InputError
from tests.pipeline.forms import CLEAN, HEADER, SHEET, TEXT, workbook
from tests.pipeline.studies import catalogued, ingested, save, simulate, stored_rows, studied

FIXED = "[study]\nbidders = 'fixed'\n[[policies]]\nreserve_price = 3\n"


def column(folder, name, log, config="", **keys):
    return stored_rows(ingested(folder, log, config, **keys))[name].to_list()


def revenues(folder, log, config):
    return studied(folder, log, f"{config}\n{FIXED}").frontier.table["revenue"].to_list()


def test_the_ad_units_of_a_page_are_auctions_of_their_own(tmp_path):
    log = "page,unit,ad_id,bid\np,top,x,4\np,top,y,3\np,side,x,2\np,side,y,1\n"
    config = "[columns]\nauction_id = ['page', 'unit']\nplacement = 'unit'"
    assert revenues(tmp_path / "a", log, config) == [4, 3]
    clicks = "unit,ad_id,page\nside,x,p\n"
    assert column(tmp_path, "clicked", log, config, clicks=clicks) == [True, False, False, False]
    with pytest.raises(InputError, match="click log has no column 'unit'"):
        ingested(tmp_path, log, config, clicks="page,ad_id\np,x\n")


def test_different_parts_never_make_the_same_id(tmp_path):
    parts = [("a|b", "c"), ("a", "b|c"), ("a\\", "|b|c"), ("a\\|", "b|c"), ("1", "23"), ("12", "3")]
    log = pl.DataFrame(parts, ["p", "q"], orient="row").with_columns(ad_id=1, bid=1)
    assert len({*column(tmp_path, "auction_id", log, "[columns]\nauction_id = ['p', 'q']")}) == 6


def test_parts_of_any_type_make_the_same_id(tmp_path):
    typed = pl.DataFrame(
        {"p": [7.0], "q": [2], "ad_id": "a", "bid": 1, "d": "20260105", "t": "09:30"}
    )
    config = "[columns]\nauction_id = ['p', 'q']\ntimestamp = ['d', 't']\n"
    config += "[input]\ntime_format = '%Y%m%d %H:%M'"
    for number, log in enumerate([typed, typed.write_csv()]):
        rows = stored_rows(ingested(tmp_path / str(number), log, config))
        assert rows.row(0)[:2] == ("7|2", datetime(2026, 1, 5, 9, 30, tzinfo=UTC))
    with pytest.raises(InputError, match="is empty"):
        ingested(tmp_path, typed.with_columns(p=None), config)
    with pytest.raises(InputError, match="Only ids and times"):
        Settings().replaced(columns={"bid": ["a", "b"]})


def test_rows_that_did_not_compete_neither_win_nor_set_prices(tmp_path):
    log = "auction_id,ad_id,bid,eligible\n1,a,9,no\n1,b,2,yes\n1,c,1,\n1,d,,0\n"
    assert revenues(tmp_path / "a", log, "") == [1, 0]
    read = catalogued(tmp_path, log)
    assert "Rows left out because they are not eligible: 2." in read.warnings
    assert "assumed to have competed: 1." in read.assumptions[0]
    with pytest.raises(InputError, match="is false, yet the ad was shown"):
        ingested(tmp_path, "auction_id,ad_id,bid,eligible,position\n1,a,9,no,1\n")


@pytest.mark.parametrize(
    ("ranks", "positions"),
    [
        ([1, 2, 3, 4], [0, 1, 2, 0]),
        ([0, 2, 1, 5000], [0, 2, 1, 0]),
        ([3, 0, 1, 3], [0, 1, 2, 0]),
        (None, [0, 2, 1, 0]),
    ],
)
def test_only_flagged_winners_are_shown(tmp_path, ranks, positions):
    log = pl.DataFrame(
        {"auction_id": 1, "ad_id": [*"abcd"], "bid": [9, 2, 3, 1], "won": [0, 1, 2, None]}
    )
    log = log if ranks is None else log.with_columns(position=pl.Series(ranks))
    assert column(tmp_path, "position", log, "[columns]\nshown = 'won'") == positions
    assumed = " ".join(catalogued(tmp_path, log, "[columns]\nshown = 'won'").assumptions)
    assert ("order is assumed" in assumed) == (ranks is None)


YEN = "auction_id,ad_id,bid,reserve_price,currency\n1,a,2,1,USD\n1,b,1.5,1,usd\n1,c,120,100,JPY\n"


def test_currencies_are_converted_or_refused(tmp_path):
    with pytest.raises(InputError, match=r"in USD, and in JPY.*exchange_rates"):
        ingested(tmp_path, YEN)
    rows = stored_rows(
        ingested(tmp_path, YEN, "[input]\nexchange_rates = { usd = 1, JPY = 0.0078125 }")
    )
    assert rows["bid", "reserve_price"].rows() == [(2, 1), (1.5, 1), (0.9375, 0.78125)]
    for log, rates, message in [
        (YEN, "USD = 1", "row 4: column 'currency' is 'JPY'. Add its rate"),
        (YEN, "USD = 1, JPY = 150", "upside down"),
        (YEN.replace("JPY", ""), "USD = 1", "'currency' is empty"),
    ]:
        with pytest.raises(InputError, match=message):
            ingested(tmp_path, log, f"[input]\nexchange_rates = {{ {rates} }}")


def test_files_in_different_currencies_are_refused(tmp_path):
    save("auction_id,ad_id,bid\n1,a,$2\n", tmp_path / "logs/a.csv")
    save("auction_id,ad_id,bid,currency\n2,a,2,USD\n", tmp_path / "logs/b.csv")
    assert column(tmp_path, "bid", tmp_path / "logs") == [2, 2]
    save("auction_id,ad_id,bid,currency\n3,a,2,EUR\n", tmp_path / "logs/c.csv")
    with pytest.raises(InputError, match=r"c.csv has amounts in EUR"):
        ingested(tmp_path, tmp_path / "logs")


@pytest.mark.parametrize(
    ("cell", "layout", "micros"),
    [
        ("20260105093000123", None, 123_000),
        (20260105093000123, None, 123_000),
        (20260105093000123, "%Y%m%d%H%M%S%f", 123_000),
        ("2026-01-05-09:30:00", "%Y-%m-%d-%H:%M:%S", 0),
        ("05/Jan/2026:10:30:00 +0100", "%d/%b/%Y:%H:%M:%S %z", 0),
        ("01.05.26 09h30:00.5", "%m.%d.%y %Hh%M:%S.%f", 500_000),
        ("2026-01-05T09:30:00Z", "%d/%m/%Y", 0),
        ("26010510+0030", "%y%m%d%H%z", 0),
    ],
)
def test_times_are_read_in_the_format_that_is_given(tmp_path, cell, layout, micros):
    log = pl.DataFrame({"auction_id": 1, "ad_id": 1, "bid": 1, "timestamp": [cell]})
    config = f"[input]\ntime_format = '{layout}'" if layout else ""
    assert column(tmp_path, "timestamp", log, config) == [
        datetime(2026, 1, 5, 9, 30, 0, micros, UTC)
    ]


def test_a_time_in_another_format_is_not_guessed(tmp_path):
    with pytest.raises(InputError, match=r"'01/13/2026'.*time_format"):
        ingested(
            tmp_path,
            "auction_id,ad_id,bid,timestamp\n1,a,1,01/13/2026\n",
            "[input]\ntime_format = '%d/%m/%Y'",
        )
    with pytest.raises(InputError, match="should have a year"):
        Settings().changed("input", time_format="yyyy-MM-dd")


@pytest.mark.parametrize("separator", [",", "\t", "\x01", "xlsx"])
def test_a_file_with_no_header_has_numbered_columns(tmp_path, separator):
    content = (
        workbook(log=SHEET[1:])
        if separator == "xlsx"
        else TEXT.write_csv(separator=separator, include_header=False)
    )
    folder = save(content, tmp_path / "logs/000000_0").parent
    with pytest.raises(InputError, match=r"has no header.*from 1 to 10"):
        ingested(tmp_path, folder)
    save("This is our log.", folder / "README")
    config = "[columns]\n" + "".join(f"{name} = {n}\n" for n, name in enumerate(HEADER, 1))
    assert stored_rows(ingested(tmp_path, folder, config)).equals(
        stored_rows(ingested(tmp_path / "clean", CLEAN))
    )


def test_a_header_that_numbers_the_columns_is_a_header(tmp_path):
    config = "[columns]\nauction_id = '0'\nad_id = '1'\nbid = '2'"
    assert column(tmp_path, "bid", "0,1,2\n5,6,7\n", config) == [7]


def counted(runs, clicks):
    rows = {"ad_id": ["x", "y", "z"], "position": [1, 2, None], "impressions": [runs, runs, 0]}
    return pl.DataFrame(
        {"auction_id": 1, "bid": [3, 2, 1], "clicked": [*clicks, 0], "converted": [4, 0, 0], **rows}
    )


@pytest.mark.parametrize(
    ("runs", "clicks", "copies"), [(20, (2, 5), 20), (4000, (400, 1000), 1000)]
)
def test_a_row_may_stand_for_many_impressions(tmp_path, runs, clicks, copies):
    with pytest.raises(InputError, match='Set impressions = "impressions"'):
        ingested(tmp_path, counted(runs, clicks))
    rows = stored_rows(
        ingested(tmp_path, counted(runs, clicks), "[columns]\nimpressions = 'impressions'")
    )
    sums = rows.group_by("ad_id", maintain_order=True).agg(
        pl.len(), pl.sum("weight"), (pl.col("clicked", "converted") * pl.col("weight")).sum()
    )
    expected = [[copies, runs, clicks[0], 4], [copies, runs, clicks[1], 0], [copies, runs, 0, 0]]
    np.testing.assert_allclose(sums.drop("ad_id").to_numpy(), expected)
    assert rows["auction_id"].n_unique() == copies


@pytest.mark.parametrize(
    ("log", "message"),
    [
        (counted(20, (21, 0)), "more clicks than impressions"),
        (
            counted(20, (1, 0)).with_columns(impressions=pl.Series([20, 15, 0])),
            "fewer impressions than another",
        ),
    ],
)
def test_counts_that_no_auction_could_have_are_bad(tmp_path, log, message):
    with pytest.raises(InputError, match=message):
        ingested(tmp_path, log, "[columns]\nimpressions = 'impressions'")


def fitted_ctr(folder, log, **sections):
    settings = (
        Settings().replaced(**sections).changed("input", logs=[str(save(log, folder / "log.csv"))])
    )
    fit = run_click_fit(settings, folder / "out")
    return fit.table["ctr"].mean(), " ".join(fit.warnings)


def test_counted_clicks_give_their_rate(tmp_path):
    log = pl.DataFrame(
        {"auction_id": range(100), "ad_id": "a", "position": 1, "impressions": 20, "clicked": 2}
    )
    ctr, said = fitted_ctr(tmp_path, log, columns={"impressions": "impressions"})
    assert ctr == pytest.approx(0.1, abs=0.001)
    assert "assumed to be independent" in said
    assert "count once: 100." in fitted_ctr(tmp_path, log.drop("impressions"))[1]


def test_an_empty_click_is_no_click_unless_it_is_unmeasured(tmp_path):
    log = pl.DataFrame(
        {"auction_id": range(800), "ad_id": "a", "position": 1, "clicked": [1, 0, None, None] * 200}
    )
    ctr, said = fitted_ctr(tmp_path, log)
    assert (ctr, 'unobserved = { clicked = "empty" }' in said) == (
        pytest.approx(0.25, abs=0.002),
        True,
    )
    ctr, said = fitted_ctr(tmp_path, log, input={"unobserved": {"clicked": "empty"}})
    assert (ctr, "not measured: 400." in said) == (pytest.approx(0.5, abs=0.002), True)
    assert (
        "is empty"
        not in fitted_ctr(tmp_path, log.with_columns(pl.col("clicked").replace(0, None)))[1]
    )


@pytest.mark.slow
def test_a_whole_study_takes_unmeasured_clicks_and_prices(tmp_path):
    log = simulate(auctions=2000)[0]
    whole = studied(tmp_path / "whole", log, FIXED)
    is_lost = pl.int_range(pl.len()) % 3 == 0
    patchy = log.with_columns(
        price=pl.col("price") * pl.col("clicked"), clicked=pl.when(~is_lost).then("clicked")
    )
    results = studied(
        tmp_path, patchy, f"[input]\nunobserved = {{ clicked = 'empty', price = 'zero' }}\n{FIXED}"
    )
    assert (results.rule.price_match, results.replays.observed_clicks) == (1, None)
    # Read as no click, the lost third would take a third off.
    assert results.frontier.table["clicks"][0] == pytest.approx(
        whole.frontier.table["clicks"][0], rel=0.1
    )


def test_a_price_of_0_is_unobserved_only_if_no_unclicked_ad_has_one(tmp_path):
    log = "auction_id,ad_id,bid,position,price,clicked\n1,a,3,1,1,1\n2,a,3,1,0,0\n3,a,3,1,0,1\n"
    assert column(tmp_path, "price", log) == [1, None, 0]
    assert column(tmp_path, "price", f"{log}4,a,3,1,2,0\n") == [1, 0, 0, 2]


def test_a_floor_may_have_a_currency_of_its_own(tmp_path):
    log = "auction_id,ad_id,bid,currency,reserve_price,bidfloorcur\n1,a,600,JPY,3,USD\n"
    rates = "[input]\nexchange_rates = { USD = 1, JPY = 0.01 }\n"
    assert 'reserve_currency = "bidfloorcur"' in catalogued(tmp_path, log, rates).assumptions[0]
    config = f"{rates}[columns]\nreserve_currency = 'bidfloorcur'"
    assert stored_rows(ingested(tmp_path, log, config))["bid", "reserve_price"].rows() == [(6, 3)]


def test_auctions_from_before_a_flag_was_added_keep_their_positions(tmp_path):
    log = "auction_id,ad_id,bid,position,shown\n1,a,2,1,\n1,b,1,,\n2,a,2,1,1\n2,b,1,2,0\n"
    assert column(tmp_path, "position", log) == [1, 0, 1, 0]
    assert column(tmp_path, "position", log.replace("2,0", "2,")) == [0, 0, 1, 0]
