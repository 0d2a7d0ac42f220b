"""Cut a day into shards by ranges of hashes, so that its files depend on its rows alone."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.logs.assembly.hashing import HASH_RANGE
from pipeline.logs.assembly.tally import day_name, is_one_day
from pipeline.logs.assembly.unobserved import without_unobserved_prices
from pipeline.logs.strings import starts_of
from pipeline.schema import COLUMNS, QUALIFIERS, LogKind, with_all
from pipeline.store.store import ShardFile, read_shard, write_shard

_SPARE = 2  # A range whose auctions are large may have this many times the rows of a shard.


class Draft(NamedTuple):
    """A shard as a bucket wrote it, before its day's size and counts were known."""

    day: str
    lowest: int
    highest: int
    file: ShardFile


def shard_width(rows: int, shard_rows: int) -> int:
    """The range of hashes of each shard of a day with so many rows.

    The number of shards has three significant bits, so dropping a few rows seldom changes it.
    """
    count = max(-(-rows // shard_rows), 1)
    step = 1 << max(count.bit_length() - 3, 0)
    return -(-HASH_RANGE // (-(-count // step) * step))


def write_drafts(rows: pl.DataFrame, kind: LogKind, width: int, folder: Path) -> Iterator[Draft]:
    """Write whole auctions, which have their `day`, as a draft for each day and range."""
    for own in [rows] if is_one_day(rows) else rows.partition_by("day"):
        hashes = own["auction_hash"].to_numpy()
        day, stored = day_name(own["day"][0]), _as_stored(own, kind)
        starts = starts_of(hashes // width).tolist()
        for first, end in zip(starts, [*starts[1:], len(own)], strict=True):
            lowest, highest = int(hashes[first:end].min()), int(hashes[first:end].max())
            yield Draft(day, lowest, highest, write_shard(stored[first:end], folder))


@dataclass(frozen=True)
class ShardPlan:
    """One range of a day's hashes, and the drafts that have its rows."""

    day: str
    hashes: range
    drafts: list[Draft]
    counts: Mapping[str, int]
    shard_rows: int

    @classmethod
    def of_day(
        cls, drafts: Sequence[Draft], counts: Mapping[str, int], shard_rows: int
    ) -> list["ShardPlan"]:
        width = shard_width(sum(draft.file.rows for draft in drafts), shard_rows)
        by_range: dict[int, list[Draft]] = {}
        for draft in drafts:
            for number in range(draft.lowest // width, draft.highest // width + 1):
                by_range.setdefault(number, []).append(draft)
        return [
            cls(
                in_range[0].day,
                range(number * width, (number + 1) * width),
                in_range,
                counts,
                shard_rows,
            )
            for number, in_range in sorted(by_range.items())
        ]

    @property
    def is_written(self) -> bool:
        """Whether the range's only draft can be stored as its shard unchanged, as is usual."""
        first, *others = self.drafts
        return not (
            others
            or first.lowest not in self.hashes
            or first.highest not in self.hashes
            or first.file.rows > _SPARE * self.shard_rows
            or "unobserved_prices" in self.counts
        )

    def write(self) -> list[ShardFile]:
        is_own = pl.col("auction_hash").is_between(self.hashes.start, self.hashes.stop, "left")
        rows = pl.concat(read_shard(draft.file.path).filter(is_own) for draft in self.drafts)
        rows = without_unobserved_prices(
            rows.sort("auction_hash", maintain_order=True), self.counts
        )
        cuts = np.array([0])
        if len(rows) > _SPARE * self.shard_rows:
            starts = starts_of(rows["auction_hash"].to_numpy())
            cuts = starts[starts_of(starts // self.shard_rows)]
        parts = (rows[a:b] for a, b in zip(cuts, [*cuts[1:], len(rows)], strict=True))
        return [write_shard(part, self.drafts[0].file.path.parent) for part in parts if len(part)]


def _as_stored(rows: pl.DataFrame, kind: LogKind) -> pl.DataFrame:
    columns = {**COLUMNS, **{n: c for n, c in kind.columns.items() if n not in QUALIFIERS}}
    rows = with_all(rows, columns).with_columns(
        pl.col("keyword").fill_null(""),
        pl.col("advertiser_id").fill_null(pl.col("ad_id")),
        pl.col("position").fill_null(0).clip(0),
    )
    return rows.select(*columns, "auction_hash")
