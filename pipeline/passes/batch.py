"""A shard in memory, as the arrays that `replay` and `estimators` take."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
import polars as pl

from pipeline.logs.assembly.hashing import HASH_RANGE
from pipeline.logs.strings import in_ranges, starts_of
from pipeline.schema import MAX_SLOTS
from replay import Auctions
from replay.arrays import Bools, Floats, Ints
from replay.units import CONVERSION, Billed, Unit

AD = ["keyword", "ad_id"]
GROUPS = 64
"""Auctions fall into this many random groups, whose spread gives the sampling error of a total.

The first half of the groups select a policy, and the second half are held out to measure its lift.
"""
NO_LIMIT = MAX_SLOTS + 1
"""The `slots` of a request that does not say how many ads it could show."""


@dataclass(frozen=True)
class Batch:
    """Whole auctions, each row with its auction's `auction_hash` and its `ad` number.

    Columns that the log does not fill may be absent. So may `placement_index`, `bidder` and `unit`,
    in a log of one placement, with no campaigns, or with all bids per click.
    """

    rows: pl.DataFrame

    def floats(self, name: str, default: float = np.nan) -> Floats:
        if name not in self.rows:
            return np.full(len(self.rows), default)
        cells = self.rows[name]
        return (cells.fill_null(default) if cells.has_nulls() else cells).to_numpy(writable=True)

    def ints(self, name: str) -> Ints:
        return self.rows[name].to_numpy().astype(np.int64)

    def clicked(self, has_position: bool) -> Bools:
        """Whether each row was clicked. A click on an ad that was not shown does not count."""
        shown = self.ints("position") > 0 if has_position else True
        return np.asarray(self.rows["clicked"].fill_null(False).to_numpy() & shown)

    def charged(self, has_position: bool) -> Floats:
        """How many of its own units each row was charged for: NaN if the log cannot say."""
        clicked = self.clicked(has_position).astype(np.float64)
        if "unit" not in self.rows:
            return clicked
        shown = self.ints("position") > 0 if has_position else self.floats("price") > 0
        converted = self.floats("converted", 0.0 if "converted" in self.rows else np.nan)
        unit = self.ints("unit")
        return np.where(unit == CONVERSION, converted, Billed.of(unit, None).units(clicked, shown))

    @cached_property
    def ad(self) -> Ints:
        return self.ints("ad")

    @cached_property
    def bidder(self) -> Ints:
        """The number of each row's bidder: its campaign, or its ad if it has no campaign."""
        return self.ints("bidder") if "bidder" in self.rows else self.ad

    @cached_property
    def placements(self) -> Ints:
        """Each auction's placement, as an index into `LogSummary.placements`."""
        if "placement_index" not in self.rows:
            return np.zeros(len(self.offsets) - 1, np.int64)
        return self.ints("placement_index")[self.offsets[:-1]]

    @cached_property
    def placement(self) -> int:
        """The placement of a batch that has only one."""
        if "placement_index" not in self.rows:
            return 0
        [placement] = np.flatnonzero(np.bincount(self.placements)).tolist() or [0]
        return int(placement)

    @cached_property
    def slots(self) -> int:
        """How many ads each request could show, in a batch that `by_placement` gave."""
        return int(self.rows["slots"][0]) if "slots" in self.rows and len(self.rows) else NO_LIMIT

    def by_placement(self) -> Iterator[tuple[Bools, "Batch"]]:
        """Yield each placement's auctions, as a mask with an entry for each and as a batch.

        Requests with different `slots` are yielded apart, so that one policy suits each batch.
        """
        kinds = self.placements
        if "slots" in self.rows:
            kinds = kinds * (NO_LIMIT + 1) + self.rows["slots"].to_numpy()[self.offsets[:-1]]
        present = np.flatnonzero(np.bincount(kinds))
        if len(present) < 2:
            yield np.ones(len(kinds), np.bool_), self
            return
        order = np.argsort(kinds, kind="stable")
        sizes, end = np.diff(self.offsets), 0
        rows = self.rows[in_ranges(self.offsets[order], sizes[order])]
        for chosen in (kinds == kind for kind in present):
            first, end = end, end + int(sizes[chosen].sum())
            yield chosen, Batch(rows[first:end])

    @cached_property
    def offsets(self) -> Ints:
        """The first row of each auction, and then the number of rows."""
        return np.append(starts_of(self.rows["auction_hash"].to_numpy()), len(self.rows))

    @cached_property
    def uniform(self) -> Floats:
        """A fixed pseudo-random number from 0 to 1 for each auction, made from its id."""
        return np.asarray(self.rows["auction_hash"].to_numpy()[self.offsets[:-1]] / HASH_RANGE)

    @property
    def group(self) -> Ints:
        """Each auction's random group, from 0 to `GROUPS - 1`."""
        return np.minimum(self.uniform * GROUPS, GROUPS - 1).astype(np.int64)

    @property
    def selects(self) -> Bools:
        """Whether each auction is in the half of the log on which policies are selected."""
        return self.group < GROUPS // 2

    @property
    def in_selection(self) -> Bools:
        """Whether each row is in the half of the log on which policies are selected."""
        return np.repeat(self.selects, np.diff(self.offsets))

    def where(self, auctions: Bools) -> "Batch":
        """The auctions for which the mask, which has an entry for each auction, is true."""
        first, count = int(auctions.argmax()) if len(auctions) else 0, int(auctions.sum())
        if auctions[first : first + count].all():  # As for a range of hashes. Nothing is copied.
            return self.cut(first, first + count)
        return Batch(self.rows.filter(np.repeat(auctions, np.diff(self.offsets))))

    def cut(self, first: int, end: int) -> "Batch":
        return Batch(self.rows[int(self.offsets[first]) : int(self.offsets[end])])

    def head(self, auctions: int) -> "Batch":
        return Batch(self.rows.head(self.offsets[min(auctions, len(self.offsets) - 1)]))

    def pieces(self, auctions: int) -> list["Batch"]:
        """Split the batch into equal pieces, each with about this many auctions."""
        held = len(self.offsets) - 1
        count = max(round(held / auctions), 1)
        cuts = self.offsets[np.arange(count + 1) * held // count].tolist()
        return [Batch(self.rows[first:end]) for first, end in pairwise(cuts)]

    def auctions(self, default_floor: float = 0.0, reserve_unit: Unit = "click") -> Auctions:
        """The auctions as the platform saw them. Each value is only a placeholder: the bid."""
        bid = self.floats("bid")
        if "slots" in self.rows:
            bid = bid * (self.ints("slots") > 0)
        # A logged bid stands, even if it is over its max_bid.
        max_bid = (
            np.maximum(self.floats("max_bid", np.inf), bid) if "max_bid" in self.rows else None
        )
        return Auctions(
            self.offsets,
            bid,
            self.floats("quality", 1.0),
            bid,
            self.floats("reserve_price", default_floor),
            self.floats("weight", 1.0)[self.offsets[:-1]],
            self.ints("advertiser"),
            unit=self.ints("unit") if "unit" in self.rows else None,
            reserve_unit=reserve_unit,
            bonus=self._if_logged("score_bonus"),
            conversion_rate=self._if_logged("conversion_rate"),
            max_bid=max_bid,
        )

    def _if_logged(self, name: str) -> Floats | None:
        return self.floats(name, 0.0) if name in self.rows else None
