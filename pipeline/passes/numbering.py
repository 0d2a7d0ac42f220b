"""Load a stored shard with numbers in place of its ids."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl
import pyarrow as pa
from pyarrow import ipc

from estimators.grouping import group_numbers, row_hashes
from pipeline.passes.batch import AD, NO_LIMIT, Batch
from pipeline.store.store import read_shard
from replay.arrays import Ints
from replay.units import UNITS, Unit


@dataclass(frozen=True)
class IdNumbers:
    """The numbers that stand for a log's ids."""

    ads: pl.DataFrame
    """Each ad's `keyword` and `ad_id`, with its `ad` and `advertiser` numbers."""
    campaigns: list[str]
    """The campaign ids. Bidder numbers count these first, and then the ads that bid alone."""
    placements: list[str]
    """The placement names, in order of number. An unlisted placement counts as the last."""
    default_unit: Unit | None
    """The unit of the rows that name none, or None if every bid is per click."""
    slots_as_shown: bool = False

    @property
    def ids(self) -> list[str]:
        """The columns that are needed to number a row."""
        needed = {
            "campaign_id": self.campaigns,
            "placement": self.placements[1:],
            "bid_unit": self.default_unit,
        }
        return [*AD, *(name for name in needed if needed[name])]

    def numbered(self, rows: pl.DataFrame, columns: Sequence[str]) -> pl.DataFrame:
        """Keep these `columns` of the rows, and add the numbers."""
        numbers = {"ad": pl.col("ad"), "advertiser": pl.col("advertiser")}
        if self.campaigns:
            alone = len(self.campaigns) + pl.col("ad")
            numbers["bidder"] = _place(pl.col("campaign_id"), self.campaigns).fill_null(alone)
        if len(self.placements) > 1:
            place = _place(pl.col("placement").fill_null(""), self.placements)
            numbers["placement_index"] = place.fill_null(len(self.placements) - 1)
        if self.default_unit:
            numbers["unit"] = _place(pl.col("bid_unit").fill_null(self.default_unit), UNITS)
        slots = pl.col("slots").fill_null(NO_LIMIT) if "slots" in columns else pl.lit(NO_LIMIT)
        if self.slots_as_shown:
            slots = pl.min_horizontal(slots, (pl.col("position") > 0).sum().over("auction_hash"))
        if self.slots_as_shown or "slots" in columns:
            numbers["slots"], columns = slots, [name for name in columns if name != "slots"]
        group, firsts = group_numbers(rows.select(AD))
        own = self._find(rows.select(AD)[firsts])
        return rows.hstack(own.drop(AD).cast(pl.Int32)[group]).select(
            *columns, **{name: number.cast(pl.Int32) for name, number in numbers.items()}
        )

    def _find(self, ids: pl.DataFrame) -> pl.DataFrame:
        """Look ads up by their hashes, as a join would index all of the log's for each shard."""
        known, order = self._by_hash
        found = self.ads[order[np.searchsorted(known[:-1], row_hashes(ids))]]
        if found.select(AD).equals(ids):
            return found
        return ids.join(self.ads, on=AD, how="left", maintain_order="left")

    @cached_property
    def _by_hash(self) -> tuple[Ints, Ints]:
        hashes = row_hashes(self.ads.select(AD))
        order = np.argsort(hashes)
        return hashes[order], order


def _place(text: pl.Expr, names: Sequence[str]) -> pl.Expr:
    return text.cast(pl.Enum(names), strict=False).to_physical().cast(pl.Int64)


@dataclass(frozen=True)
class Numbering:
    """Reads shards as batches, with numbers for each row's ids and its `day`."""

    numbers: IdNumbers
    days: list[str]
    columns: list[str]
    cache: Path | None
    """A folder for numbered shards, as matching ids is most of the cost of each pass."""
    also: Sequence[str] = ()
    """Further columns, which are read each time."""

    def __call__(self, path: Path) -> Batch:
        rows = self._read(path) if self.cache is None else self._cached(path, self.cache)
        further = [name for name in dict.fromkeys(self.also) if name not in rows]
        return Batch(rows.hstack(read_shard(path, further).rechunk()) if further else rows)

    def _cached(self, path: Path, cache: Path) -> pl.DataFrame:
        cached = cache / f"{path.parent.name}-{path.stem}.arrow"
        if cached.exists():
            return pl.DataFrame(ipc.open_file(pa.memory_map(str(cached))).read_all())
        rows, unfinished = self._read(path), cache / uuid.uuid4().hex
        rows.write_ipc(unfinished, record_batch_size=len(rows))
        unfinished.replace(cached)
        return rows

    def _read(self, path: Path) -> pl.DataFrame:
        rows = read_shard(path, list(dict.fromkeys([*self.columns, *self.numbers.ids])))
        day = pl.lit(self.days.index(path.parent.name), pl.Int32)
        return self.numbers.numbered(rows, self.columns).with_columns(day=day).rechunk()
