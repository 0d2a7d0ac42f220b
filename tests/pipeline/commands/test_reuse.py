"""A second `run` into one folder reuses what it can, and gives what a fresh run would."""

import os
import shutil

import polars as pl
import pytest

from pipeline.commands.reuse import LastRun, reading_digest
from pipeline.commands.run import run_study
from pipeline.config import load_settings
from pipeline.store.store import STORE, Store
from tests.pipeline.studies import NO_PICTURES, assert_same_numbers, save, simulate

CONFIG = f"""{NO_PICTURES}
[[policies]]
exponent = 0.5
[input]
logs = "log.parquet"
[study]
bidders = "fixed"
"""
FITS = ["Reading the logs", "Listing the ads", "Checking the logged rule"]
FITS += ["Fitting the click model", "Calibrating conversions", "Inferring values"]
FITS += ["Fitting distributions"]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reuse") / "study"
    save(simulate(auctions=600, days=2)[0].with_columns(device=1), folder / "log.parquet")
    run_study(load_settings(save(CONFIG, folder / "config.toml")), folder / "out")
    return folder, shutil.copytree(folder, folder.with_name("kept"))


@pytest.fixture
def folder(first):
    shutil.rmtree(first[0])
    return shutil.copytree(first[1], first[0])


def reused(cli, folder, config, *flags):
    path = save(config, folder / "config.toml")
    done = cli("run", "--config", path, "--out", folder / "out", *flags)
    assert done.status == 0
    return [line[:36].strip() for line in done.err.splitlines() if "reused from" in line]


@pytest.mark.slow
def test_other_policies_and_limits_reuse_the_fits_and_change_no_number(cli, folder):
    config = CONFIG.replace("0.5", "[0.6, 0.8]") + "max_clicks_loss = 0.2\nseed = 3"
    assert reused(cli, folder, config) == FITS
    settings = load_settings(folder / "config.toml")
    again, fresh = run_study(settings, folder / "out"), run_study(settings, folder / "fresh")
    assert_same_numbers(again, fresh)
    assert again.warnings == fresh.warnings
    assert cli("explain", "q00000001", "--out", folder / "out").status == 0


@pytest.mark.slow
def test_a_fit_is_made_again_if_its_own_settings_change(cli, folder):
    assert reused(cli, folder, CONFIG + "[values]\nmethod = 'sne'") == FITS[:5]


@pytest.mark.slow
def test_a_fresh_run_reuses_nothing(cli, folder):
    assert reused(cli, folder, CONFIG, "--fresh") == []


def last_run(folder, config):
    settings, out = load_settings(save(config, folder / "config.toml")), folder / "out"
    return LastRun.matching(Store(out / STORE), reading_digest(settings, out))


@pytest.mark.parametrize("change", ["log", "input", "slices", "shard", "code"])
def test_nothing_is_reused_that_could_be_out_of_date(folder, monkeypatch, change):
    assert last_run(folder, CONFIG)
    config = {
        "input": CONFIG.replace("[study]", "time_zone = 'Asia/Tokyo'\n[study]"),
        "slices": CONFIG + "slices = ['device']",
    }.get(change, CONFIG)
    if change == "log":
        save(pl.read_parquet(folder / "log.parquet"), folder / "log.parquet")
        os.utime(folder / "log.parquet", (0, 0))
    elif change == "shard":
        next(folder.glob("out/store/days/*/part-*")).write_bytes(b"damaged")
    elif change == "code":
        monkeypatch.setattr("pipeline.commands.reuse.versions", lambda: {"source": "later"})
    assert last_run(folder, config) is None


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["delta", "iceberg", "sqlite"])
def test_a_lake_table_is_reused_until_it_changes_and_a_database_never(
    cli, tmp_path, new_table, kind
):
    log = simulate(auctions=60, days=1)[0]
    table = new_table(kind, log[:200])
    config = CONFIG.replace("log.parquet", table.address)
    assert reused(cli, tmp_path, config) == []
    assert reused(cli, tmp_path, config) == FITS * (kind != "sqlite")
    if kind == "delta":  # Another table of that name, which is at the same version.
        shutil.rmtree(table.address)
        table.overwrite(log)
    else:
        table.append(log[200:])
    assert reused(cli, tmp_path, config) == []
