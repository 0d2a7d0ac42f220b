"""Where the daily partitions start. It is found without reading a log."""

from pathlib import Path

import dagster as dg

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.nightly.window import first_day, today
from pipeline.store.documents import read_document, write_document
from pipeline.store.store import UNDATED, Store

# A date, and not a number of days back, so that no partition drops out as time passes.
DEFAULT_FIRST_DAY = "2026-01-01"
_EARLIEST_REAL_DAY = "2000-01-01"


def daily_partitions(settings: Settings, store: Store) -> dg.DailyPartitionsDefinition | None:
    """Return the daily partitions, or None if the log is known to have no timestamps."""
    try:
        first = settings.nightly.first_day or _first_day(store, DEFAULT_FIRST_DAY)
    except (InputError, OSError, ValueError):
        # A run reports a store that cannot be read. A failure here would unload the whole location.
        first = DEFAULT_FIRST_DAY
    if first == UNDATED:
        return None
    return dg.DailyPartitionsDefinition(
        start_date=min(first, today(settings)),
        timezone=settings.input.time_zone,
        end_offset=1,
    )


def record_first_day(store: Store, first_of_logs: str | None = None) -> None:
    """Record the first partition's day, so that it outlasts the days that `keep_days` removes.

    A caller that has read the logs gives their first day, which takes the default's place.
    """
    first = _first_day(store, first_of_logs or DEFAULT_FIRST_DAY)
    if first_of_logs:
        first = min(first, first_of_logs)
    if first != _recorded(store):
        write_document(_record(store), {"first_day": first})


def _first_day(store: Store, default: str) -> str:
    auctions = {day.day: day.auctions for day in store.days()}
    if {*auctions} == {UNDATED}:
        return UNDATED
    first = _recorded(store) or default
    if real := [day for day in auctions if _EARLIEST_REAL_DAY <= day != UNDATED]:
        # `UNDATED` sorts after every date.
        return min(first, first_day(real, max(reversed(real), key=auctions.__getitem__)))
    return first


def _record(store: Store) -> Path:
    return store.folder / "partitions.json"


def _recorded(store: Store) -> str | None:
    record = read_document(_record(store))
    return str(record["first_day"]) if record else None
