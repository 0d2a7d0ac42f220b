"""The code location that `workspace.yaml` and `auction-replay ui` load."""

import os
from pathlib import Path

import dagster as dg

from pipeline.orchestration.assets import report, step_asset
from pipeline.orchestration.daily import daily_tables
from pipeline.orchestration.jobs import study_job, what_if_job
from pipeline.orchestration.project import Project, demo_config
from pipeline.orchestration.triggers import files_sensor, nightly_schedule
from pipeline.steps.order import STEPS
from pipeline.storage import UNDATED


def build_definitions(config: Path, out: Path, reports_url: str | None = None) -> dg.Definitions:
    project = Project(config=str(config.resolve()), out=str(out.resolve()), reports_url=reports_url)
    settings, start = project.settings(), project.days().first()
    partitions = None
    if start != UNDATED:
        partitions = dg.DailyPartitionsDefinition(
            start_date=start, timezone=settings.input.time_zone, end_offset=1
        )
    return dg.Definitions(
        assets=[daily_tables(partitions), *map(step_asset, STEPS), report],
        jobs=[study_job, what_if_job],
        schedules=[nightly_schedule(settings, partitions)],
        sensors=[files_sensor(project, partitions)],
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
