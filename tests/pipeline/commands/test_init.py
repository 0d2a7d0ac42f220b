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
