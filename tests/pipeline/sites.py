"""A marketplace whose files arrive day by day."""

import shutil
import socket
from datetime import UTC, datetime

import dagster as dg
import polars as pl
import pytest

from pipeline.nightly import scan
from pipeline.orchestration.definitions import build_definitions
from pipeline.store.store import Store
from tests.pipeline.studies import NO_PICTURES, save

CONFIG = f"""
[input]
logs = "auctions"
clicks = "clicks"
time_zone = "UTC"
[study]
bidders = "fixed"
[nightly]
window_days = 3
keep_reports = 2
[[policies]]
reserve_price = 0.3
{NO_PICTURES}"""
DAYS = [f"2026-01-{day:02}" for day in range(7, 12)]


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Site:
    """Folders into which a day's files arrive, and Dagster watching them."""

    def __init__(self, market, folder):
        self.market, self.folder, self.out = market, folder, folder / "out"
        self.reports, self.store = self.out / "reports", Store(self.out / "store")
        self.config = save(CONFIG, folder / "config.toml")
        self.instance = dg.DagsterInstance.ephemeral()

    def deliver(self, *days, kinds=("auctions", "clicks")):
        for kind in kinds:
            (self.folder / kind).mkdir(exist_ok=True)
            for day in days:
                shutil.copy(next(self.market.glob(f"{kind}/{day}*")), self.folder / kind)

    def file(self, day, kind="auctions"):
        return next(self.folder.glob(f"{kind}/{day}*"))

    @property
    def definitions(self):
        return build_definitions(self.config, self.out)

    def run(self, request, *, days_only=False):
        """With `days_only`, the run stores its days and studies nothing."""
        job = self.definitions.resolve_job_def("study")
        keys = {"partition_key": request.partition_key, "tags": request.tags}
        if days_only:
            keys["asset_selection"] = [dg.AssetKey("daily_auctions"), dg.AssetKey("daily_clicks")]
        return job.execute_in_process(**keys, instance=self.instance, raise_on_error=False)

    def night_after(self, day):
        definitions = self.definitions
        when = datetime.fromisoformat(day).replace(day=int(day[-2:]) + 1, hour=4, tzinfo=UTC)
        context = dg.build_schedule_context(
            scheduled_execution_time=when, repository_def=definitions.get_repository_def()
        )
        [request] = definitions.resolve_schedule_def("nightly").evaluate_tick(context).run_requests
        assert request.partition_key == day
        return self.run(request)

    def backfill(self, first, last, **options):
        ends = {"start": first, "end": last}
        tags = {f"dagster/asset_partition_range_{end}": day for end, day in ends.items()}
        return self.run(dg.RunRequest(tags=tags), **options)

    def tick(self, *, own_process=False):
        definitions = self.definitions
        context = dg.build_sensor_context(instance=self.instance, definitions=definitions)
        with pytest.MonkeyPatch.context() as patch:
            if not own_process:  # Starting one takes seconds.
                patch.setattr(scan, "_in_own_process", scan.write_scan)
                patch.setattr(scan, "WAIT_SECONDS", None)
            return definitions.resolve_sensor_def("new_or_late_files").evaluate_tick(context)

    def sensed(self):
        return self.tick().run_requests

    def materialized(self, table="daily_auctions"):
        return sorted(self.instance.get_materialized_partitions(dg.AssetKey(table)))

    def partitions(self):
        partitions = self.definitions.resolve_job_def("study").partitions_def
        return partitions and partitions.get_partition_keys()

    def edit(self, old, new):
        text = self.config.read_text()
        assert old in text
        save(text.replace(old, new), self.config)

    def read_times(self):
        return {day.day: day.source.read_at for day in self.store.days()}

    def latest(self, name="frontier"):
        return pl.read_parquet(self.reports / "latest" / f"{name}.parquet")
