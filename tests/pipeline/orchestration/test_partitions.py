"""Which days Dagster offers, and which it shows as materialized."""

from datetime import UTC, date, datetime, timedelta

import dagster as dg
import polars as pl
import pytest

from tests.pipeline.sites import DAYS
from tests.pipeline.studies import NO_PICTURES, TWO_SLOTS, WORKED, contents, save

pytestmark = pytest.mark.slow

POSITION_EFFECTS = "[clicks]\nposition_effects = [1.0, 0.7, 0.5, 0.3]\n[study]"


def checks(result):
    return {check.check_name: check for check in result.get_asset_check_evaluations()}


def days_shown(result, table="daily_auctions"):
    made = result.asset_materializations_for_node("daily_tables")
    shown = [event for event in made if event.asset_key == dg.AssetKey(table)]
    assert len(shown) == len({event.partition for event in shown})
    return {event.partition: event.metadata for event in shown}


def test_a_night_with_no_log_fails_and_heals_when_the_file_comes(site):
    site.deliver(DAYS[0])
    assert site.night_after(DAYS[0]).success
    report = contents(site.reports)

    result = site.night_after(DAYS[1])
    assert not result.success
    assert DAYS[1] in checks(result)["schema_and_rejects"].metadata["finding"].value
    assert site.materialized() == site.materialized("daily_clicks") == DAYS[:1]
    assert contents(site.reports) == report
    assert site.sensed() == []

    site.deliver(DAYS[1])
    [request] = site.sensed()
    assert site.run(request).success
    assert site.materialized() == DAYS[:2]
    assert (site.reports / "latest").readlink().name == DAYS[1]


def test_days_that_were_read_but_not_chosen_are_checked_and_shown(site):
    site.deliver(*DAYS[:3], kinds=["auctions"])
    site.deliver(DAYS[0], DAYS[2], kinds=["clicks"])
    result = site.night_after(DAYS[2])
    assert result.success
    assert site.materialized() == site.materialized("daily_clicks") == DAYS[:3]
    rows = {day: shown["dagster/row_count"].value for day, shown in days_shown(result).items()}
    assert rows == {day: len(pl.read_parquet(site.file(day))) for day in DAYS[:3]}
    assert f"{DAYS[1]} has 0 clicks" in checks(result)["volume"].metadata["finding"].value


def test_a_run_that_blocks_shows_the_days_that_it_stored_and_the_sensor_reports_them(site):
    site.deliver(*DAYS[:3])
    site.file(DAYS[2]).write_bytes(b"PAR1, and no more")
    result = site.night_after(DAYS[2])
    assert not result.success
    assert site.materialized() == DAYS[:2]
    assert checks(result)["volume"].passed

    [request] = site.sensed()
    assert site.run(request).success
    assert site.materialized() == DAYS[:2]
    assert (site.reports / "latest").readlink().name == DAYS[1]


def test_a_backfill_shows_only_its_days_that_have_auctions(site):
    site.deliver(DAYS[0], DAYS[2])
    result = site.backfill("2026-01-01", DAYS[2])
    assert result.success
    assert site.materialized() == site.materialized("daily_clicks") == [DAYS[0], DAYS[2]]
    assert checks(result)["volume"].metadata["finding"].value == f"{DAYS[1]} has no auctions."
    assert len(result.asset_materializations_for_node("report")) == 1


def test_a_backfill_of_all_partitions_does_not_wait_for_today(site):
    today = datetime.now(UTC).date()
    site.edit('clicks = "clicks"\n', "")
    site.edit("[study]", POSITION_EFFECTS)
    deliver_earlier(site, DAYS[0], (date.fromisoformat(DAYS[0]) - today).days + 1)
    assert site.backfill(site.partitions()[0], str(today)).success
    assert site.materialized() == [str(today - timedelta(1))]


def test_a_run_for_today_alone_does_not_wait_for_it_either(site):
    site.deliver(DAYS[0])
    result = site.run(dg.RunRequest(partition_key=site.partitions()[-1]))
    assert (result.success, site.materialized()) == (True, DAYS[:1])
    assert checks(result)["schema_and_rejects"].passed
    assert checks(result)["volume"].passed


def test_days_that_were_stored_but_never_shown_are_shown_by_the_next_run(site):
    site.deliver(*DAYS[:2])
    with dg.DagsterInstance.ephemeral() as another:
        job = site.definitions.resolve_job_def("study")
        daily = [dg.AssetKey("daily_auctions"), dg.AssetKey("daily_clicks")]
        job.execute_in_process(partition_key=DAYS[1], asset_selection=daily, instance=another)
    [request] = site.sensed()
    assert site.run(request).success
    assert site.materialized() == DAYS[:2]


def deliver_earlier(site, day, back):
    (site.folder / "auctions").mkdir(exist_ok=True)
    log = pl.read_parquet(next(site.market.glob(f"auctions/{day}*")))
    earlier = log.with_columns(pl.col("timestamp") - timedelta(back))
    earlier.write_parquet(site.folder / "auctions" / f"earlier-{day[-2:]}.parquet")


def test_an_old_log_gets_its_report_and_keeps_its_partitions(site):
    site.edit('clicks = "clicks"\n', "")
    site.edit("[study]", POSITION_EFFECTS)
    site.edit("window_days = 3", "window_days = 1\nkeep_days = 1")
    assert site.partitions()[0] == "2026-01-01"
    for day in DAYS[:2]:
        deliver_earlier(site, day, 365)
        [request] = site.sensed()
        assert site.run(request).success
    assert (site.reports / "latest").readlink().name == "2025-01-08"
    assert list(site.read_times()) == ["2025-01-08"]
    assert site.materialized() == site.partitions()[:2] == ["2025-01-07", "2025-01-08"]


@pytest.mark.parametrize("year", [1970, 2001])
def test_a_stray_timestamp_adds_no_partitions(site, year):
    site.deliver(DAYS[0])
    log = pl.read_parquet(site.file(DAYS[0]))
    stray = log[:1].with_columns(
        pl.col("timestamp").dt.replace(year=year), auction_id=pl.lit("stray")
    )
    stray.write_parquet(site.folder / "auctions" / "stray.parquet")
    assert site.partitions()[0] == "2026-01-01"
    [request] = site.sensed()
    assert site.run(request).success
    assert site.partitions()[0] == "2026-01-01"
    assert site.materialized() == DAYS[:1]


def test_the_config_may_name_the_first_day(site):
    site.edit("[nightly]", "[nightly]\nfirst_day = 2025-03-01")
    assert site.partitions()[0] == "2025-03-01"
    site.edit("2025-03-01", "'2026-01-08'")
    site.deliver(*DAYS[:2])
    [request] = site.sensed()
    assert site.run(request).success
    assert (site.partitions()[0], list(site.read_times())) == (DAYS[1], DAYS[:2])
    site.edit("2026-01-08", "8 January")
    assert site.partitions()[0] == DAYS[1]


@pytest.mark.parametrize("start", ["sensor", "schedule"])
def test_an_undated_log_runs_before_it_is_known_to_be_undated(site, start):
    save(WORKED, site.folder / "log.csv")
    study = "[input]\nlogs = 'log.csv'\n[study]\nbidders = 'fixed'\n"
    save(study + TWO_SLOTS + NO_PICTURES, site.config)
    result = site.run(*site.sensed()) if start == "sensor" else site.night_after(DAYS[0])
    assert result.success
    assert list(days_shown(result)) == [None]
    assert checks(result)["volume"].passed
    assert site.latest()["revenue"][0] == pytest.approx(0.675)
    assert (site.partitions(), site.sensed()) == (None, [])


def test_a_damaged_store_does_not_stop_the_location_from_loading(site):
    (site.store.folder / "days" / DAYS[0]).mkdir(parents=True)
    save("{", site.store.folder / "days" / DAYS[0] / "manifest.json")
    assert DAYS[0] in site.partitions()
