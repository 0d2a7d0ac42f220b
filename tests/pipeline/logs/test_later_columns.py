"""Placements, campaigns, bid units, bonuses and conversions, as logs give them."""

import polars as pl
import pytest

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.ingest import ingest
from pipeline.logs.provenance.merging import first_rejects, merged_provenance
from pipeline.schema import COLUMNS, LATER_COLUMNS, PAGE_LOG
from pipeline.steps.study import Study
from pipeline.store.store import Store, read_shard
from tests.pipeline.studies import ingested, save, simulate, stored_rows

LENIENT = "[input]\nmax_rejected_share = 0.9\n"
TWO_ADS = "auction_id,ad_id,bid,position\n1,a,2,1\n1,b,1,2\n"
SPELLINGS = {
    "click": ["click", "CPC", "Per Click", "clicks", "cost-per-click", " ppc "],
    "impression": ["impression", "Impressions", "per_impression", "imp"],
    "thousand": ["thousand", "cpm", "Mille", "per mille", "per 1,000 impressions", "per 1000"],
    "conversion": ["conversion", "CPA", "conversions", "per action", "Cost per acquisition"],
}


def one_each(**columns):
    """A log with an auction of one ad for each cell."""
    return pl.DataFrame(columns).with_columns(
        auction_id=pl.int_range(100, 100 + pl.len()), ad_id=pl.lit("a"), bid=1.0
    )


def cells(folder, log, *names, config="", **keys):
    rows = stored_rows(ingested(folder, log, config, **keys))
    return rows.select(names).rows() if len(names) > 1 else rows[names[0]].to_list()


def notes(study):
    return " ".join(merged_provenance(study.store, study.days).notes)


@pytest.mark.parametrize("unit", SPELLINGS)
def test_bid_units_are_understood_in_cells_and_in_the_config(tmp_path, unit):
    spellings = SPELLINGS[unit]
    log = one_each(bid_unit=[*spellings, "", "N/A"]).write_csv()
    assert cells(tmp_path, log, "bid_unit") == [*[unit] * len(spellings), None, None]
    assert {Settings().changed("input", bid_unit=s).input.bid_unit for s in spellings} == {unit}


@pytest.mark.parametrize("unit", ["oCPC", "vCPM", "CPV", "CPI", "1000", "view"])
def test_an_unknown_bid_unit_is_refused_with_the_known_ones(tmp_path, unit):
    known = r"click \(CPC\), impression, thousand \(CPM\) or conversion \(CPA\)"
    with pytest.raises(
        InputError, match=rf"log.csv, row 3: column 'bid_unit' is '{unit}'.*{known}"
    ):
        ingested(tmp_path, one_each(bid_unit=["cpc", unit]).write_csv())
    with pytest.raises(InputError, match=rf"input.bid_unit: unknown unit '{unit}'. Use {known}"):
        Settings().changed("input", bid_unit=unit)


def test_the_default_bid_unit_changes_nothing_that_is_stored(tmp_path):
    [plain] = ingested(tmp_path / "a", TWO_ADS).days
    [other] = ingested(tmp_path / "b", TWO_ADS, '[input]\nbid_unit = "CPM"').days
    assert (other.digest, other.source.reading) == (plain.digest, plain.source.reading)


@pytest.mark.parametrize(
    ("given", "read"),
    [
        (["2", "0.5", "Yes", "no", "TRUE", "false", "", "-"], [2, 0.5, 1, 0, 1, 0, None, None]),
        (["0,25", "1", "y"], [0.25, 1, 1]),
        ([True, False, None], [1, 0, None]),
        ([3, 0], [3, 0]),
    ],
)
def test_converted_takes_counts_and_flags(tmp_path, given, read):
    column = stored_rows(ingested(tmp_path, one_each(converted=given)))["converted"]
    assert (column.dtype, column.to_list()) == (pl.Float64, read)


@pytest.mark.parametrize("cell", ["-1", "maybe", "5%"])
def test_a_bad_count_is_a_bad_row(tmp_path, cell):
    with pytest.raises(InputError, match=f"row 2: column 'converted' is '{cell}'.*a count"):
        ingested(tmp_path, one_each(converted=[cell, "1"]).write_csv())


def test_a_bonus_may_be_negative_and_empty_labels_are_null(tmp_path):
    log = one_each(
        score_bonus=["-0.5", "−2", ""], placement=["app", " ", ""], campaign_id=["", "007", "c"]
    )
    assert cells(tmp_path, log.write_csv(), "score_bonus", "placement", "campaign_id") == [
        (-0.5, "app", None),
        (-2, None, "007"),
        (None, None, "c"),
    ]


def test_a_negative_bonus_may_be_written_as_accountants_do(tmp_path):
    log = one_each(score_bonus=["(0.25)", "1.5-"]).write_csv()
    assert cells(tmp_path, log, "score_bonus") == [-0.25, -1.5]


@pytest.mark.parametrize(
    ("units", "value"),
    [
        ('"cents"', 2.5),
        ('{ bid = "cents" }', 250),
        ('{ conversion_value = "cents" }', 2.5),
    ],
)
def test_units_apply_to_the_value_of_a_conversion(tmp_path, units, value):
    clicks = "auction_id,ad_id,converted,conversion_value\n1,a,1,250\n"
    config = f"[input]\nunits = {units}"
    read = cells(tmp_path, TWO_ADS, "converted", "conversion_value", config=config, clicks=clicks)
    assert read == [(1, value), (None, None)]


@pytest.mark.parametrize("order", [1, -1])
def test_repeated_clicks_take_the_largest_count_and_its_value(tmp_path, order):
    rows = ["1,a,0,0", "1,a,2,30", "1,a,1,45", "1,a,,", "1,b,no,"][::order]
    clicks = "\n".join(["auction_id,ad_id,converted,conversion_value", *rows, ""])
    read = cells(tmp_path, TWO_ADS, "clicked", "converted", "conversion_value", clicks=clicks)
    assert read == [(True, 2, 30), (True, 0, None)]


def test_both_logs_may_have_conversions(tmp_path):
    log = one_each(converted=[0, 0, 2, 1], conversion_value=[50, 50, 50, 50])
    clicks = "auction_id,ad_id,converted,conversion_value\n100,a,1,70\n101,a,0,0\n102,a,1,70\n"
    read = cells(tmp_path, log, "converted", "conversion_value", clicks=clicks)
    assert read == [(1, 70), (0, 50), (2, 50), (1, 50)]


def test_conversions_reach_their_rows_in_every_bucket(tmp_path):
    log = simulate(auctions=600)[0]
    clicks = log.filter("clicked").select("auction_id", "ad_id", converted=pl.col("bid")).head(3)
    save(log.filter("clicked").select("auction_id", "ad_id"), tmp_path / "clicks/1.csv")
    save(clicks, tmp_path / "clicks/2.parquet")
    study = ingested(tmp_path, log.drop("clicked"), clicks=tmp_path / "clicks", shard_rows=100)
    rows = stored_rows(study)
    assert rows.drop_nulls("converted")[clicks.columns].equals(clicks.sort("auction_id", "ad_id"))
    assert (rows["clicked"].sum(), notes(study)) == (log["clicked"].sum(), "")


def test_a_renamed_conversion_column_may_be_in_the_click_log_alone(tmp_path):
    config, clicks = '[columns]\nconverted = "orders"', "auction_id,ad_id,orders\n1,b,3\n"
    assert cells(tmp_path / "a", TWO_ADS, "converted", config=config, clicks=clicks) == [None, 3]
    neither = ingested(tmp_path / "b", TWO_ADS, config, clicks="auction_id,ad_id\n1,b\n")
    assert "nor the click log has the column 'orders'" in notes(neither)
    with pytest.raises(InputError, match="no column 'orders'"):
        ingested(tmp_path / "c", TWO_ADS, config)


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("repeated", "other_bid"), [("error", 2), ("highest", 3), ("last", 3)])
def test_repeated_rows_lose_no_conversion(tmp_path, order, repeated, other_bid):
    rows = ["1,a,2,1,40", "1,b,1,,9", f"1,a,{other_bid},0,0", f"1,a,{other_bid},,"][::order]
    log = "\n".join(["auction_id,ad_id,bid,converted,conversion_value", *rows, ""])
    config = f'[input]\nrepeated_bids = "{repeated}"'
    read = cells(tmp_path, log, "converted", "conversion_value", config=config)
    assert read == [(1, 40), (None, 9)]


def test_an_auction_has_one_placement(tmp_path):
    log = "auction_id,ad_id,bid,placement\n1,a,2,app\n1,b,1,web\n2,a,2,\n2,b,1,web\n3,a,1,\n"
    study = ingested(tmp_path, log, LENIENT)
    assert stored_rows(study)["placement"].to_list() == ["web", "web", None]
    reason = first_rejects(study.store, study.days)["reason"][-1]
    assert "more than one placement. If its auction_id covers several" in reason
    assert cells(tmp_path / "b", log, "placement", config='[columns]\nplacement = ""') == [None] * 5


def test_files_may_differ_in_later_columns_with_a_warning(tmp_path):
    save(TWO_ADS, tmp_path / "logs/1.csv")
    save("auction_id,ad_id,bid,position,placement\n2,a,1,1,app\n", tmp_path / "logs/2.csv")
    study = ingested(tmp_path, tmp_path / "logs")
    assert stored_rows(study)["placement"].to_list() == [None, None, "app"]
    assert "Files that have no placement, though others have: 1, such as" in notes(study)


def test_shards_read_alike_whichever_columns_they_hold(tmp_path):
    log = one_each(
        timestamp=["2026-01-01", "2026-01-02"], converted=[1, None], placement=[None, "a"]
    )
    study = ingested(tmp_path, log.with_columns(device=pl.lit("tv")), '[input]\nkeep = ["device"]')
    paths = [path for day in study.days for path in study.store.shards(day)]
    stored = [LATER_COLUMNS.keys() & pl.read_parquet_schema(path) for path in paths]
    assert stored == [{"converted"}, {"placement"}]
    rows = pl.concat(map(read_shard, paths))
    assert rows.columns == [
        *COLUMNS,
        "extra:device",
        "number:device",
        "time:device",
        "auction_hash",
    ]
    assert rows.dtypes[: len(COLUMNS)] == [column.dtype for column in COLUMNS.values()]


def test_a_log_of_pages_has_placements_and_campaigns_and_needs_no_unit(tmp_path):
    log = one_each(position=[1], placement=["app"], campaign_id=["c"], bid_unit=["vCPM"])
    settings = Settings().changed("input", logs=[str(save(log, tmp_path / "log.csv"))])
    study = Study(settings, Store(tmp_path / "store"))
    ingest(settings, study.store, kind=PAGE_LOG)
    assert stored_rows(study)["placement", "campaign_id", "bid_unit"].rows() == [("app", "c", None)]


@pytest.mark.parametrize(
    ("header", "config", "read"),
    [
        ("ad_id,advertiser_id,x", 'campaign_id = "ad_id"', ("a", "b", "a", "", None)),
        ("ad_id,advertiser_id,x", 'campaign_id = "advertiser_id"', ("a", "b", "b", "", None)),
        ("sku,y,x", 'ad_id = "sku"\ncampaign_id = "ad_id"', ("a", "a", "a", "", None)),
        ("ad_id,campaign_id,x", 'advertiser_id = "campaign_id"', ("a", "b", None, "", None)),
        ("ad_id,y,placement", 'keyword = "placement"', ("a", "a", None, "c", None)),
        (
            "ad_id,y,placement",
            'keyword = "placement"\n[study]\nslices = ["placement"]',
            ("a", "a", None, "c", "c"),
        ),
    ],
)
def test_renames_keep_their_meaning(tmp_path, header, config, read):
    log, clicks = f"auction_id,bid,{header}\n1,1,a,b,c\n", "auction_id,ad_id\n1,a\n"
    study = ingested(tmp_path, log, f"[columns]\n{config}", clicks=clicks)
    names = ["ad_id", "advertiser_id", "campaign_id", "keyword", "placement", "clicked"]
    assert (stored_rows(study)[names].rows(), notes(study)) == ([(*read, True)], "")


def test_a_later_column_that_the_config_asks_for_must_be_there(tmp_path):
    with pytest.raises(InputError, match="no column 'placement'"):
        ingested(tmp_path, TWO_ADS, '[study]\nslices = ["placement"]')


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("placement", "Page Type"),
        ("campaign_id", "campaign"),
        ("bid_unit", "pricing_model"),
        ("score_bonus", "rank_bonus"),
        ("conversion_rate", "pCVR"),
        ("converted", "conversions"),
        ("conversion_value", "order_value_usd"),
    ],
)
def test_an_unused_column_that_looks_like_a_later_one_is_pointed_out(tmp_path, ours, theirs):
    assert f'set {ours} = "{theirs}"' in notes(ingested(tmp_path, one_each(**{theirs: ["1"]})))


def test_so_is_one_in_the_click_log(tmp_path):
    study = ingested(tmp_path, TWO_ADS, clicks="auction_id,ad_id,conversions,surface\n1,a,1,x\n")
    assert 'set converted = "conversions"' in notes(study)
    assert "placement" not in notes(study)


def test_common_columns_raise_no_alarm(tmp_path):
    names = "device country page url ad_unit ad_group_id bid_type unit boost score revenue sales "
    names += "orders event_type currency conversion_time conversion_usd match_type user_id"
    log = one_each(**{name: ["1"] for name in names.split()})
    assert notes(ingested(tmp_path, log)) == ""
