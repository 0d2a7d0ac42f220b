"""Which days each copy affects, so that a nightly run reads only what it must.

A day's copies are all that is needed to store that day as a run on the whole log would:

- an auction file affects the first day of each of its auctions;
- the files that share an auction affect each other's first day for it too, as the later part,
  read alone, would pass for an auction of its own;
- a click file affects the days of the auctions it matches, and the days of its other clicks;
- on such a day, so do the files whose auctions its late clicks match, or those would pass for
  clicks on no known auction.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import polars as pl

from pipeline.logs.assembly.spill import by_hash
from pipeline.logs.assembly.tally import DAY_NAME, day_of
from pipeline.nightly.copies.copy import Copy, CopyFolder
from pipeline.store import atomic

_BUCKET_ROWS = 4_000_000


def set_days(copies: Sequence[Copy], folder: CopyFolder, zone: str) -> None:
    """Fill in `days`, `own_days` and `auctions`."""

    def entries() -> Iterator[pl.DataFrame]:
        for number, copy in enumerate(copies):
            for batch in folder.index(copy):
                file = pl.lit(number, pl.Int32)
                yield batch.select(
                    "auction_hash", day=day_of(zone), file=file, is_click=copy.is_clicks
                )

    days: dict[int, set[str]] = defaultdict(set)
    own: dict[int, Counter[str]] = defaultdict(Counter)
    late: set[tuple[int, int, str]] = set()
    with atomic.scratch(folder.path) as scratch:
        for bucket in by_hash(filter(len, entries()), scratch, _BUCKET_ROWS):
            clicks = bucket.filter("is_click")
            starts = bucket.filter(~pl.col("is_click")).group_by("auction_hash", "file").min()
            shared = bucket.select("auction_hash", "file").join(
                starts.select("auction_hash", "day"), on="auction_hash"
            )
            strays = clicks.join(starts, on="auction_hash", how="anti")
            for rows in (shared, strays):
                for file, day, _ in _sizes(rows):
                    days[file].add(day)
            for rows in (starts, clicks):
                for file, day, size in _sizes(rows):
                    own[file][day] += size
            matched = clicks.join(starts.select("auction_hash", log="file"), on="auction_hash")
            late.update(matched.select("log", "file", "day").unique().with_columns(DAY_NAME).rows())
    for log, click_file, day in late:
        if day in days[click_file]:
            days[log].add(day)
    for number, copy in enumerate(copies):
        copy.days = sorted(days[number] | ({copy.recovered_day} if copy.recovered_day else set()))
        copy.own_days = sorted(own[number])
        copy.auctions = {} if copy.is_clicks else dict(sorted(own[number].items()))


def _sizes(rows: pl.DataFrame) -> list[tuple[int, str, int]]:
    return rows.group_by("file", "day").len().select("file", DAY_NAME, "len").rows()
