"""A shard in memory, as the arrays that `replay` and `estimators` take."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl

from pipeline.logs.assembly.hashing import HASH_RANGE
from replay import Auctions
from replay.arrays import Bools, Floats, Ints

AD = ["keyword", "ad_id"]
GROUPS = 64
"""Auctions fall into this many random groups, whose spread gives the sampling error of a total.

The first half of the groups choose a policy, and the second half say what it gains.
"""


@dataclass(frozen=True)
class Batch:
    """Whole auctions, each row with its auction's `auction_hash` and its `ad` number.

    Columns that the log does not fill may be absent.
    """

    rows: pl.DataFrame

    def floats(self, name: str, default: float = np.nan) -> Floats:
        if name not in self.rows:
            return np.full(len(self.rows), default)
        return self.rows[name].fill_null(default).to_numpy(writable=True)

    def ints(self, name: str) -> Ints:
        return self.rows[name].cast(pl.Int64).to_numpy(writable=True)

    def clicked(self, has_position: bool) -> Bools:
        """A click on an ad that the log does not show is no click."""
        shown = self.ints("position") > 0 if has_position else True
        return np.asarray(self.rows["clicked"].to_numpy() & shown)

    @cached_property
    def ad(self) -> Ints:
        return self.ints("ad")

    @cached_property
    def offsets(self) -> Ints:
        return np.flatnonzero(np.diff(self.rows["auction_hash"].to_numpy(), prepend=-1, append=-2))

    @cached_property
    def draw(self) -> Floats:
        """Each auction's lot, from 0 to 1."""
        return np.asarray(self.rows["auction_hash"].to_numpy()[self.offsets[:-1]] / HASH_RANGE)

    @property
    def group(self) -> Ints:
        return np.minimum(self.draw * GROUPS, GROUPS - 1).astype(np.int64)

    @property
    def in_selection(self) -> Bools:
        """Whether each row is in the half of the log that chooses."""
        return np.repeat(self.group < GROUPS // 2, np.diff(self.offsets))

    def where(self, auctions: Bools) -> "Batch":
        return Batch(self.rows.filter(np.repeat(auctions, np.diff(self.offsets))))

    def head(self, auctions: int) -> "Batch":
        return Batch(self.rows.head(self.offsets[min(auctions, len(self.offsets) - 1)]))

    def pieces(self, auctions: int) -> list["Batch"]:
        """Equal pieces of about so many auctions."""
        held = len(self.offsets) - 1
        count = max(round(held / auctions), 1)
        cuts = self.offsets[np.arange(count + 1) * held // count].tolist()
        return [Batch(self.rows[first:end]) for first, end in pairwise(cuts)]

    def auctions(self, default_floor: float = 0.0) -> Auctions:
        bid = self.floats("bid")
        return Auctions(
            self.offsets,
            bid,
            self.floats("quality", 1.0),
            bid,
            self.floats("reserve_price", default_floor),
            self.floats("weight", 1.0)[self.offsets[:-1]],
            self.ints("advertiser"),
        )
