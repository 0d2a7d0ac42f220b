"""Cut a table by day, on a column of times in whatever type it has."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from typing import Any, Self

from pipeline.logs.sources.tables import Span, Table, TablePart

NO_ROWS = "no rows"
"""The version of a part that is empty."""

_DAY = timedelta(1)
_EPOCH = date(1970, 1, 1)
_YEARS = (date(1990, 1, 1), date(2100, 1, 1))


@dataclass(frozen=True)
class Calendar:
    """A table's days. They are cut at midnight in UTC, or as written if its times have no zone.

    A day of the study may therefore lie in two of them.
    """

    table: Table
    column: str
    start_of: Callable[[date], Any]
    """The least value that the column can have on a day."""
    first: date

    @classmethod
    def of(cls, table: Table, column: str) -> Self | None:
        """Make the table's calendar, or return None if the column may not sort in time order."""
        least, most = table.extent(column)
        if (start_of := _clock(least, most)) is None:
            return None
        return cls(table, column, start_of, _day_of(least, start_of))

    def last_before(self, day: date) -> date | None:
        latest = self.table.latest(self.column, self.start_of(day))
        return None if latest is None else _day_of(latest, self.start_of)

    def between(self, first: date | None, last: date | None) -> TablePart:
        """One part that has all of these days, in any zone, and the rows that have no time."""
        start = first and self.start_of(first - _DAY)
        end = last and self.start_of(last + 2 * _DAY)
        table = self.table
        span = Span(self.column, start, end, has_nulls=True)
        return TablePart(table.name, table.name, 0, table, table.snapshot, span)

    def parts(self, days: Collection[date], columns: Sequence[str]) -> list[TablePart]:
        """A part for each day, and one for the rows that have no time."""
        spans = {
            str(day): Span(self.column, self.start_of(day), self.start_of(day + _DAY))
            for day in sorted(days)
        }
        spans["rows with no time"] = Span(self.column, has_times=False, has_nulls=True)
        versions = self.table.versions(list(spans.values()), columns)
        names = (part_name(self.table, label) for label in spans)
        return [
            TablePart(name, name, 0, self.table, version or NO_ROWS, span)
            for name, span, version in zip(names, spans.values(), versions, strict=True)
        ]


def part_name(table: Table, label: object) -> str:
    return f"{table.name} ({label})"


def _clock(least: Any, most: Any) -> Callable[[date], Any] | None:
    if isinstance(least, datetime) and isinstance(most, datetime):
        zone = least.tzinfo and UTC
        return lambda day: datetime.combine(day, time(), zone)
    if type(least) is type(most) is date:
        return lambda day: day
    if isinstance(least, str) and isinstance(most, str):
        is_iso = all(re.match(r"(19|20)\d\d-\d\d-\d\d", text) for text in (least, most))
        return date.isoformat if is_iso else None
    if not all(type(number) in (int, float, Decimal) for number in (least, most)):
        return None

    def written(zeros: int) -> Callable[[date], int]:
        return lambda day: int(f"{day:%Y%m%d}{'0' * zeros}")

    def counted(zeros: int) -> Callable[[date], int]:
        return lambda day: int(f"{(day - _EPOCH).days * 86_400}{'0' * zeros}")

    # As seconds, 2026013109 would be in 2034.
    for clock in (*map(written, (0, 2, 4, 6, 9)), *map(counted, (0, 3, 6, 9))):
        if clock(_YEARS[0]) <= least and most < clock(_YEARS[1]):
            return clock
    return None


def _day_of(cell: Any, start_of: Callable[[date], Any]) -> date:
    """The last day that starts no later than the cell, found by bisection."""
    low, high = _YEARS
    while high - low > _DAY:
        middle = low + timedelta((high - low).days // 2)
        low, high = (middle, high) if start_of(middle) <= cell else (low, middle)
    return low
