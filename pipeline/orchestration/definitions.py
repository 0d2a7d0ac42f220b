"""A study's definitions, and the location that `workspace.yaml` and `auction-replay ui` load."""

import os
from collections.abc import Iterable, Mapping
from os import PathLike
from typing import Any

import dagster as dg

from pipeline.orchestration.alerts import alerts_sensor
from pipeline.orchestration.assets import report_asset, step_asset, what_if_report
from pipeline.orchestration.daily import Upstream, daily_tables
from pipeline.orchestration.jobs import study_job, what_if_job
from pipeline.orchestration.names import Names
from pipeline.orchestration.partitions import daily_partitions
from pipeline.orchestration.project import Project, demo_config
from pipeline.orchestration.triggers import files_sensor, nightly_schedule
from pipeline.paths import user_path
from pipeline.steps.order import STEPS

# The UI has every event. The terminal needs only trouble.
_QUIET = {"loggers": {"console": {"config": {"log_level": "WARNING"}}}}


def build_definitions(
    config: str | PathLike[str],
    out: str | PathLike[str],
    reports_url: str | None = None,
    *,
    name: str | None = None,
    upstream: Iterable[Upstream] = (),
    run_config: Mapping[str, Any] | None = None,
    dagster_url: str | None = None,
) -> dg.Definitions:
    """Define a study, without reading a log, writing, or setting anything for the location.

    `run_config` is added to the defaults of both jobs.
    """
    names = Names(name)
    project = Project(
        config=str(user_path(config).absolute()),
        out=str(user_path(out).resolve()),
        reports_url=reports_url and reports_url.rstrip("/"),
        dagster_url=dagster_url and dagster_url.rstrip("/"),
    )
    settings = project.loadable_settings()
    partitions = daily_partitions(settings, project.store)
    assets = [
        daily_tables(names, partitions, upstream),
        *(step_asset(names, step) for step in STEPS),
        report_asset(names),
    ]
    return dg.Definitions(
        assets=[*assets, what_if_report(names)],
        jobs=[
            study_job(names, assets, project.tags, run_config or {}),
            what_if_job(names, project.tags, run_config or {}),
        ],
        schedules=[nightly_schedule(names, settings, partitions)],
        sensors=[
            files_sensor(names, project, settings, partitions),
            alerts_sensor(project, name=names.of("alerts"), job_name=names.of("study"), study=name),
        ],
        resources={names.resource: project},
    )


@dg.definitions
def defs() -> dg.Definitions:
    out = user_path(os.environ.get("AUCTION_REPLAY_OUT", "out/ui"))
    config = os.environ.get("AUCTION_REPLAY_CONFIG")
    study = build_definitions(
        config or demo_config(out),
        out,
        os.environ.get("AUCTION_REPLAY_REPORTS_URL"),
        run_config=_QUIET,
        dagster_url=os.environ.get("AUCTION_REPLAY_DAGSTER_URL"),
    )
    # This location is all ours, so assets that are launched outside the jobs run in process too.
    return dg.Definitions.merge(study, dg.Definitions(executor=dg.in_process_executor))
