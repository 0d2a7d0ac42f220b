"""The code location that `workspace.yaml` and `auction-replay ui` load."""

import os
from datetime import timedelta
from pathlib import Path

import dagster as dg

from pipeline.logs.ingest import first_day
from pipeline.orchestration.assets import all_assets
from pipeline.orchestration.project import Project, demo_config


def build_definitions(config: Path, out: Path, reports_url: str | None = None) -> dg.Definitions:
    project = Project(config=str(config.resolve()), out=str(out.resolve()), reports_url=reports_url)
    settings = project.settings()
    start, zone = first_day(settings, out), settings.input.time_zone
    days = (
        dg.DailyPartitionsDefinition(start_date=str(start), timezone=zone, end_offset=1)
        if start
        else None
    )
    study = dg.define_asset_job("study", description="Read a day's logs, refit, replay and report.")

    @dg.schedule(
        job=study,
        cron_schedule="0 4 * * *",
        execution_timezone=zone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
    )
    def nightly(context: dg.ScheduleEvaluationContext) -> dg.RunRequest:
        """Add yesterday to the study."""
        yesterday = context.scheduled_execution_time.date() - timedelta(1)
        return dg.RunRequest(partition_key=str(yesterday) if days else None)

    return dg.Definitions(
        assets=all_assets(days),
        jobs=[study],
        schedules=[nightly],
        resources={"project": project},
        # A process for each step would spend longer on imports than on work.
        executor=dg.in_process_executor,
    )


@dg.definitions
def defs() -> dg.Definitions:
    out = Path(os.environ.get("AUCTION_REPLAY_OUT", "out/ui"))
    config = os.environ.get("AUCTION_REPLAY_CONFIG")
    return build_definitions(
        Path(config) if config else demo_config(out),
        out,
        os.environ.get("AUCTION_REPLAY_REPORTS_URL"),
    )
