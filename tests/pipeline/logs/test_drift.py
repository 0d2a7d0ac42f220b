"""Files and days that write the same things differently are repaired, or are named."""

from pathlib import Path
from zipfile import ZipFile

import numpy as np
import polars as pl
import pytest

from pipeline.errors import InputError
from pipeline.logs.assembly.evidence import sample_of_each_file
from pipeline.steps.order import CATALOGUE
from pipeline.steps.study import Study
from tests.pipeline.feeds import Feed, auctions
from tests.pipeline.forms import HEADER
from tests.pipeline.studies import catalogued, ingested, save, simulate, stored_rows

MONEY = pl.col("bid", "price")
POSITION, AD = pl.col("position"), pl.col("ad_id")


@pytest.fixture(scope="module")
def days():
    log = simulate(auctions=300, keywords=3)[0].select(HEADER)
    log = log.with_columns(
        MONEY.round(2), POSITION.replace(0, None), ad_id=(AD.rank("dense") + 100).cast(pl.String)
    )
    return (
        log.sort("timestamp")
        .with_columns(day=pl.col("timestamp").dt.date())
        .partition_by("day", include_key=False)
    )


def delivered(folder, days, *changes):
    """The last day's file has the changes."""
    for number, rows in enumerate([*days[:-1], days[-1].with_columns(*changes)], 1):
        save(rows, folder / f"logs/{number}.csv")
    return folder / "logs"


DRIFTS = {
    "micros": ((MONEY * 1e6).round().cast(pl.Int64), "another unit"),
    "cents": ((MONEY * 100).round(), "another unit"),
    "prices alone": (pl.col("price") / 1000, "The price of .* another unit"),
    "percent": (pl.col("quality") * 100, "The quality of .* another unit"),
    "from 0": (POSITION - 1, "count positions"),
    "from 2": (POSITION + 1, "count positions"),
    "zeros": (AD.str.zfill(6), "spells ad_id .*'000"),
    "thousands": (AD.str.replace(r"(\d)$", "-$1"), "spells ad_id"),
    "case": (pl.col("advertiser_id").str.to_uppercase(), "spells advertiser_id"),
    "keywords": (pl.col("keyword").str.to_uppercase(), "spells keyword"),
}


@pytest.mark.parametrize("name", DRIFTS)
def test_drift_stops_the_run_and_names_the_file_or_the_day(tmp_path, days, name):
    change, message = DRIFTS[name]
    with pytest.raises(InputError, match=message) as raised:
        ingested(tmp_path, delivered(tmp_path, days, change))
    assert str(raised.value).index("3.csv") < len(str(tmp_path)) + 30
    joined = pl.concat([*days[:-1], days[-1].with_columns(change)], how="vertical_relaxed")
    with pytest.raises(InputError, match=message) as raised:
        catalogued(tmp_path, joined, "[input]\nfirst_position = 1")
    assert str(days[-1]["timestamp"][0].date()) in str(raised.value)[:40]
    allowed = catalogued(tmp_path, joined, "[input]\nfirst_position = 1\nallow_drift = true")
    assert str(raised.value).startswith(allowed.assumptions[0])


def test_some_files_may_have_settings_of_their_own(tmp_path, days):
    clean = stored_rows(ingested(tmp_path / "clean", delivered(tmp_path / "clean", days)))
    logs = delivered(tmp_path, days, DRIFTS["micros"][0], POSITION - 1, pl.col("ad_id") + ".0")
    config = "[input.files.'3*.csv']\nunits = 'micros'\nfirst_position = 0"
    assert stored_rows(ingested(tmp_path, logs, config)).equals(clean)


def test_real_differences_are_no_drift(tmp_path, days):
    assert not catalogued(tmp_path, delivered(tmp_path, days, MONEY * 5)).assumptions
    per_thousand = delivered(tmp_path, days, MONEY * 1000, pl.lit("CPM").alias("bid_unit"))
    assert not catalogued(tmp_path, per_thousand).assumptions
    dear = catalogued(
        tmp_path, delivered(tmp_path, days, MONEY * 77.7, pl.lit("loans").alias("keyword"))
    )
    assert "another unit" in dear.assumptions[0]


def test_a_raised_floor_does_not_stop_the_run(tmp_path, days):
    floored = [rows.with_columns(reserve_price=0.01) for rows in days]
    log = catalogued(tmp_path, delivered(tmp_path, floored, pl.col("reserve_price") * 50))
    assert log.auctions == 300


def test_a_unit_that_changes_within_a_day_is_pointed_out(tmp_path, days):
    late = pl.when(pl.int_range(pl.len()) > 0.8 * pl.len()).then(1e6).otherwise(1)
    [warning] = catalogued(tmp_path, delivered(tmp_path, days, MONEY * late)).assumptions
    assert "Check that they are in one unit" in warning


@pytest.mark.parametrize(
    ("cells", "ids"),
    [
        (["11.0", "12.00", "13"], ["11", "12", "13"]),
        (["1.0", "1.1", "1"], ["1", "1.0", "1.1"]),
        (["007.0", "7"], ["007.0", "7"]),
    ],
)
def test_ids_lose_a_zero_fraction_only_if_all_are_whole_numbers(tmp_path, cells, ids):
    log = pl.DataFrame({"auction_id": 1, "ad_id": cells, "bid": 1}).write_csv()
    assert stored_rows(ingested(tmp_path, log))["ad_id"].to_list() == ids
    with pytest.raises(InputError, match="lost digits"):
        ingested(tmp_path, "auction_id,ad_id,bid\n9007199254740992.0,1,1\n")


def test_one_click_file_that_spells_its_ads_otherwise_is_named(tmp_path, days):
    save(days[0].filter("clicked")["auction_id", "ad_id"], tmp_path / "clicks/1.csv")
    last = days[1].filter(position=1).select("auction_id", "ad_id")
    save(last.with_columns(AD + ".0"), tmp_path / "clicks/2.csv")
    log = pl.concat(days).drop("clicked")
    assert stored_rows(ingested(tmp_path, log, clicks=tmp_path / "clicks"))[
        "clicked"
    ].sum() == days[0]["clicked"].sum() + len(last)
    save(last.with_columns(AD.str.zfill(6)), tmp_path / "clicks/2.csv")
    with pytest.raises(InputError, match=r"2.csv: no click has"):
        ingested(tmp_path, log, clicks=tmp_path / "clicks")


def test_a_night_is_checked_against_the_stored_days(tmp_path):
    feed = Feed(tmp_path)
    feed.put("logs/1.csv", auctions(range(20), "2026-03-01", bid=1.5))
    feed.refresh()
    feed.archive("logs/1.csv")
    feed.put("logs/2.csv", auctions(range(20, 40), "2026-03-02", bid=1_500_000))
    feed.refresh()
    with pytest.raises(InputError, match=r"2026-03-02 in \S*2.csv seems to be in another unit"):
        Study(feed.days.settings, feed.store).run(CATALOGUE)
    feed.configure("files.'2.csv'.units = 'micros'")
    assert (feed.refresh().outcome, set(feed.stored("bid"))) == ("pass", {(1.5,)})
    assert not Study(feed.days.settings, feed.store).run(CATALOGUE).assumptions


def test_days_that_were_stored_with_float_ids_are_mended_from_the_store_alone(tmp_path):
    """The fixture is a day that the first release stored, from a file with `7.0` and `\\N`."""
    with ZipFile(Path(__file__).parents[2] / "fixtures" / "format-1-float-ids.zip") as archive:
        archive.extractall(tmp_path / "out")
    feed = Feed(tmp_path)
    assert {*feed.stored("ad_id", "advertiser_id")} == {("7.0", "\\N"), ("8.0", "\\N")}
    feed.put("logs/2.csv", "auction_id,timestamp,ad_id,bid\n3.0,2026-03-02,7.0,1\n")
    feed.put("clicks/late.csv", "auction_id,ad_id\n1,7\n")
    assert feed.refresh().outcome == "pass"
    assert {*feed.stored("ad_id", "advertiser_id")} == {("7", "7"), ("8", "8")}
    assert feed.sizes() == {"2026-03-01": (2, 1), "2026-03-02": (1, 0)}


def test_qualifiers_work_from_copies_as_they_do_from_files(tmp_path):
    feed = Feed(
        tmp_path,
        "where = 'bid < 9'\nexchange_rates = { EUR = 2 }\n[columns]\nauction_id = ['auction_id', "
        "'unit']",
    )
    rows = auctions(range(3), "2026-03-01", ads="abc").with_columns(
        unit=1,
        currency=pl.lit("EUR"),
        eligible=AD != "a",
        shown=AD == "b",
        bid=pl.when(auction_id="q0").then(9).otherwise(1),
    )
    feed.put("clicks/none.csv", "auction_id,unit,ad_id\n")
    feed.put("logs/1.csv", rows)
    assert feed.refresh().outcome == "pass"
    assert sorted(feed.stored("ad_id", "bid", "position")) == [("b", 2, 1)] * 2 + [("c", 2, 0)] * 2
    warnings = Study(feed.days.settings, feed.store).run(CATALOGUE).warnings
    assert {
        "Rows left out by input.where: 3.",
        "Rows left out because they are not eligible: 2.",
    } <= {*warnings}
    assert feed.days.outdated()[0] == []
    feed.archive("logs/1.csv")
    feed.config.write_text(feed.config.read_text().replace("bid < 9", "bid < 99"))
    assert "where was 'bid < 9'" in feed.refresh().text


def test_the_sample_for_the_check_does_not_keep_its_bucket_in_memory():
    bucket = pl.DataFrame({"auction_hash": range(5000), "file": [0] * 5000, "bid": [1.0] * 5000})
    sample = sample_of_each_file(bucket)
    assert sample.equals(bucket.head(100))
    assert not any(
        np.shares_memory(sample[n].to_numpy(), bucket[n].to_numpy()) for n in sample.columns
    )
