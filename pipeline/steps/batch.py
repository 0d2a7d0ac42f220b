"""A shard in memory, as the arrays that `replay` and `estimators` take."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import polars as pl

from replay.arrays import Floats, Ints
from replay.auctions import Auctions

AD = ["keyword", "ad_id"]


def read_shard(path: Path) -> pl.DataFrame:
    return pl.read_parquet(path, glob=False, hive_partitioning=False)


@dataclass(frozen=True)
class Batch:
    """Whole auctions, each row with its `ad` number and that ad's mean `log_quality`."""

    rows: pl.DataFrame

    def floats(self, name: str, default: float = np.nan) -> Floats:
        return self.rows[name].fill_null(default).to_numpy(writable=True)

    def ints(self, name: str) -> Ints:
        return self.rows[name].to_numpy(writable=True)

    @cached_property
    def offsets(self) -> Ints:
        ids = self.rows["auction_id"]
        firsts = ids.ne_missing(ids.shift()).arg_true().to_numpy()
        return np.append(firsts, len(ids)).astype(np.int64)

    def auctions(self, default_floor: float | None = None) -> Auctions:
        return Auctions(
            self.offsets,
            self.floats("bid"),
            self.floats("quality", 1.0),
            self.floats("reserve_price", default_floor or 0.0),
            self.floats("weight", 1.0)[self.offsets[:-1]],
        )

    def variation(self) -> Floats:
        """How far each row's log quality is from its ad's mean."""
        return np.log(self.floats("quality", 1.0)) - self.floats("log_quality")
