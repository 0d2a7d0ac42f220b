"""What a report says of its age, what the history says of changes, and when a report is current."""

import json
from dataclasses import replace
from datetime import UTC, date, datetime, timedelta
from zipfile import ZipFile

import polars as pl
import pytest

from pipeline.config import Settings, load_settings
from pipeline.nightly.config_keys import changed_keys, config_digests
from pipeline.nightly.config_words import config_changes
from pipeline.nightly.exports import Exports
from pipeline.report.age import Age
from pipeline.steps.order import STEPS
from pipeline.steps.study import Study
from pipeline.store.store import Store
from tests.pipeline.sites import CONFIG, DAYS
from tests.pipeline.store.test_stored_formats import FIXTURE
from tests.pipeline.studies import (
    NO_PICTURES,
    TWO_SLOTS,
    WORKED,
    contents,
    ingested,
    run_steps_of,
    save,
    simulate,
    summary,
)

KEEP = f"[study]\nbidders = 'fixed'\n{NO_PICTURES}[[policies]]\nincrement = 0.0\n"
CHANGE = KEEP.replace("0.0", "0.2")


@pytest.fixture(scope="module")
def log():
    """It ends on 2026-01-11."""
    return simulate(auctions=1000, keywords=1, ads_per_keyword=(8, 8), days=2)[0]


def published(folder, log, config):
    study = run_steps_of(ingested(folder, log, config), STEPS, share_fits=True)
    night, _ = Exports(folder / "reports").publish(study.results())
    study.finish(STEPS)
    return study, night


def days_later(log, days):
    return log.with_columns(pl.col("timestamp") + timedelta(days))


@pytest.mark.parametrize(
    ("zone", "days", "stale"),
    [("UTC", 2, False), ("Asia/Tokyo", 3, True), ("Etc/GMT+12", 2, False)],
)
def test_age_is_counted_in_the_configs_time_zone(zone, days, stale):
    settings = Settings().changed("input", time_zone=zone)
    age = Age.of(["2026-01-10", "2026-01-11"], settings, datetime(2026, 1, 13, 20, tzinfo=UTC))
    assert (age.days, age.stale) == (days, stale)


def test_the_command_line_and_its_summary_give_the_age(cli, log, tmp_path):
    config = save(KEEP, tmp_path / "config.toml")
    ran = cli("run", save(log, tmp_path / "a.parquet"), "--config", config, "--out", tmp_path / "o")
    age = summary(tmp_path / "o")["age"]
    days = (datetime.now(UTC).date() - date(2026, 1, 11)).days
    assert (age["newest_day"], age["days"], age["stale"]) == ("2026-01-11", days, True)
    assert f"The data is stale. The newest day, 2026-01-11, was {days:,} days old" in ran.out


def test_an_undated_log_says_that_it_cannot_tell(tmp_path):
    study, _ = published(tmp_path, WORKED, KEEP + TWO_SLOTS)
    reports = tmp_path / "reports"
    age = summary(reports / "latest")["age"]
    assert (age["newest_day"], age["days"], age["stale"]) == (None, None, False)
    for page in ("index.html", "latest/report.html"):
        assert "cannot tell how old" in (reports / page).read_text()
    assert Exports(reports).is_current(study.settings, study.store)


@pytest.mark.slow
def test_a_change_on_the_same_date_is_noted_and_outlives_reruns(log, tmp_path):
    reports = tmp_path / "reports"
    _, first = published(tmp_path, log, KEEP)
    assert (first.moved_from, first.config_changed) == (None, [])

    sent = (reports / Exports(reports).address(first.date) / "report.html").read_bytes()

    study, second = published(tmp_path, log, CHANGE)
    assert (second.moved_from, second.config_changed) == (first.advice, ["policies[1].increment"])
    index = (reports / "index.html").read_text()
    assert "has moved" in index
    assert "it is now to raise the increment from 0 to 0.2." in index
    assert "“Increment over the next bid” in a policy went from 0 to 0.2." in index
    assert "policies[" not in index
    earlier, later = (reports / edition for edition in Exports(reports).editions(first.date))
    assert (earlier / "report.html").read_bytes() == sent
    assert (later / "report.html").read_bytes() == (reports / "latest/report.html").read_bytes()
    assert f"{earlier.name}/report.html" in index

    before = contents(reports)
    Exports(reports).publish(study.results())
    assert contents(reports) == before

    _, third = published(tmp_path, days_later(log, 1), CHANGE)
    assert (third.moved_from, third.config_changed) == (None, [])
    assert Exports(reports).history() == [second, third]


@pytest.mark.parametrize(
    ("edit", "keys"),
    [
        ({"nightly": {"poll_seconds": 5, "at": "01:00", "keep_days": 40}}, []),
        ({"cluster": {"scheduler": "tcp://127.0.0.1:1"}, "study": {"seed": 0}}, []),
        ({"nightly": {"window_days": 5}}, ["nightly.window_days"]),
        ({"input": {"logs": "a", "top_candidates": 5}}, ["input.logs", "input.top_candidates"]),
        ({"columns": {"bid": "cpc"}, "policies": [{}]}, ["columns.bid", "policies[1]"]),
    ],
)
def test_only_keys_that_can_change_a_report_count(edit, keys):
    edited = Settings.model_validate(edit)
    assert changed_keys(config_digests(Settings()), config_digests(edited)) == keys


SQUASH, FLOOR = {"name": "squash", "exponent": 0.5}, {"reserve_price": [0.1, 0.2]}


@pytest.mark.parametrize(
    ("edit", "words"),
    [
        ({"study": {"max_clicks_loss": 0.001}}, "the limit on lost clicks went from 5% to 0.1%"),
        ({"study": {"max_price_rise": 0.3}}, "the limit on price rises went from none to 30%"),
        ({"study": {"budgets": "a/b.csv"}}, "the table of budgets went from none to b.csv"),
        ({"auction": {"slots": 3}}, "“Ads on a page, at most” in today's rule went from "),
        ({"columns": {"bid": "cpc"}}, "the column read as bid went from none to cpc"),
        (
            {"policies": [FLOOR, SQUASH]},
            "a policy was added (Minimum price per click: 0.1 and 0.2)",
        ),
        ({"policies": []}, "the policy “squash” was dropped"),
        (
            {"policies": [SQUASH | {"exponent": [0.25, 1]}]},
            "“Weight of quality in the ranking” in the policy “squash” went from 0.5 to 0.25 and 1",
        ),
    ],
)
def test_a_change_to_the_config_is_told_in_words(edit, words):
    before, after = (Settings.model_validate({"policies": [SQUASH]} | keys) for keys in ({}, edit))
    keys = changed_keys(config_digests(before), config_digests(after))
    [clause] = config_changes(before, after, keys, "click")
    assert clause.startswith(words)


def test_the_index_is_there_before_the_first_report(tmp_path):
    Exports(tmp_path).start_index()
    assert "There is no report yet." in (tmp_path / "index.html").read_text()


@pytest.mark.slow
def test_a_report_is_current_until_a_setting_a_named_file_or_a_day_changes(log, tmp_path):
    exports = Exports(tmp_path / "reports")
    assert not exports.is_current(Settings(), Store(tmp_path / "store"))
    budgets = save(f"advertiser_id,budget\n{log['advertiser_id'][0]},50\n", tmp_path / "b.csv")
    config = KEEP.replace("[study]", f"[study]\nbudgets = '{budgets}'")
    study, _ = published(tmp_path, log, config)
    settings, store = study.settings, study.store
    (tmp_path / "log.parquet").unlink()
    assert exports.is_current(settings.changed("nightly", poll_seconds=5), store)
    assert not exports.is_current(settings.changed("study", seed=1), store)

    save(budgets.read_text().replace(",50", ",60"), budgets)
    assert not exports.is_current(settings, store)
    # A run that was under way publishes after the edit, with results from before it.
    exports.publish(study.results())
    assert not exports.is_current(settings, store)
    assert published(tmp_path, log, config)[1].config_changed == ["study.budgets"]
    assert exports.is_current(settings, store)

    # Every step is made from the corrected day, but the report is not.
    corrected = ingested(tmp_path, log.with_columns(clicked=~pl.col("clicked").cast(bool)), config)
    for step in STEPS:
        corrected.run(step)
    assert not exports.is_current(settings, store)


@pytest.mark.slow
def test_a_report_is_current_after_old_days_are_dropped(site):
    save(CONFIG.replace("window_days = 3", "window_days = 1\nkeep_days = 1"), site.config)
    for day in DAYS[:2]:
        site.deliver(day)
        assert site.night_after(day).success
    assert not site.store.has_day(DAYS[0])
    assert Exports(site.reports).is_current(load_settings(site.config), site.store)


def test_a_history_without_digests_is_compared_too(tmp_path):
    with ZipFile(FIXTURE) as archive:
        archive.extractall(tmp_path)
    exports, store = Exports(tmp_path / "reports"), Store(tmp_path / "store")
    (exports.folder / "latest").symlink_to("2026-01-11")
    found = Study.finished(store).results()
    edited = found.settings.changed("study", max_clicks_loss=0.2)
    assert exports.is_current(found.settings, store)
    assert not exports.is_current(edited, store)

    sent = save(
        "The page that readers have.", exports.folder / "2026-01-11/report.html"
    ).read_text()
    exports.publish(replace(found, settings=edited))
    assert (exports.folder / "editions/2026-01-11.1/report.html").read_text() == sent
    index = (exports.folder / "index.html").read_text()
    assert "the limit on lost clicks went from 5% to 20%" in index
    history = json.loads((exports.folder / "history.json").read_text())
    assert history["format_version"] == 1
    assert history["nights"][0]["config_changed"] == ["study.max_clicks_loss"]


# Last in the file, as Dagster cannot close its event loop while the browser is open.
def test_pages_work_out_their_age_when_opened(log, browser, tmp_path):
    today = datetime.now(UTC).replace(hour=12)
    recent = days_later(log, (today.date() - date(2026, 1, 12)).days)
    study, night = published(tmp_path, recent, KEEP)
    Exports(tmp_path / "reports").publish_what_if(study.results(), "trial")
    # The reader's own zone is a date ahead of the config's, and must not count.
    page = browser.new_page(timezone_id="Pacific/Kiritimati")
    for name in ("index.html", "latest/report.html", "what-if/trial/report.html"):
        for later, stale in [(1, False), (2, True)]:
            page.clock.set_fixed_time(today + timedelta(later))
            page.goto((tmp_path / "reports" / name).as_uri())
            text = page.inner_text("#age")
            assert f"{night.date}, was 1 day old on {today.date()}" in text
            assert f"Today it is {later + 1} days old." in text
            assert ("The data is stale." in text, page.is_visible(".age.stale")) == (stale, stale)

    assert "This is a what-if, “trial”" in page.inner_text(".notice")
    page.set_viewport_size({"width": 360, "height": 700})
    page.get_by_role("link", name="All reports").click()
    row = page.locator("tr", has_text="trial").inner_text()
    assert str(today.date()) in row
    assert study.results().recommendation.text in row
    edges = "[...document.querySelectorAll('td')].map(cell => cell.getBoundingClientRect().right)"
    assert max(page.evaluate(edges)) <= 360
    page.close()
