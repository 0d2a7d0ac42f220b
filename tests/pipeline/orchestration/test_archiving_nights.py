"""Files are archived between the runs of a real Dagster."""

import polars as pl
import pytest

from pipeline.config import load_settings
from pipeline.logs.ingest import ingest
from tests.pipeline.sites import DAYS
from tests.pipeline.studies import contents, save

pytestmark = pytest.mark.slow


def stored(site):
    return {
        day.day: (day.auctions, pl.read_parquet(site.store.shards(day))["clicked"].sum())
        for day in site.store.days()
    }


@pytest.mark.parametrize("has_copies", [True, False])
def test_a_late_file_adds_to_a_day_whose_file_is_archived(site, has_copies):
    site.deliver(DAYS[0])
    rows = pl.read_parquet(site.file(DAYS[0]))
    if has_copies:
        assert site.night_after(DAYS[0]).success
    else:
        ingest(load_settings(site.config), site.store)
    auctions, clicks = stored(site)[DAYS[0]]
    site.file(DAYS[0]).unlink()
    late = rows.filter(pl.col("auction_id").rank("dense") <= 20)
    save(late.with_columns(pl.col("auction_id") + "-late"), site.folder / "auctions/late.parquet")
    [request] = site.sensed()
    assert site.run(request).success
    assert stored(site) == {DAYS[0]: (auctions + 20, clicks)}
    assert site.latest("ads")["clicks"].sum() == clicks > 0


def test_clicks_outlive_their_files_and_an_edit_to_the_config(site):
    site.deliver(*DAYS[:2])
    assert site.night_after(DAYS[1]).success
    before = stored(site)
    site.file(DAYS[0], "clicks").unlink()
    site.edit("[input]", "[input]\nmax_rejected_share = 0.05")
    [request] = site.sensed()
    assert site.run(request, days_only=True).success
    assert stored(site) == before


def test_a_backfill_keeps_a_day_that_is_partly_in_an_archived_file(site):
    site.edit('"UTC"', '"America/New_York"')
    site.deliver(*DAYS[:3])
    assert site.backfill(DAYS[0], DAYS[1], days_only=True).success
    before = stored(site)
    for kind in ("auctions", "clicks"):
        site.file(DAYS[0], kind).unlink()
    assert site.backfill(DAYS[0], DAYS[1], days_only=True).success
    assert stored(site) == before


def test_new_units_after_archiving_fail_the_run_until_the_file_is_back(site):
    site.deliver(*DAYS[:2])
    assert site.night_after(DAYS[1]).success
    days, bid = contents(site.store.folder / "days"), site.latest("ads")["bid"].max()
    site.file(DAYS[0]).unlink()
    site.edit("[input]", '[input]\nunits = "cents"')
    result = site.night_after(DAYS[1])
    [check] = result.get_asset_check_evaluations()
    assert (result.success, contents(site.store.folder / "days")) == (False, days)
    assert "put the files back" in check.metadata["finding"].value

    site.deliver(DAYS[0], kinds=["auctions"])
    [request] = site.sensed()
    assert site.run(request).success
    assert site.latest("ads")["bid"].max() == pytest.approx(bid / 100)
