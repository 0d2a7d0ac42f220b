from datetime import UTC, datetime

import dagster as dg
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pipeline.market.design import Market
from pipeline.market.files import write_market
from pipeline.orchestration.definitions import build_definitions
from tests.pipeline.logs import TWO_SLOTS, WORKED, save


def test_nights_in_a_row_equal_one_run_over_the_log(cli, tmp_path):
    config = write_market(Market(auctions=2000, keywords=4, days=2), tmp_path / "market")
    definitions = build_definitions(config, tmp_path / "ui")
    schedule = definitions.resolve_schedule_def("nightly")
    for day in (11, 12):
        night = dg.build_schedule_context(
            scheduled_execution_time=datetime(2026, 1, day, 4, tzinfo=UTC),
            repository_def=definitions.get_repository_def(),
        )
        [request] = schedule.evaluate_tick(night).run_requests
        assert request.partition_key == f"2026-01-{day - 1}"
        assert (
            definitions.resolve_job_def("study")
            .execute_in_process(partition_key=request.partition_key)
            .success
        )
    cli("run", "--config", config, "--out", tmp_path / "cli")
    nightly, whole = (
        pl.read_parquet(tmp_path / out / "frontier.parquet") for out in ("ui/reports/latest", "cli")
    )
    assert_frame_equal(nightly, whole, rel_tol=1e-9)


def test_a_log_without_timestamps_has_no_partitions(tmp_path):
    save(WORKED, tmp_path / "log.csv")
    config = save("[input]\nlogs = 'log.csv'\n" + TWO_SLOTS, tmp_path / "config.toml")
    assert (
        build_definitions(config, tmp_path / "ui")
        .resolve_job_def("study")
        .execute_in_process()
        .success
    )
    frontier = pl.read_parquet(tmp_path / "ui/reports/latest/frontier.parquet")
    assert frontier["revenue"][0] == pytest.approx(0.675)
