"""`init` drafts a config under which a foreign log reads as the clean one."""

import tomllib

import polars as pl
import pytest

from tests.pipeline.forms import CLEAN, NESTED, json_lines
from tests.pipeline.studies import ingested, save, simulate, stored_rows

THEIRS = {
    "auction_id": "Request ID",
    "timestamp": "event_time",
    "keyword": "searchQuery",
    "ad_id": "listing_id",
    "advertiser_id": "seller_id",
    "bid": "max_cpc_micros",
    "quality": "pCTR",
    "position": "slot",
    "price": "cpc_cents",
    "clicked": "is_click",
}


@pytest.fixture(scope="module")
def log():
    log = simulate(auctions=300)[0].select(list(THEIRS))
    return pl.read_csv(log.write_csv(float_precision=2).encode(), schema=log.schema).with_columns(
        log["quality"]
    )


def drafted(cli, log, path):
    done = cli("init", save(log, path), "--out", path.parent / "config.toml")
    assert done.status == 0
    assert done.out == (path.parent / "config.toml").read_text("utf-8")
    return done.out


def test_names_units_and_positions_are_guessed(cli, tmp_path, log):
    theirs = log.with_columns(
        (pl.col("bid") * 1e6).round().cast(pl.Int64),
        (pl.col("price") * 100).round().cast(pl.Int64),
        pl.col("position").replace(0, None) - 1,
    ).rename(THEIRS)
    config = drafted(cli, f"Our auctions\n\n{theirs.write_csv(separator=';')}", tmp_path / "a.csv")
    assert tomllib.loads(config)["columns"] == THEIRS
    read = stored_rows(ingested(tmp_path, tmp_path / "a.csv", config))
    assert read.equals(stored_rows(ingested(tmp_path / "clean", log)))


def test_columns_with_no_telling_names_are_guessed_from_their_values(cli, tmp_path, log):
    names = {ours: f"c{n}" for n, ours in enumerate(sorted(THEIRS)) if ours != "advertiser_id"}
    config = drafted(cli, log.select(list(names)).rename(names), tmp_path / "a.csv")
    assert tomllib.loads(config)["columns"] == names
    assert config.count("by its values alone") == len(names)


def test_a_nested_log_is_drafted(cli, tmp_path):
    nested = NESTED.with_columns(tags=pl.concat_list(pl.struct(name=pl.lit("x"))))
    config = drafted(cli, json_lines(nested), tmp_path / "a.jsonl")
    read = stored_rows(ingested(tmp_path, tmp_path / "a.jsonl", config))
    assert read.equals(stored_rows(ingested(tmp_path / "clean", CLEAN)))


def test_what_cannot_be_guessed_is_left_to_the_user(cli, tmp_path):
    log = 'auction_id,bid,date,keyword\n1,2,01/02/2026,"x\nslots = 9"\n'
    config = drafted(cli, log, tmp_path / "a.csv")
    assert '# ad_id = "..."  # NEEDED' in config
    assert "date_order" in config
    assert tomllib.loads(config)["input"].keys() == {"logs"}
    assert "slots" not in tomllib.loads(config)["columns"]


def test_paths_are_relative_to_the_config_which_is_never_replaced(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    save(CLEAN, tmp_path / "log.csv")
    first = cli("init", "log.csv", "--out", "study/config.toml")
    assert tomllib.loads(first.out)["input"]["logs"] == ["../log.csv"]
    assert cli("init", "log.csv", "--out", "study/config.toml").status == 2


def test_later_columns_are_guessed_by_their_names(cli, tmp_path, log):
    theirs = {
        "placement": ("page_type", "app"),
        "campaign_id": ("campaign_id", "c"),
        "bid_unit": ("bid_type", "CPC"),
        "score_bonus": ("rank_bonus", -0.1),
        "conversion_rate": ("pCVR", 0.02),
        "converted": ("is_conversion", False),
        "conversion_value": ("order_value", 30.5),
    }
    wide = log.drop("advertiser_id").with_columns(pl.lit(c).alias(n) for n, c in theirs.values())
    config = drafted(cli, wide, tmp_path / "a.csv")
    assert "advertiser_id" not in tomllib.loads(config)["columns"]
    read = stored_rows(ingested(tmp_path, tmp_path / "a.csv", config)).select(list(theirs))
    assert read.unique().rows() == [("app", "c", "click", -0.1, 0.02, 0, 30.5)]


def test_columns_whose_cells_belie_their_names_are_not_guessed(cli, tmp_path, log):
    wide = log.with_columns(placement="ad_id", bid_type=pl.lit("auto"), event=pl.lit("click"))
    config = drafted(cli, wide, tmp_path / "a.csv")
    assert 'placement = ""  # CHECK: ignored, as its cells are not the same within' in config
    assert tomllib.loads(config)["columns"].keys() == {*THEIRS, "placement"}


def test_a_campaign_is_the_ad_where_nothing_finer_is_logged(cli, tmp_path, log):
    theirs = log.drop("advertiser_id").rename({"ad_id": "campaign_id"})
    columns = tomllib.loads(drafted(cli, theirs, tmp_path / "a.csv"))["columns"]
    assert columns["ad_id"] == columns["campaign_id"] == "campaign_id"


@pytest.mark.parametrize(
    ("name", "unit"),
    [
        ("cpm", "thousand"),
        ("bidCpm", "thousand"),
        ("eCPM", "thousand"),
        ("cpm_bid_usd", "thousand"),
        ("cpa_bid", "conversion"),
        ("max_cpc", None),
        ("vcpm", None),
    ],
)
def test_the_bid_unit_is_proposed_from_the_name_of_the_bid(cli, tmp_path, log, name, unit):
    config = drafted(cli, log.rename({"bid": name}), tmp_path / "a.csv")
    assert tomllib.loads(config)["columns"]["bid"] == name
    assert tomllib.loads(config)["input"].get("bid_unit") == unit
    assert (f'bid_unit = "{unit}"  # CHECK' in config) == bool(unit)


def test_conversions_are_looked_for_in_the_click_log(cli, tmp_path, log):
    clicks = log.filter("clicked").select(
        "auction_id", "ad_id", conversions=1, order_value_cents=250
    )
    paths = save(log, tmp_path / "a.csv"), save(clicks, tmp_path / "clicks.csv")
    config = cli("init", paths[0], "--clicks", paths[1], "--out", tmp_path / "config.toml").out
    read = stored_rows(ingested(tmp_path, paths[0], config, clicks=paths[1])).filter("clicked")
    assert read["converted", "conversion_value"].unique().rows() == [(1, 2.5)]
