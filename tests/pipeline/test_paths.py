"""A path is a path, whatever characters it holds and whatever disk it is on."""

import os
import shutil
from pathlib import Path

import dagster as dg
import polars as pl
import pytest

from pipeline.api import InputError, definitions, study
from pipeline.config import load_settings
from pipeline.logs.sources.find import find_logs, find_sources
from pipeline.orchestration.serve import dagster_home
from tests.pipeline.sites import DAYS, Site
from tests.pipeline.studies import NO_PICTURES, TWO_SLOTS, WORKED, save, summary
from tests.pipeline.tables import KINDS
from tests.processes import command_line, python

CONFIG = f"[study]\nbidders = 'fixed'\n{NO_PICTURES}{TWO_SLOTS}[[policies]]\nreserve_price = 2\n"
ODD_NAMES = ["ads [2]", "ads *?", "C# 100%25"]
LISTING = """
from pipeline.errors import InputError
from pipeline.logs.sources.find import find_sources
for pattern in {!r}:
    try:
        print(*(source.name for source in find_sources([pattern])))
    except InputError as error:
        print(error)
"""


def names(*patterns):
    return [source.name for source in find_sources(patterns)]


@pytest.mark.parametrize("logs", ["logs", "logs/*.csv", "**/log.csv"])
@pytest.mark.parametrize("name", ODD_NAMES)
def test_a_config_s_folder_is_no_pattern(tmp_path, name, logs):
    save(WORKED, tmp_path / "ads 2/logs/log.csv")
    config = save(f"input.logs = '{logs}'", tmp_path / name / "config.toml")
    with pytest.raises(InputError, match="matches no log file"):
        find_logs(load_settings(config), None)
    own = save(WORKED, tmp_path / name / "logs/log.csv")
    assert [source.name for source in find_logs(load_settings(config), None)[0]] == [str(own)]


def test_patterns_still_match_as_globs_do(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    files = ["a/1.csv", "a/x/2.csv", "b/1.csv", "c.csv"]
    for name in [*files, "a/.old/3.csv", "_tmp/1.csv"]:
        save(WORKED, tmp_path / name)
    assert names("**/*.csv") == names("**") == names("*") == files
    assert names("*/1.csv") == names("[ab]/?.csv") == ["a/1.csv", "b/1.csv"]
    assert names("*/") == files[:3]
    assert names("a/**/2.csv") == names("*/*/*") == ["a/x/2.csv"]
    assert names("a/.old/*.csv") == ["a/.old/3.csv"]


@pytest.mark.parametrize("kind", ["sqlite", "duckdb", "delta", "iceberg"])
def test_a_table_may_be_in_an_oddly_named_folder(tmp_path, kind):
    # Iceberg records its place as a URL. Delta's writer fails on brackets, so its table is moved.
    folder = tmp_path / ("ads [2]" if kind == "iceberg" else "ads [2] C#")
    first = tmp_path / "first" if kind == "delta" else folder
    table = KINDS[kind](first, "auctions")
    table.overwrite(pl.read_csv(WORKED.encode()))
    first.rename(folder)
    relative = Path(table.address).relative_to(first)
    config = save(f"input.logs = '{relative}'\n{CONFIG}", folder / "config.toml")
    assert study(config=config).summary["rows"] == 3


def test_an_unreadable_folder_is_an_error_unless_it_is_the_disk_s_own(tmp_path):
    for name in ("logs/eu/a.csv", "logs/us/a.csv", "disk/a.csv", "disk/lost+found/b.csv"):
        save(WORKED, tmp_path / name)
    for name in ("logs/eu", "disk/lost+found"):
        (tmp_path / name).chmod(0)
    refused = ["logs", "logs/*/*.csv", "logs/**/a.csv", "logs/*/a.csv"]
    read = ["disk", "disk/**/*.csv", "logs/u*/*.csv"]
    lines = python(LISTING.format([*refused, *read]), tmp_path).stdout.splitlines()
    assert all("Permission denied: 'logs/eu" in line for line in lines[:4])
    assert lines[4:] == ["disk/a.csv", "disk/a.csv", "logs/us/a.csv"]


def test_a_tilde_is_the_home_folder(cli, tmp_path, monkeypatch):
    home = save(WORKED, tmp_path / "home/log.csv").parent
    save(f"input.logs = '~/log.csv'\n{CONFIG}", home / "c.toml")
    monkeypatch.setenv("HOME", str(home))
    monkeypatch.chdir(tmp_path)
    study("~/log.csv", config="~/c.toml", out="~/one")
    assert cli("run", "~/*.csv", "--config=~/c.toml", "--out=~/two").status == 0
    assert summary(home / "one")["rows"] == summary(home / "two")["rows"] == 3
    project = definitions("~/c.toml", "~/three").resources["project"]
    assert (project.config, project.out) == (str(home / "c.toml"), str(home / "three"))
    assert list(tmp_path.iterdir()) == [home]


def test_a_study_explains_the_same_once_it_has_moved_with_its_tables(cli, tmp_path):
    log = pl.read_csv(WORKED.encode()).with_columns(keyword=pl.lit("shoes"))
    save(log, tmp_path / "a/log.csv")
    save("keyword,reserve_price\nshoes,2\n", tmp_path / "a/kw.csv")
    text = CONFIG.replace("reserve_price = 2", "by_keyword = 'kw.csv'")
    study(tmp_path / "a/log.csv", config=save(text, tmp_path / "a/c.toml"), out=tmp_path / "a/out")
    before = cli("explain", 1, "--policy", 1, "--out", tmp_path / "a/out")
    (tmp_path / "a").rename(tmp_path / "b")
    after = cli("explain", 1, "--policy", 1, "--out", tmp_path / "b/out")
    assert (before.status, after.status) == (0, 0)
    assert after.out == before.out.replace(str(tmp_path / "a"), str(tmp_path / "b"))

    (tmp_path / "b/kw.csv").unlink()
    assert cli("explain", 1, "--policy", 1, "--out", tmp_path / "b/out").out == after.out
    changed = cli("explain", 1, "--policy", 1, "--set", "slots=2", "--out", tmp_path / "b/out")
    assert changed.out == after.out


@pytest.mark.slow
def test_a_name_that_the_locale_cannot_spell_is_refused_with_the_cause(tmp_path):
    ascii_only = {"LC_ALL": "C", "PYTHONUTF8": 0, "PYTHONCOERCECLOCALE": 0}
    summer = "été".encode().decode("ascii", "surrogateescape")
    save(WORKED, tmp_path / "logs/été.csv")
    for logs, out in [("logs", summer), ("logs", "study"), ("logs/été.csv", "study")]:
        failed = command_line(["run", logs, "--out", out], tmp_path, status=2, **ascii_only)
        assert "locale's encoding, ascii" in failed.stderr
        assert "PYTHONUTF8=1" in failed.stderr


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
def test_a_full_stdout_is_not_taken_for_a_failed_command(tmp_path):
    save(WORKED, tmp_path / "log.csv")
    with Path("/dev/full").open("w") as full:
        failed = command_line(["init", "log.csv"], tmp_path, status=1, stdout=full)
    assert failed.stderr.startswith("Error: The output is in config.toml, but")
    assert "as it was" not in failed.stderr
    assert "log.csv" in (tmp_path / "config.toml").read_text()


@pytest.mark.parametrize("name", ["plain", *ODD_NAMES])
def test_dagster_finds_its_settings_under_any_name(tmp_path, name):
    with (
        dagster_home(tmp_path / name / "dagster") as home,
        dg.DagsterInstance.from_config(str(home)) as instance,
    ):
        assert not instance.telemetry_enabled
        assert instance.get_concurrency_config().run_queue_config.max_concurrent_runs == 1
    assert (tmp_path / name / "dagster/history/runs.db").exists()
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_a_link_to_the_config_may_be_swapped(tmp_path):
    """Kubernetes updates a mounted ConfigMap so."""
    for version in (1, 2):
        save(f"input.logs = 'logs'\nstudy.seed = {version}", tmp_path / f"..v{version}/c.toml")
    (tmp_path / "..data").symlink_to("..v1")
    (tmp_path / "c.toml").symlink_to("..data/c.toml")
    project = definitions(tmp_path / "c.toml", tmp_path / "out").resources["project"]
    (tmp_path / "..data").unlink()
    (tmp_path / "..data").symlink_to("..v2")
    shutil.rmtree(tmp_path / "..v1")
    assert project.settings().study.seed == 2


@pytest.mark.slow
def test_nights_run_in_an_odd_folder_on_a_disk_without_links(five_days, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise PermissionError(1, "Operation not permitted")

    for name in ("symlink", "link"):
        monkeypatch.setattr(os, name, refuse)
    site = Site(five_days, tmp_path / " ".join(ODD_NAMES))
    exports = site.definitions.resources["project"].exports
    for day in DAYS[:2]:
        site.deliver(day)
        assert site.night_after(day).success
        assert exports.latest().date == day
        assert summary(site.reports / "latest") == summary(site.reports / day)
    assert not site.sensed()
