"""What starts a run: the clock, files that are new or late, and a report that has fallen behind."""

from datetime import timedelta
from pathlib import Path

import dagster as dg

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.nightly.scan import latest_scan
from pipeline.orchestration import retries, workers
from pipeline.orchestration.names import Names
from pipeline.orchestration.project import Project
from pipeline.store.store import UNDATED

_PARTITION = "dagster/partition"
_RANGE = ("dagster/asset_partition_range_start", "dagster/asset_partition_range_end")


def nightly_schedule(
    names: Names, settings: Settings, partitions: dg.DailyPartitionsDefinition | None
) -> dg.ScheduleDefinition:
    hour, minute = map(int, settings.nightly.at.split(":"))

    @dg.schedule(
        name=names.of("nightly"),
        job_name=names.of("study"),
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
    names: Names,
    project: Project,
    settings: Settings,
    partitions: dg.DailyPartitionsDefinition | None,
) -> dg.SensorDefinition:
    job, out = names.of("study"), Path(project.out)

    @dg.sensor(
        name=names.of("new_or_late_files"),
        job_name=job,
        minimum_interval_seconds=settings.nightly.poll_seconds,
        default_status=dg.DefaultSensorStatus.RUNNING,
    )
    def new_or_late_files(context: dg.SensorEvaluationContext) -> dg.RunRequest | dg.SkipReason:
        """Redo the finished days whose files have changed, a stale report, or a failed run."""
        # Job names are unique only within a location, so the tag says which runs are this study's.
        instance, ours = context.instance, project.tags
        running = dg.RunsFilter(tags=ours, statuses=workers.IN_PROGRESS)
        workers.end_dead_runs(instance, out, instance.get_run_records(running))
        unfinished = [dg.DagsterRunStatus.QUEUED, *workers.IN_PROGRESS]
        if workers.is_busy(out) or instance.get_runs(
            dg.RunsFilter(job_name=job, tags=ours, statuses=unfinished), limit=1
        ):
            return dg.SkipReason("A study is under way.")
        latest = instance.get_run_records(dg.RunsFilter(job_name=job, tags=ours), limit=1)
        try:
            return _request(project, partitions, latest[0] if latest else None)
        except InputError as error:
            return dg.SkipReason(str(error))

    return new_or_late_files


def _request(
    project: Project, partitions: dg.DailyPartitionsDefinition | None, last: dg.RunRecord | None
) -> dg.RunRequest | dg.SkipReason:
    store, config = project.store, project.config_digest()
    # Dagster drops a request whose key it has seen, so the key changes with every run.
    stamp = retries.digest([config, last and last.dagster_run.run_id])
    try:
        settings = project.settings()
    except InputError:
        if last and last.dagster_run.tags.get(retries.CONFIG) == config:
            raise
        # The run fails with the message, which is then seen in the UI and sent as an alert.
        return dg.RunRequest(run_key=stamp, tags={retries.CONFIG: config})
    if (scan := latest_scan(Path(project.config), Path(project.out), stamp)) is None:
        return dg.SkipReason("The files are still being looked through.")
    if scan.error:
        return dg.SkipReason(scan.error)
    days, files = scan.days, scan.files
    failed = last.dagster_run if last and retries.is_worth_repeating(last.dagster_run) else None
    is_stale = bool(project.window()) and not project.exports.is_current(settings, store)
    if not (days or failed or is_stale):
        return dg.SkipReason("No finished day has a new or changed file.")
    tags = retries.next_attempt(last, settings, files if days else None)
    if isinstance(tags, dg.SkipReason):
        return tags
    key = retries.digest([tags, stamp])
    if failed and not days:
        days = [failed.tags[tag] for tag in (_PARTITION, *_RANGE) if tag in failed.tags]
    # A run with no partition reads whatever is outdated, even from before the first partition.
    if (
        not days
        or partitions is None
        or UNDATED in days
        or min(days) < str(partitions.start.date())
    ):
        return dg.RunRequest(run_key=key, tags=tags)
    if min(days) == max(days):
        return dg.RunRequest(run_key=key, tags=tags, partition_key=days[0])
    # One run takes the whole stretch, and passes over the days in it that have not changed.
    return dg.RunRequest(run_key=key, tags=tags | {_RANGE[0]: min(days), _RANGE[1]: max(days)})
