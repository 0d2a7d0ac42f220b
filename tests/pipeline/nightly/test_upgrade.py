"""Stores of the release that knew no placements, campaigns or conversions go on running."""

import json
import shutil
import uuid
from pathlib import Path
from zipfile import ZipFile

import polars as pl
import pyarrow as pa
import pytest
from pyarrow import parquet

from pipeline.config import Settings
from pipeline.logs.sources.find import one_file
from pipeline.nightly.config_keys import config_digests
from pipeline.steps.order import CATALOGUE
from pipeline.steps.study import Study
from tests.pipeline.feeds import Feed, auctions
from tests.pipeline.studies import contents

ONE, TWO = "2026-03-01", "2026-03-02"
FILES = ("logs/1.csv", "clicks/1.csv")
FIXTURE = Path(__file__).parents[2] / "fixtures" / "format-1-before-placements.zip"
"""Three simulated studies, each with its config, its two files and its store of one day.

`plain` is in cents. So is `ignored`, whose files have `placement` and `converted`. `extra` kept
`placement` and `campaign_id` as extra columns.
"""


def released(folder, name):
    """The study as that release left it, with its files known by their present paths and times."""
    with ZipFile(FIXTURE) as archive:
        archive.extractall(folder)
    config = (folder / name / "config.toml").read_text()
    feed = Feed(folder / name)
    feed.config.write_text(config)
    (feed.folder / "clicks/none.csv").unlink()
    store = feed.store.folder
    for copy in json.loads((store / "copies.json").read_text())["copies"]:
        [was] = copy["files"]
        now = one_file(str(feed.folder / was["path"]))
        for path in store.rglob("*.json"):
            text = path.read_text().replace(was["fingerprint"], now.fingerprint)
            path.write_text(text.replace(was["path"], now.name))
    attempts = json.loads((store / "attempts.json").read_text())
    attempts["days"][ONE]["inputs"].sort()
    (store / "attempts.json").write_text(json.dumps(attempts))
    return feed


def add_columns(feed, entries):
    feed.config.write_text(f"{feed.config.read_text()}\n[columns]\n{entries}")


def warnings(feed):
    return " ".join(Study(feed.days.settings, feed.store).run(CATALOGUE).warnings)


def without_copies(feed):
    shutil.rmtree(feed.store.folder / "copies")
    (feed.store.folder / "copies.json").unlink()


@pytest.mark.parametrize("archived", [(), FILES])
def test_a_log_with_no_later_column_is_left_alone(tmp_path, archived):
    feed = released(tmp_path, "plain")
    feed.archive(*archived)
    before = [contents(feed.store.folder / part) for part in ("days", "copies")]
    assert (feed.days.outdated()[0], feed.refresh(ONE).outcome) == ([], "pass")
    assert [contents(feed.store.folder / part) for part in ("days", "copies")] == before
    assert warnings(feed) == ""


def test_one_unit_for_all_money_is_recorded_as_that_release_did():
    keys = config_digests(Settings().changed("input", units="cents"))
    assert list(keys) == [f"input.units.{n}" for n in ("bid", "price", "reserve_price", "value")]


def test_ignored_columns_are_read_once_from_files_that_are_still_there(tmp_path):
    feed = released(tmp_path, "ignored")
    assert (feed.days.outdated()[0], feed.refresh(ONE).outcome) == ([ONE], "pass")
    assert set(feed.stored("placement", "clicked", "converted")) == {
        ("app", True, 1),
        ("app", False, None),
    }
    copies = contents(feed.store.folder / "copies")
    assert (feed.days.outdated()[0], warnings(feed)) == ([], "")
    assert contents(feed.store.folder / "copies") == copies


@pytest.mark.parametrize("has_copies", [True, False])
def test_ignored_columns_of_archived_files_warn_until_they_are_put_back(tmp_path, has_copies):
    feed = released(tmp_path, "ignored")
    feed.archive(*FILES)
    if not has_copies:
        without_copies(feed)
    rows = feed.rows()
    feed.put("logs/2.csv", auctions(range(20, 40), TWO).with_columns(placement=pl.lit("web")))
    assert feed.refresh(TWO).outcome == "pass"
    assert feed.rows().items() > rows.items()
    assert f"placement is missing from rows of {ONE}. " in warnings(feed)
    assert 'ignore it everywhere with placement = ""' in warnings(feed)
    assert (f"converted is missing from rows of {ONE}. " in warnings(feed)) == has_copies
    assert "was not used" not in warnings(feed)

    feed.put_back(*FILES)
    assert (feed.refresh(TWO).outcome, warnings(feed)) == ("pass", "")
    assert set(feed.stored("placement")) == {("app",), ("web",)}


def test_the_remedy_of_ignoring_them_needs_no_archived_file(tmp_path):
    feed = released(tmp_path, "ignored")
    feed.put(
        "logs/2.csv", auctions(range(20, 40), ONE, bid=150).with_columns(placement=pl.lit("web"))
    )
    feed.archive(*FILES)
    assert (feed.refresh(ONE).outcome, feed.sizes()) == ("pass", {ONE: (40, 5)})
    feed.archive("logs/2.csv")
    add_columns(feed, 'placement = ""\nconverted = ""')
    assert (feed.refresh(ONE).outcome, warnings(feed)) == ("pass", "")
    assert set(feed.stored("placement")) == {(None,)}


@pytest.mark.parametrize("has_copies", [True, False])
def test_extra_columns_become_the_columns_of_their_names(tmp_path, has_copies):
    feed = released(tmp_path, "extra")
    feed.archive(*FILES)
    if not has_copies:
        without_copies(feed)
    kept = {("app", "c-a"), ("app", "c-b")}
    assert set(feed.stored("placement", "campaign_id")) == kept
    late = auctions([50], ONE, ads="a").with_columns(placement=pl.lit("web"), campaign_id=7)
    feed.put("logs/late.csv", late)
    assert (feed.refresh(ONE).outcome, warnings(feed)) == ("pass", "")
    assert set(feed.stored("placement", "campaign_id")) == {*kept, ("web", "7")}


def test_campaigns_may_be_named_after_the_files_have_gone(tmp_path):
    feed = released(tmp_path, "plain")
    feed.archive(*FILES)
    add_columns(feed, 'campaign_id = "ad_id"')
    assert (feed.refresh(ONE).outcome, warnings(feed)) == ("pass", "")
    assert set(feed.stored("ad_id", "campaign_id")) == {("a", "a"), ("b", "b")}


@pytest.mark.parametrize("entry", ['placement = "page"', 'conversion_value = "value"'])
def test_an_entry_that_would_have_read_archived_rows_otherwise_blocks(tmp_path, entry):
    feed = Feed(tmp_path)
    feed.put("logs/1.csv", auctions(range(5), ONE).with_columns(placement=1, page=2, value=3))
    feed.refresh(ONE)
    feed.archive("logs/1.csv")
    add_columns(feed, entry)
    verdict = feed.refresh(ONE)
    assert verdict.outcome == "block"
    assert f"{entry.split()[0]} was unset" in verdict.text


def as_an_earlier_release_left_it(feed):
    """No release recorded an edition."""
    for path in feed.store.folder.rglob("*.json"):
        path.write_text(path.read_text().replace('"edition": 1', '"edition": 0'))
    (feed.store.folder / "attempts.json").unlink()


def test_a_file_that_an_earlier_release_filtered_is_read_again_or_else_pointed_out(tmp_path):
    feed = Feed(tmp_path, "where = 'bid > 0'")
    feed.put("logs/1.csv", auctions(range(9), ONE))
    feed.refresh()
    as_an_earlier_release_left_it(feed)
    feed.archive("logs/1.csv")
    assert (feed.refresh(ONE).outcome, len(feed.rows())) == ("pass", 18)
    assert "Files that an earlier release filtered" in warnings(feed)
    feed.put_back("logs/1.csv")
    assert (feed.refresh(ONE).outcome, len(feed.rows())) == ("pass", 18)
    assert "earlier release" not in warnings(feed)


def test_uuids_that_were_stored_without_dashes_are_mended_when_the_next_file_comes(tmp_path):
    feed, ad = Feed(tmp_path), uuid.UUID(int=2**128 - 1)

    def put(name, day, kind):
        rows = auctions([name], day, ads="a").to_arrow().drop_columns("ad_id")
        ids = pa.array([ad.bytes], pa.binary(16)).cast(kind)
        parquet.write_table(rows.append_column("ad_id", ids), tmp_path / "logs" / name)

    put("1.parquet", ONE, pa.binary(16))  # It gives the spelling that a UUID once had.
    feed.refresh()
    as_an_earlier_release_left_it(feed)
    feed.archive("logs/1.parquet")
    assert feed.stored("ad_id") == [(ad.hex,)]
    put("2.parquet", TWO, pa.uuid())
    feed.refresh(TWO)
    assert feed.stored("ad_id") == [(str(ad),)] * 2
