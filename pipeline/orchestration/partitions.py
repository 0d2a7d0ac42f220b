"""Where the daily partitions start. It is found without reading a log."""

from collections.abc import Sequence
from datetime import date, datetime
from pathlib import Path
from zoneinfo import ZoneInfo

import dagster as dg

from pipeline.documents import read_document, write_document
from pipeline.errors import InputError
from pipeline.settings import Settings
from pipeline.storage import UNDATED, Day, Store

# A date, and not a number of days back, so that no partition drops out as time passes.
DEFAULT_FIRST_DAY = "2026-01-01"
_LONGEST_GAP_DAYS = 366
_EARLIEST_REAL_DAY = "2000-01-01"


def daily_partitions(settings: Settings, store: Store) -> dg.DailyPartitionsDefinition | None:
    """None if the log is known to have no timestamps."""
    try:
        first = settings.nightly.first_day or _first_day(store, DEFAULT_FIRST_DAY)
    except (InputError, OSError, ValueError):
        # A run reports a store that cannot be read. A failure here would unload the whole location.
        first = DEFAULT_FIRST_DAY
    if first == UNDATED:
        return None
    zone = settings.input.time_zone
    return dg.DailyPartitionsDefinition(
        start_date=min(str(first), str(datetime.now(ZoneInfo(zone)).date())),
        timezone=zone,
        end_offset=1,
    )


def record_first_day(store: Store, first_of_logs: str | None = None) -> None:
    """Keep the start, which must outlast the days that `nightly.keep_days` removes.

    A caller that has read the logs gives their first day, which takes the default's place.
    """
    first = _first_day(store, first_of_logs or DEFAULT_FIRST_DAY)
    if first_of_logs:
        first = min(first, first_of_logs)
    if first != _recorded(store):
        write_document(_record(store), {"first_day": first})


def _first_day(store: Store, default: str) -> str:
    stored, recorded = store.days(), _recorded(store)
    dated = [day for day in stored if day.day != UNDATED]
    if stored and not dated:
        return UNDATED
    # `UNDATED` sorts after every date.
    return min([recorded or default, *_without_strays(dated)])


def _without_strays(days: Sequence[Day]) -> list[str]:
    """The busiest day, and those that lead up to it with no long gap."""
    real = [day for day in days if day.day >= _EARLIEST_REAL_DAY]
    kept = [max(real[::-1], key=lambda day: day.auctions).day] if real else []
    for day in reversed(real):
        gap = date.fromisoformat(kept[-1]) - date.fromisoformat(day.day)
        if 0 < gap.days <= _LONGEST_GAP_DAYS:
            kept.append(day.day)
    return kept


def _record(store: Store) -> Path:
    return store.folder / "partitions.json"


def _recorded(store: Store) -> str | None:
    facts = read_document(_record(store))
    return str(facts["first_day"]) if facts else None
