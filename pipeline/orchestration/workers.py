"""The locks that a run holds, and how they tell a dead worker from a slow one."""

import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import dagster as dg
from filelock import FileLock, Timeout

IN_PROGRESS = [dg.DagsterRunStatus[name] for name in ("STARTING", "STARTED", "CANCELING")]
GONE = "The process of this run is gone."
_RUN_LOCK, _WORKERS = ".run.lock", ".workers"


@contextmanager
def working(out: Path, run_id: str) -> Iterator[None]:
    """Hold the folder's run lock, so that runs take turns. The system frees a killed run's locks.

    A run also holds a lock of its own, which shows that it is alive while it waits. Its `.started`
    file exists only while it holds that lock, unless it was killed.
    """
    lock, mark = _files(out, run_id)
    lock.parent.mkdir(parents=True, exist_ok=True)
    with FileLock(lock):
        try:
            mark.touch()
            with FileLock(out / _RUN_LOCK):
                yield
        finally:
            _remove(mark, lock)


def is_busy(out: Path) -> bool:
    """Whether a run is working in the folder, whichever job or instance it belongs to."""
    try:
        with FileLock(out / _RUN_LOCK, timeout=0):
            return False
    except Timeout:
        return True


def end_dead_runs(
    instance: dg.DagsterInstance,
    out: Path,
    runs: Iterable[dg.RunRecord],
    start_seconds: float | None = None,
) -> None:
    """Mark those of these runs whose worker is gone as failed, or as canceled if they were told to.

    A worker that has not reached its lock gets `start_seconds`, by default the instance's own
    allowance for a start. Where that is 0, Dagster means no limit.
    """
    if start_seconds is None:
        start_seconds = instance.run_monitoring_start_timeout_seconds or float("inf")
    for record in runs:
        run_id = record.dagster_run.run_id
        lock, mark = _files(out, run_id)
        lock.parent.mkdir(parents=True, exist_ok=True)
        if not mark.exists() and _quiet_seconds(instance, record) < start_seconds:
            continue
        with suppress(Timeout), FileLock(lock, timeout=0):
            run = instance.get_run_by_id(run_id)
            is_dead = mark.exists() or (
                _quiet_seconds(instance, record) >= start_seconds and not is_busy(out)
            )
            if run and run.status in IN_PROGRESS and is_dead:
                is_canceled = run.status == dg.DagsterRunStatus.CANCELING
                end = instance.report_run_canceled if is_canceled else instance.report_run_failed
                end(run, GONE)
            _remove(mark, lock)
    # Dagster ends some killed runs itself, which leaves their files.
    for mark in (out / _WORKERS).glob("*.started"):
        if (run := instance.get_run_by_id(mark.stem)) and run.is_finished:
            _remove(*_files(out, mark.stem))


def _files(out: Path, run_id: str) -> tuple[Path, Path]:
    return out / _WORKERS / f"{run_id}.lock", out / _WORKERS / f"{run_id}.started"


def _remove(*paths: Path) -> None:
    for path in paths:
        with suppress(OSError):  # Windows cannot remove a lock that is held.
            path.unlink()


def _quiet_seconds(instance: dg.DagsterInstance, record: dg.RunRecord) -> float:
    last = instance.get_records_for_run(record.dagster_run.run_id, limit=1, ascending=False).records
    return time.time() - max([record.update_timestamp.timestamp(), *(r.timestamp for r in last)])
