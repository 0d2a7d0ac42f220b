"""The sensor that sends alerts. It runs apart from the study, so neither can stop the other."""

import re
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Final

import dagster as dg

from pipeline.errors import InputError
from pipeline.nightly.alerts import Alerts, FailedRun
from pipeline.nightly.changes import Changes
from pipeline.nightly.exports import Night
from pipeline.nightly.webhook import URL_VARIABLE, webhook_url
from pipeline.orchestration import workers
from pipeline.orchestration.project import Project
from pipeline.report.export import REPORT

_FAILURE: Final = dg.DagsterEventType.RUN_FAILURE
_MOST_EVENTS = 200
_RECENT_SUCCESSES = 50
# How Dagster's launchers and executors, and `workers`, say that a process ended without a word.
_DIED = re.compile(
    "|".join(
        [
            re.escape(workers.GONE),
            "marked as failed from outside",
            "Detected run worker status",
            "interrupted unexpectedly",
            "ChildProcessCrashException",
            "DagsterExecutionInterruptedError",
        ]
    )
)
_KILLED = (
    "Its process was killed before it finished, as happens when the machine runs out of memory or "
    "restarts. The stored days and the last report are whole."
)


def alerts_sensor(
    project: Project, *, name: str, job_name: str, study: str | None
) -> dg.SensorDefinition:
    label = study or "/".join(Path(project.config).parts[-2:])

    @dg.sensor(
        name=name, minimum_interval_seconds=60, default_status=dg.DefaultSensorStatus.RUNNING
    )
    def alerts(context: dg.SensorEvaluationContext) -> dg.SkipReason:
        """Tell the webhook of a failed run, a fall in a day, a stale report and new advice."""
        if (url := webhook_url()) is None:
            # What happens while alerts are off is not sent when they are switched on again.
            context.update_cursor("{}")
            return dg.SkipReason(f"Alerts are off. Set {URL_VARIABLE} to switch them on.")
        now, notes = datetime.now(UTC), []
        is_new = context.cursor in (None, "", "{}")
        state = (
            Alerts(since=now, last_event=_last_failure(context.instance))
            if is_new
            else Alerts.model_validate_json(context.cursor or "")
        )
        # A broken config or history is when an alert is most needed.
        try:
            settings = project.settings()
        except InputError:
            settings = None
        try:
            latest, falls = project.exports.latest(), Changes.read(project.store).falls
        except (InputError, OSError, ValueError) as error:
            latest, falls = None, []
            notes.append(str(error))
        for run in _new_failures(context.instance, job_name, project.tags, state, url):
            state.note_failure(run, _links(project, run.run_id, latest))
        ours = dg.RunsFilter(job_name=job_name, tags=project.tags)
        links = _links(project, next(iter(context.instance.get_run_ids(ours, limit=1)), ""), latest)
        if falls and not workers.is_busy(Path(project.out)):  # The run's report will name them.
            state.note_falls(falls, links)
        if is_new and latest:
            state.advice = latest.advice
        state.note_advice(latest, links)
        state.note_age(latest, settings, now, links)

        sent, problem = state.send(url, label)
        context.update_cursor(state.model_dump_json())
        if problem:
            notes.append(problem)
            context.log.warning(f"{problem} Alerts waiting: {len(state.waiting)}.")
        return dg.SkipReason(
            " ".join([f"Alerts sent: {sent}. Waiting: {len(state.waiting)}.", *notes])
        )

    return alerts


def _links(project: Project, run_id: str, latest: Night | None) -> str:
    links = [f"The run: {project.dagster_url}/runs/{run_id}"] * bool(project.dagster_url and run_id)
    if latest:
        reports = project.reports_url or project.exports.folder
        links.append(
            f"The latest report: {reports}/{project.exports.address(latest.date)}/{REPORT}"
        )
    return "\n".join(links)


def _last_failure(instance: dg.DagsterInstance) -> int:
    records = instance.fetch_run_status_changes(_FAILURE, limit=1).records
    return records[0].storage_id if records else 0


def _new_failures(
    instance: dg.DagsterInstance, job_name: str, tags: dict[str, str], state: Alerts, url: str
) -> Iterator[FailedRun]:
    """The job's failures since `state.last_event`, which moves past them."""
    later = dg.RunStatusChangeRecordsFilter(_FAILURE, after_storage_id=state.last_event)
    succeeded = dg.RunsFilter(job_name=job_name, tags=tags, statuses=[dg.DagsterRunStatus.SUCCESS])
    for record in instance.fetch_run_status_changes(later, _MOST_EVENTS, ascending=True).records:
        state.last_event = record.storage_id
        run = instance.get_run_by_id(record.run_id)
        # Another code location may have a job of the same name, but not with these tags.
        if run is None or run.job_name != job_name or not tags.items() <= run.tags.items():
            continue
        ends = [
            success.end_time
            for success in instance.get_run_records(succeeded, limit=_RECENT_SUCCESSES)
            if success.end_time and success.end_time < record.timestamp
        ]
        reason = _reason(instance, record.event_log_entry).replace(url, URL_VARIABLE)
        yield FailedRun(
            run.run_id,
            datetime.fromtimestamp(record.timestamp, UTC),
            _days(run),
            _KILLED if _DIED.search(reason) else reason,
            datetime.fromtimestamp(max(ends), UTC) if ends else None,
        )


def _days(run: dg.DagsterRun) -> str | None:
    ends = (run.tags.get(f"dagster/asset_partition_range_{end}") for end in ("start", "end"))
    return run.tags.get("dagster/partition") or " to ".join(dict.fromkeys(filter(None, ends)))


def _reason(instance: dg.DagsterInstance, failure: dg.EventLogEntry) -> str:
    """What the failed step said, with no traceback. A run whose worker died has no such step."""
    steps = instance.all_logs(failure.run_id, of_type=dg.DagsterEventType.STEP_FAILURE)
    event = (steps[0] if steps else failure).get_dagster_event()
    given = getattr(event.event_specific_data, "user_failure_data", None)
    if given and given.description:
        return str(given.description)
    if error := getattr(event.event_specific_data, "error", None):
        # Dagster wraps an exception in one of its own, which names only the step.
        return str((error.cause or error).message)
    return event.message or "Dagster gave no reason."
