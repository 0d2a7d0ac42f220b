"""Daily budgets, and each day's auctions in the order that they ran."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import date
from itertools import pairwise
from typing import Self

import numpy as np
import polars as pl

from estimators.shards import Shards
from pipeline.errors import InputError
from pipeline.fitted.log import LogSummary
from pipeline.logs.lookups import BUDGETS, read_lookup
from pipeline.study.batch import Batch
from replay.arrays import Floats, Ints

_SLAB_SHARDS = 8


@dataclass(frozen=True)
class Budgets:
    table: pl.DataFrame
    """`account`, `budget`, and `day`, which is null for every day that has no row of its own."""
    account: Ints
    """Each ad's account. Advertisers without a budget share account 0, which has no limit."""
    warnings: list[str]

    @classmethod
    def read(cls, path: str, log: LogSummary) -> Self:
        if not log.has("timestamp"):
            raise InputError(
                "Budgets are spent in time order, and the log has no timestamps. Add them, "
                "or remove study.budgets."
            )
        table, warnings = read_lookup(path, BUDGETS, log.table["advertiser_id"])
        table = table.with_columns(
            pl.col("day").dt.date(), account=pl.col("advertiser_id").rank("dense").cast(pl.Int64)
        )
        accounts = table.select("advertiser_id", "account").unique()
        by_ad = log.table.join(accounts, on="advertiser_id", how="left", maintain_order="left")
        return cls(table, by_ad["account"].fill_null(0).to_numpy(), warnings)

    def on(self, day: str) -> Floats:
        """Return what each account may spend on that day."""
        left = np.full(self.table["account"].to_numpy().max() + 1, np.inf)
        for applies in (pl.col("day").is_null(), pl.col("day") == date.fromisoformat(day)):
            rows = self.table.filter(applies)
            left[rows["account"].to_numpy()] = rows["budget"].fill_null(np.inf).to_numpy()
        return left


def in_time_order(day: Shards[Batch]) -> Iterator[Batch]:
    """Yield a day's auctions by time. One too large for memory is read again for each part."""
    moment, slabs = pl.col("timestamp").to_physical(), -(-len(day) // _SLAB_SHARDS)
    edges = []
    if slabs > 1:
        some = pl.concat(
            batch.rows.select(moment.gather_every(100)) for batch in map(day.load, day.sources)
        )
        edges = np.quantile(some.to_series(), np.arange(1, slabs) / slabs, method="lower").tolist()
    for start, end in pairwise([-(2**62), *edges, 2**62]):
        rows = pl.concat(
            day.load(source).rows.filter(moment.is_between(start, end, "left"))
            for source in day.sources
        )
        if len(rows):
            yield Batch(rows.sort("timestamp", "auction_id", maintain_order=True))
