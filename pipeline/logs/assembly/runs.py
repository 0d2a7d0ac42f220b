"""Batches of rows on disk, in order of day and hash, from which any range can be read.

Neighbouring rows of one auction are a stretch. Only stretches are sorted, and what their rows share
is kept once, so a log that comes grouped by auction costs far less than one that does not.
"""

import uuid
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np
import polars as pl
import pyarrow as pa
from pyarrow import ipc

from pipeline.logs.assembly.tally import day_of
from pipeline.logs.strings import as_plain_arrow, in_ranges, starts_of
from replay.arrays import Ints

NO_DAY = 2**31 - 1
"""Days are numbered from 1970. Rows with no time have this number, which comes after all."""

_START, _SIZE = "first row", "row count"  # The spaces keep them apart from any column.
_PROBE_ROWS = 1000


class _DayOfRun(NamedTuple):
    first: int
    end: int
    """The day's stretches are those from `first` up to `end`."""
    rows: int


@dataclass(frozen=True)
class Run:
    path: Path
    days: dict[int, _DayOfRun]
    is_clicks: bool
    longest: int
    """The most rows of any stretch."""

    @classmethod
    def write(
        cls, rows: pl.DataFrame, folder: Path, days_of: Callable[[pl.DataFrame, Ints], Ints]
    ) -> Self:
        """Sort rows by day and hash, and write them to `folder` as a run.

        `days_of` is given the rows and the start of each stretch, and returns the stretches' days.
        """
        rows = rows.rechunk()
        hashes = rows["auction_hash"].to_numpy()
        starts = starts_of(hashes)
        sizes, days = np.diff(starts, append=len(rows)), days_of(rows, starts)
        order = np.argsort(hashes[starts])
        if days.min() < days.max():
            order = order[np.argsort(days[order], kind="stable")]
        starts, sizes, days = starts[order], sizes[order], days[order]

        shared, offsets = _shared_columns(rows), np.append(0, sizes.cumsum())
        heads = rows.select(shared)[starts].with_columns(
            pl.Series(_START, offsets[:-1], pl.UInt32), pl.Series(_SIZE, sizes, pl.UInt32)
        )
        path = folder / uuid.uuid4().hex
        _write(heads, path.with_suffix(".heads"))
        if len(shared) < rows.width:
            _write(rows.drop(shared)[in_ranges(starts, sizes)], path.with_suffix(".rows"))
        firsts = starts_of(days)
        by_day = {
            int(days[first]): _DayOfRun(first, end, int(offsets[end] - offsets[first]))
            for first, end in zip(firsts.tolist(), [*firsts[1:].tolist(), len(days)], strict=True)
        }
        return cls(path, by_day, rows["is_click"][0], int(sizes.max()))

    def keys(self, hashes: range) -> pl.DataFrame:
        """The `auction_hash` and `day` of each stretch in a range of hashes."""
        stored = _read(self.path.with_suffix(".heads"))["auction_hash"].to_numpy()
        spans = self._spans(stored, self.days, hashes)
        firsts, ends = np.array(spans).T
        days = np.repeat(list(self.days), ends - firsts)
        return pl.DataFrame({"auction_hash": stored[in_ranges(firsts, ends - firsts)], "day": days})

    def take(
        self, days: Iterable[int], hashes: range, without: pl.DataFrame | None = None
    ) -> pl.DataFrame:
        """The rows of these days and hashes, but for the stretches whose keys are in `without`."""
        heads, days = _read(self.path.with_suffix(".heads")), [d for d in days if d in self.days]
        spans = self._spans(heads["auction_hash"].to_numpy(), days, hashes)
        chosen = _sliced(heads, spans)
        sizes = chosen[_SIZE].to_numpy()
        rows = chosen.drop(_START, _SIZE)[np.repeat(np.arange(len(chosen)), sizes)]
        if len(rows) and (path := self.path.with_suffix(".rows")).exists():
            starts, counts = (heads[name].to_numpy() for name in (_START, _SIZE))
            own = [(starts[a], starts[b - 1] + counts[b - 1]) for a, b in spans if a < b]
            rows = rows.hstack(_sliced(_read(path), own))
        if without is not None and len(rows):
            day = np.repeat(days, [end - first for first, end in spans])
            keys = chosen.select("auction_hash", day=day).with_row_index()
            is_kept = np.ones(len(keys), np.bool_)
            is_kept[keys.join(without, ["auction_hash", "day"], "semi")["index"]] = False
            rows = rows.filter(np.repeat(is_kept, sizes))
        return rows

    def _spans(self, stored: Ints, days: Iterable[int], hashes: range) -> list[tuple[int, int]]:
        spans = []
        for first, end, _ in map(self.days.__getitem__, days):
            low, high = first + np.searchsorted(stored[first:end], [hashes.start, hashes.stop])
            spans.append((int(low), int(high)))
        return spans


def own_days(rows: pl.DataFrame, starts: Ints, zone: str) -> Ints:
    """The day of each stretch's earliest time."""
    never = np.iinfo(np.int64).max
    times = np.minimum.reduceat(rows["timestamp"].to_physical().fill_null(never).to_numpy(), starts)
    earliest = pl.Series("timestamp", times).replace(never, None).cast(rows["timestamp"].dtype)
    days = earliest.to_frame().select(day_of(zone).to_physical().fill_null(NO_DAY))
    return days.to_series().to_numpy().astype(np.int64)


def _shared_columns(rows: pl.DataFrame) -> list[str]:
    """The columns that never change within a stretch, and so are stored once for each."""
    follows = pl.col("auction_hash") == pl.col("auction_hash").shift()
    names = [column.name for column in rows if column.has_nulls() and not column.count()]
    others = [name for name in rows.columns if name not in names]
    for some in (rows.head(_PROBE_ROWS), rows):
        changes = some.select(
            (pl.col(name).ne_missing(pl.col(name).shift()) & follows).any() for name in others
        )
        others = [name for name in others if not changes[name].item()]
    return names + others


def _write(rows: pl.DataFrame, path: Path) -> None:
    table = as_plain_arrow(rows.rechunk())
    with pa.OSFile(str(path), "wb") as file, ipc.new_file(file, table.schema) as writer:
        writer.write_table(table)


def _read(path: Path) -> pa.RecordBatch:
    """Memory-map an Arrow file, so that only the slices that are used are read."""
    return ipc.open_file(pa.memory_map(str(path))).get_batch(0)


def _sliced(rows: pa.RecordBatch, spans: Iterable[tuple[int, int]]) -> pl.DataFrame:
    joined: list[list[int]] = []
    for first, end in spans:
        if joined and joined[-1][1] == first:
            joined[-1][1] = end
        else:
            joined.append([first, end])
    slices = [rows.slice(first, end - first) for first, end in joined]
    return pl.DataFrame(pa.Table.from_batches(slices, rows.schema))
