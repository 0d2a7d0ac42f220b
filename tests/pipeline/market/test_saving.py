"""A saved market, or a run's store, answers as it did when it was fitted, or says why it cannot."""

import gc
import json
import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import polars as pl
import pytest

from pipeline.api import InputError, fit, load, study
from pipeline.nightly.window import current_window
from pipeline.steps.order import STEPS
from pipeline.steps.study import Study
from pipeline.store.store import Store
from tests.pipeline.feeds import Feed, auctions
from tests.pipeline.market.shops import (
    ALL,
    ONE_SLOT,
    QUICK,
    TWO_AUCTIONS,
    assert_same,
    market_of,
    shop,
)
from tests.pipeline.studies import NO_PICTURES, contents, run_steps_of, save, summary

FIXTURES = Path(__file__).parents[2] / "fixtures"
QUESTION = {"policies": [{"reserve_price": 0.6}, {"without": "category = 'toys'"}], "bidders": ALL}
DAY, NEXT_DAY = "2026-03-01", "2026-03-02"


def revenue(market, **keys):
    return market.what_if(**{"reserve_price": 0.5} | keys).frontier["revenue"].to_list()


def manifest(out, store="fit"):
    return json.loads((out / store / "finished.json").read_bytes())


def test_a_saved_market_answers_alike_in_another_process_and_folder(tmp_path):
    market = market_of("autobidders")
    market.save(tmp_path / "here")
    (tmp_path / "here").rename(tmp_path / "there")
    code = f"load('there').what_if(**{QUESTION}).frontier.write_parquet('answer.parquet')"
    script = f"from pipeline.api import load\n{code}"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    assert_same(pl.read_parquet(tmp_path / "answer.parquet"), market.what_if(**QUESTION).frontier)


def test_it_records_what_it_was_made_from_and_holds_no_pickle(tmp_path):
    config = ONE_SLOT | QUICK | {"policies": [{"reserve_price": 1.5}]}
    path = save(TWO_AUCTIONS, tmp_path / "a.csv")
    fit(path, config=config, out=tmp_path / "first")
    study(shutil.copy(path, tmp_path / "b.csv"), config=config, out=tmp_path / "run")
    fit(save(TWO_AUCTIONS[:4], tmp_path / "c.csv"), config=config, out=tmp_path / "other")
    first, of_run = manifest(tmp_path / "first"), summary(tmp_path / "run")["provenance"]
    assert first["fingerprint"] == of_run["fingerprint"]
    assert first["fingerprint"] == manifest(tmp_path / "run", "store")["fingerprint"]
    assert first["fingerprint"] != manifest(tmp_path / "other")["fingerprint"]
    assert first["versions"] == of_run["versions"]
    assert first["versions"]["polars"] == pl.__version__
    for archive in tmp_path.glob("first/fit/results/*.zip"):
        shutil.unpack_archive(archive, archive.with_suffix(""))
    files = [path for path in contents(tmp_path / "first") if path.name != ".lock"]
    assert {path.suffix for path in files} == {".json", ".parquet", ".npy", ".zip", ".toml"}
    assert all(b"'|O'" not in path.read_bytes()[:128] for path in files if path.suffix == ".npy")


def test_its_tables_are_copied_and_its_config_runs_again(tmp_path):
    log, config = shop("autobidders")
    table = save(config["study"]["campaigns"], tmp_path / "campaigns.csv")
    credits = save(log.select(advertiser_id="ad_id", credit=0.5).head(1), tmp_path / "credits.csv")
    keys = {"study": {"campaigns": table, "bidders": "fixed"}, "policies": [{"credits": credits}]}
    market = fit(save(log, tmp_path / "log.parquet"), config=QUICK | keys)
    save("campaign_id,budget\n", table)
    expected = market.what_if().frontier.select(pl.col(pl.Float64))
    market.save(tmp_path / "out")
    credits.unlink()
    assert_same(load(tmp_path / "out").what_if().frontier.select(expected.columns), expected)
    again = study(config=tmp_path / "out" / "fit" / "config.toml").frontier
    assert_same(again.select(expected.columns), expected)
    assert expected["revenue"][0] == revenue(market_of("autobidders"))[0]


def test_a_log_that_was_named_by_a_relative_path_is_found_again(tmp_path, monkeypatch):
    monkeypatch.chdir(save(TWO_AUCTIONS, tmp_path / "logs" / "log.csv").parent)
    market = fit("log.csv", config=ONE_SLOT)
    study("log.csv", config=ONE_SLOT | QUICK | {"policies": [{"slots": 2}]}, out=tmp_path)
    monkeypatch.chdir(tmp_path)
    market.save(".")
    for store in ("fit", "store"):
        assert revenue(fit(config=f"{store}/config.toml")) == revenue(load(store)) == [3, 3]


def test_saving_touches_no_other_result_and_the_later_is_loaded(tmp_path):
    config = ONE_SLOT | QUICK | {"policies": [{"exponent": 0.5}]}
    study(TWO_AUCTIONS, config=config, out=tmp_path)
    before = contents(tmp_path)
    fit(TWO_AUCTIONS[:3], config=config, out=tmp_path)
    assert before.items() <= contents(tmp_path).items()
    assert revenue(load(tmp_path)) == [2, 2]
    study(TWO_AUCTIONS, config=config, out=tmp_path)
    assert revenue(load(tmp_path)) == [3, 3]
    with pytest.raises(InputError, match="holds a study"):
        load(tmp_path).what_if().report(tmp_path)


def test_a_folder_that_is_not_ours_is_not_replaced(tmp_path):
    notes = save("mine", tmp_path / "fit" / "notes.txt")
    with pytest.raises(InputError, match="would be replaced"):
        fit(TWO_AUCTIONS).save(tmp_path)
    assert notes.read_text() == "mine"


def test_a_market_outlasts_its_folder_and_cleans_up_after_itself(tmp_path):
    fit(TWO_AUCTIONS, config=ONE_SLOT, out=tmp_path / "out")
    market = load(tmp_path / "out")
    market.save(tmp_path / "out")
    shutil.rmtree(tmp_path / "out")
    private, answer = market._fits.stored.store.folder, market.what_if(reserve_price=1.5)
    del market
    gc.collect()
    rows = answer.rows()
    del answer
    gc.collect()
    assert not private.exists()
    assert rows.collect()["price"].sum() == 3 + 3.5


def finish_night(feed, *days):
    feed.refresh(*days)
    settings = feed.days.settings
    night = Study(settings, feed.store, window=current_window(feed.store, settings))
    run_steps_of(night, STEPS).finish(STEPS)


@pytest.fixture
def nightly(tmp_path):
    keys = f"[auction]\nslots = 1\n{NO_PICTURES}[study]\nbidders = 'fixed'\n[[policies]]\nslots = 2"
    feed = Feed(tmp_path, keys)
    feed.put("logs/first.csv", auctions(range(3), DAY).drop("position"))
    feed.put("logs/second.csv", auctions(range(3, 5), NEXT_DAY).drop("position"))
    finish_night(feed, DAY, NEXT_DAY)
    return feed


def test_a_nightly_store_answers_from_its_studied_days_after_late_files(nightly):
    early = load(nightly.out)
    for late in (range(10, 12), range(12, 13)):
        nightly.put(f"logs/late-{late[0]}.csv", auctions(late, DAY).drop("position"))
        nightly.refresh(DAY)
        assert revenue(load(nightly.out))[0] == 5
    nightly.store.remove_day(NEXT_DAY)
    assert revenue(load(nightly.out))[0] == 5
    finish_night(nightly, DAY, NEXT_DAY)
    assert (revenue(early)[0], revenue(load(nightly.out))[0]) == (5, 8)
    assert not list(nightly.store.studied.glob("[!.]*"))


def test_a_run_that_finishes_during_a_load_is_the_one_that_is_loaded(nightly, monkeypatch):
    is_whole = Store.is_whole

    def run_meanwhile(*arguments):
        monkeypatch.setattr(Store, "is_whole", is_whole)
        nightly.put("logs/late.csv", auctions([9], NEXT_DAY).drop("position"))
        finish_night(nightly, NEXT_DAY)
        return is_whole(*arguments)

    monkeypatch.setattr(Store, "is_whole", run_meanwhile)
    assert revenue(load(nightly.out))[0] == 6


def test_the_command_line_asks_a_nightly_store_and_changes_nothing(nightly, cli, tmp_path):
    before, ask = contents(nightly.out), ("what-if", "--out", nightly.out)
    done = cli(*ask, "--set", "bid_scale=[1.5, 2]", "--set", "without=ad_id = 'c'", "--by", "day")
    # Revenue rises by each scale, in all and on each of the two days.
    assert (done.status, done.out.count("+50.0%"), done.out.count("+100.0%")) == (0, 3, 3)
    assert NEXT_DAY in done.out
    assert "slots = 2" in cli(*ask, "--bidders", "adaptive", "--report", tmp_path / "page").out
    assert (tmp_path / "page" / "report.html").exists()
    assert "B: expected revenue 2 " in cli("explain", "q1", *ask[1:], "--set", "bid_scale=2").out
    for mistake, remedy in (("slot=1", "Did you mean 'slots'"), ("slots", "takes KEY=VALUE")):
        done = cli(*ask, "--set", mistake)
        assert (done.status, remedy in done.err) == (2, True)
    assert contents(nightly.out) == before


def truncate(path):
    path.write_bytes(path.read_bytes()[:-20])


def edit(**keys):
    return lambda path: path.write_text(json.dumps(json.loads(path.read_bytes()) | keys))


@pytest.mark.parametrize(
    ("pattern", "damage", "message"),
    [
        ("finished.json", Path.unlink, "no finished study and no saved market"),
        ("finished.json", truncate, "damaged.*Restore"),
        ("finished.json", edit(days=3), "damaged.*Restore"),
        ("finished.json", edit(format_version=2), "Upgrade"),
        ("finished.json", edit(settings={"later": 1}), "'later'.*upgrade"),
        ("results/clicks.zip", truncate, "fit/results/clicks.zip is damaged.*Restore"),
        ("results/values.zip", Path.unlink, "values.zip is damaged or missing"),
        ("tables/*/*.parquet", Path.unlink, "damaged or missing"),
        ("tables/*/*.parquet", truncate, "damaged or missing"),
        ("days/undated", shutil.rmtree, "day undated.*gone.*fit the logs again"),
        ("days/*/*.parquet", truncate, "day undated.*damaged"),
        ("days/*/manifest.json", truncate, "day undated.*damaged"),
        ("days/*/manifest.json", edit(format_version=2), "Upgrade"),
    ],
)
def test_a_folder_that_cannot_answer_says_what_to_do(tmp_path, pattern, damage, message):
    credits = pl.DataFrame({"advertiser_id": ["b"], "credit": [0.5]})
    fit(TWO_AUCTIONS, config={"policies": [{"credits": credits}]}, out=tmp_path)
    damage(next((tmp_path / "fit").glob(pattern)))
    with pytest.raises(InputError, match=message):
        load(tmp_path)


@pytest.mark.parametrize("fixture", ["format-1.zip", "format-1-second-release.zip"])
def test_stores_of_released_versions_load_and_give_their_own_numbers(tmp_path, fixture):
    with ZipFile(FIXTURES / fixture) as archive:
        archive.extractall(tmp_path)
    before, stored = contents(tmp_path), pl.read_parquet(max(tmp_path.rglob("frontier.parquet")))
    market = load(tmp_path)
    totals, asked = ["revenue", "clicks"], market.what_if(exponent=0.5)
    assert_same(asked.frontier[totals], stored.filter(bidders="fixed")[totals])
    settled = market.what_if(bid_scale=1.1, bidders="adaptive").frontier.row(1, named=True)
    assert settled["revenue_lift_min"] < settled["revenue_lift"] < settled["revenue_lift_max"]
    assert market.values.table["sne_high"].count() == 0
    worded = json.loads(max(tmp_path.rglob("summary.json")).read_bytes())["warnings"]
    assert any(each.text in worded for each in asked.warnings if each.code == "other")
    assert contents(tmp_path) == before
    market.save(tmp_path / "again")
    assert_same(load(tmp_path / "again").what_if(exponent=0.5).frontier, asked.frontier)
