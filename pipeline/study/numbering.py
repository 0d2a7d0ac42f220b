"""Load a stored shard with numbers in place of its ids."""

import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pyarrow as pa
from pyarrow import ipc

from pipeline.store.store import read_shard
from pipeline.study.batch import AD, Batch
from replay.units import UNITS, Unit


@dataclass(frozen=True)
class Numbers:
    """The numbers that stand for a log's ids."""

    ads: pl.DataFrame
    """`keyword`, `ad_id`, `ad` and `advertiser`."""
    campaigns: list[str]
    """Bidders are these campaigns, and then each ad, for the rows that name no campaign."""
    placements: list[str]
    """A placement that is not listed counts as the last."""
    default_unit: Unit | None
    """The unit of the rows that name none, or None if every bid is per click."""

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
        return rows.join(self.ads, on=AD, how="left", maintain_order="left").select(
            *columns, **{name: number.cast(pl.Int32) for name, number in numbers.items()}
        )


def _place(text: pl.Expr, names: Sequence[str]) -> pl.Expr:
    return text.cast(pl.Enum(names), strict=False).to_physical().cast(pl.Int64)


@dataclass(frozen=True)
class Numbering:
    """Reads shards as batches, with numbers for each row's ids and its `day`."""

    numbers: Numbers
    days: list[str]
    columns: list[str]
    cache: Path | None
    """A folder for numbered shards, as matching ids is most of the cost of each pass."""

    def __call__(self, path: Path) -> Batch:
        if self.cache is None:
            return Batch(self._read(path))
        cached = self.cache / f"{path.parent.name}-{path.stem}.arrow"
        if cached.exists():
            return Batch(pl.DataFrame(ipc.open_file(pa.memory_map(str(cached))).read_all()))
        rows, unfinished = self._read(path), self.cache / uuid.uuid4().hex
        rows.write_ipc(unfinished, record_batch_size=len(rows))
        unfinished.replace(cached)
        return Batch(rows)

    def _read(self, path: Path) -> pl.DataFrame:
        rows = read_shard(path, list(dict.fromkeys([*self.columns, *self.numbers.ids])))
        day = pl.lit(self.days.index(path.parent.name), pl.Int32)
        return self.numbers.numbered(rows, self.columns).with_columns(day=day).rechunk()
