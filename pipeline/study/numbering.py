"""Load a stored shard with numbers in place of its ids."""

import uuid
from dataclasses import dataclass
from pathlib import Path

import polars as pl
import pyarrow as pa
from pyarrow import ipc

from pipeline.store.store import read_shard
from pipeline.study.batch import AD, Batch


@dataclass(frozen=True)
class Numbering:
    """Reads shards as batches, with each row's `ad`, `advertiser` and `day` as numbers."""

    ads: pl.DataFrame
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
        rows = read_shard(path, list(dict.fromkeys([*self.columns, *AD])))
        day = pl.lit(self.days.index(path.parent.name), pl.Int32)
        joined = rows.join(self.ads, on=AD, how="left", maintain_order="left")
        return joined.select(
            *self.columns, pl.col("ad", "advertiser").cast(pl.Int32), day=day
        ).rechunk()
