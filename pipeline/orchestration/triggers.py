"""What starts a run: the clock, and files that are new or late."""

from datetime import timedelta

import dagster as dg

from pipeline.errors import InputError
from pipeline.orchestration.jobs import study_job
from pipeline.orchestration.project import Project
from pipeline.settings import Settings

_UNFINISHED = [
    dg.DagsterRunStatus.QUEUED,
    dg.DagsterRunStatus.STARTING,
    dg.DagsterRunStatus.STARTED,
]


def nightly_schedule(
    settings: Settings, partitions: dg.DailyPartitionsDefinition | None
) -> dg.ScheduleDefinition:
    hour, minute = map(int, settings.nightly.at.split(":"))

    @dg.schedule(
        job=study_job,
        cron_schedule=f"{minute} {hour} * * *",
        execution_timezone=settings.input.time_zone,
        default_status=dg.DefaultScheduleStatus.RUNNING,
    )
    def nightly(context: dg.ScheduleEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        """Add yesterday to the study."""
        if partitions is None:
            return dg.RunRequest()
        yesterday = context.scheduled_execution_time.date() - timedelta(1)
        if yesterday < partitions.start.date():
            return dg.SkipReason("The log starts after yesterday.")
        return dg.RunRequest(partition_key=str(yesterday))

    return nightly


def files_sensor(
    project: Project, partitions: dg.DailyPartitionsDefinition | None
) -> dg.SensorDefinition:
    @dg.sensor(
        job=study_job,
        minimum_interval_seconds=project.settings().nightly.poll_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )
    def new_or_late_files(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        """Redo the finished days whose files have changed."""
        if context.instance.get_runs(
            dg.RunsFilter(job_name=study_job.name, statuses=_UNFINISHED), limit=1
        ):
            return dg.SkipReason("A study is under way.")
        try:
            days, signature = project.days().outdated()
        except InputError as error:
            return dg.SkipReason(str(error))
        if not days:
            return dg.SkipReason("No finished day has a new or changed file.")
        if partitions is None:
            return dg.RunRequest(run_key=signature)
        # One run takes the whole stretch, and passes over the days in it that have not changed.
        first, last = (max(day, str(partitions.start.date())) for day in (days[0], days[-1]))
        if first == last:
            return dg.RunRequest(run_key=signature, partition_key=last)
        return dg.RunRequest(
            run_key=signature,
            tags={
                "dagster/asset_partition_range_start": first,
                "dagster/asset_partition_range_end": last,
            },
        )

    return new_or_late_files
