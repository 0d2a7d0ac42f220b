"""Counts of repairs, kept by day so that they do not depend on which days are read together."""

from collections import Counter, defaultdict

import polars as pl

from pipeline.store.store import UNDATED

DAY_NAME = pl.col("day").cast(pl.String).fill_null(UNDATED)


def day_of(zone: str, time: str = "timestamp") -> pl.Expr:
    return pl.col(time).dt.convert_time_zone(zone).dt.date()


def day_name(day: object) -> str:
    return UNDATED if day is None else str(day)


def is_one_day(rows: pl.DataFrame) -> bool:
    """Whether all rows have the same `day`. It is much quicker than grouping them by day."""
    days = rows["day"].to_physical()
    return days.null_count() in (0, len(days)) and days.min() == days.max()


class Tally:
    def __init__(self) -> None:
        self.by_day: defaultdict[str, Counter[str]] = defaultdict(Counter)
        self.rows = self.repeats = 0
        """Counts of all rows, and of those that `repeated_bids` would drop, for messages."""

    def count(self, what: str, rows: pl.DataFrame) -> None:
        """Add one to the count named `what` for each row, on the row's `day`."""
        if len(rows) and is_one_day(rows):
            self.by_day[day_name(rows["day"][0])][what] += len(rows)
        elif len(rows):
            for day, count in rows.group_by("day").len().iter_rows():
                self.by_day[day_name(day)][what] += count

    def merge(self, other: "Tally") -> None:
        for day, counts in other.by_day.items():
            self.by_day[day].update(counts)
        self.rows, self.repeats = self.rows + other.rows, self.repeats + other.repeats

    @property
    def total(self) -> Counter[str]:
        return sum(self.by_day.values(), Counter())
