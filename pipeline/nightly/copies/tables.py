"""Which parts of a table a nightly run looks at: a part for each day that it may need."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, timedelta

from pipeline.config import Settings
from pipeline.logs.ingest import calendar_of
from pipeline.logs.parsing.opening import open_log
from pipeline.logs.parsing.reshaped import Reshaped
from pipeline.logs.source import Source
from pipeline.logs.sources.calendar import NO_ROWS, Calendar, part_name
from pipeline.logs.sources.tables import TablePart
from pipeline.nightly.copies.copy import Copy, kind_of
from pipeline.nightly.window import today
from pipeline.store.store import UNDATED

_NEWEST = 3  # The newest days may hold only stray rows, so the window may end on any of this many.
_DAY = timedelta(1)


@dataclass
class TableParts:
    """Cuts the tables of one scan into daily parts. Pass the auction log before the click log."""

    settings: Settings
    copies: Sequence[Copy]
    needed: Collection[str]
    """The days that are wanted, beside the newest."""
    live: set[tuple[str, bool]] = field(default_factory=set)
    """The tables that have rows, and whether each is of clicks."""
    expired: set[str] = field(default_factory=set)
    """The parts whose copies stand, though the table has dropped their rows."""
    emptied: dict[str, str] = field(default_factory=dict)
    _days: set[date] = field(default_factory=set)

    def of(self, sources: Sequence[Source], *, is_clicks: bool) -> Iterator[Source]:
        for source in sources:
            yield from self._cut(source, is_clicks) if isinstance(source, TablePart) else [source]

    def is_archived(self, copy: Copy) -> bool:
        """Whether a copy's table is gone or empty, or its day has expired from the table.

        A day that this scan merely did not look at is not archived.
        """
        return (copy.table, copy.is_clicks) not in self.live or copy.name in self.expired

    def _cut(self, whole: TablePart, is_clicks: bool) -> list[TablePart]:
        table = whole.table
        file = open_log(whole, kind_of(self.settings, is_clicks=is_clicks), self.settings)
        columns = file.table.outer([*file.used, *file.watched])
        if isinstance(file.table, Reshaped):
            columns = file.table.names
        held = {
            c.name
            for c in self.copies
            if c.rows and (c.table, c.is_clicks) == (table.name, is_clicks)
        }
        if calendar := calendar_of(file, self.settings):
            parts = calendar.parts(self._days_of(calendar, is_clicks), columns)
            if self.settings.nightly.keep_expired:
                # The first day may already have lost some of its rows.
                self.expired |= {
                    name
                    for name in held
                    if name <= part_name(table, calendar.first) and name != table.name
                }
        elif version := table.versions([None], columns)[0]:
            parts = [replace(whole, state=version)]
        elif held:  # It may be in the middle of being loaded again.
            self.emptied[table.name] = f"{table.name} had rows, and is now empty. They still count."
            return []
        else:
            return [replace(whole, state=NO_ROWS)]
        self.live.add((table.name, is_clicks))
        return [part for part in parts if part.name not in self.expired]

    def _days_of(self, calendar: Calendar, is_clicks: bool) -> set[date]:
        days = {date.fromisoformat(day) for day in self.needed if day != UNDATED}
        before = date.fromisoformat(today(self.settings)) + 2 * _DAY
        for _ in range(_NEWEST):
            if (last := calendar.last_before(before)) is None or last >= before:
                break
            count = min(self.settings.nightly.window_days, (last - calendar.first).days)
            days |= {last - back * _DAY for back in range(count + 1)}
            before = last
        # An auction may run over midnight, and the study's days may be in another zone.
        days = {day + step * _DAY for day in days for step in (-1, 0, 1)}
        if is_clicks and (days := days | self._days):  # A click may come long after its auction.
            return {min(days) + n * _DAY for n in range((max(days) - min(days)).days + 1)}
        self._days |= days
        return days
