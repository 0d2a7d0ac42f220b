"""The rolling window of days that the fits use. It ends on the last day that is finished."""

from collections.abc import Mapping
from datetime import date, timedelta
from statistics import median

from pipeline.config import Settings
from pipeline.report import age
from pipeline.store.store import UNDATED, Day, Store

RECENT_DAYS = 7
_EARLY = timedelta(hours=3)
_ENOUGH_TO_TELL = 100
"""With fewer auctions in a day, three hours without one may be chance."""


def days_up_to(last: str, count: int) -> list[str]:
    if last == UNDATED:
        return [UNDATED]
    end = date.fromisoformat(last).toordinal()
    return [str(date.fromordinal(day)) for day in range(max(end - count, 0) + 1, end + 1)]


def today(settings: Settings) -> str:
    return age.today(settings.input.time_zone)


def usual_auctions(auctions: Mapping[str, int], day: str) -> float:
    """The median auctions of the last `RECENT_DAYS` logged days before `day`, or 0 if none."""
    before = sorted(other for other in auctions if other < day)[-RECENT_DAYS:]
    return median(auctions[other] for other in before) if before else 0


def last_full_day(auctions: Mapping[str, int], settings: Settings) -> str | None:
    """The last day that is over, and that has more than a few stray auctions."""
    if {*auctions} == {UNDATED}:
        return UNDATED
    now = today(settings)
    for day in sorted((day for day in auctions if day < now), reverse=True):
        if auctions[day] >= settings.nightly.min_volume * usual_auctions(auctions, day):
            return day
    return None


def current_window(store: Store, settings: Settings) -> list[str]:
    """Return the days that the fits use, which start no earlier than the log does."""
    stored = {day.day: day for day in store.days()}
    last = last_full_day({name: day.auctions for name, day in stored.items()}, settings)
    if last is None:
        return []
    before = stored.get(days_up_to(last, 2)[0])
    if before and last == max(stored) and _stops_early(stored[last], before):
        last = before.day
    first = first_day([*stored], last)
    return [day for day in days_up_to(last, settings.nightly.window_days) if day >= first]


def first_day(days: list[str], last: str) -> str:
    """The log's first day, ignoring stray timestamps before a gap of over a year up to `last`."""
    first = last
    for day in sorted((day for day in days if day < last != UNDATED), reverse=True):
        if date.fromisoformat(first) - date.fromisoformat(day) > timedelta(366):
            break
        first = day
    return first


def _stops_early(day: Day, before: Day) -> bool:
    """Say whether a day ends hours sooner than the one before, as when its evening is to come."""
    if day.auctions < _ENOUGH_TO_TELL or not (day.last_auction and before.last_auction):
        return False
    return day.day > before.day and day.last_auction < before.last_auction + timedelta(1) - _EARLY
