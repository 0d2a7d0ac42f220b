"""A batch of auctions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from replay.arrays import Floats, Ints
from replay.users import Users, amounts


@dataclass(frozen=True)
class Auctions:
    """Whole auctions, with a row for each candidate. Build one with `Auctions.of`.

    Auction `a` holds rows `offsets[a]:offsets[a + 1]`. Of two candidates with equal scores the
    earlier row wins, so the caller puts the rows in tie-breaking order.
    """

    offsets: Ints
    bid: Floats
    quality: Floats
    value: Floats
    floor: Floats
    """The per-click reserve of each row, for policies that set none of their own."""
    weight: Floats
    """The sampling weight of each auction."""
    advertiser: Ints | None = None
    columns: Mapping[str, Floats] = field(default_factory=dict)
    """Further numbers for each row, which policies and rankers refer to by name."""
    forecast: Users | None = None
    """What the platform believes about users, for rankers that ask. By default, the truth."""

    def __post_init__(self) -> None:
        # The kernels do not check their indices.
        if self.offsets[0] != 0 or (self.sizes < 0).any():
            raise ValueError("offsets must rise from 0")
        by_row = [self.bid, self.quality, self.value, self.floor, *self.columns.values()]
        by_row += [] if self.advertiser is None else [self.advertiser]  # type: ignore[list-item]
        if any(len(column) != self.offsets[-1] for column in by_row):
            raise ValueError("every column needs one entry for each candidate")
        if len(self.weight) != len(self):
            raise ValueError("weight needs one entry for each auction")
        if self.forecast:
            self.forecast.check(len(self.bid))

    @classmethod
    def of(
        cls,
        bid: ArrayLike,
        quality: ArrayLike | None = None,
        *,
        sizes: ArrayLike | None = None,
        value: ArrayLike | None = None,
        floor: ArrayLike | None = None,
        weight: ArrayLike | None = None,
        advertiser: ArrayLike | None = None,
        columns: Mapping[str, ArrayLike] | None = None,
    ) -> Self:
        """One auction, or consecutive auctions with `sizes` candidates each.

        By default quality is 1, values are the bids, and there are no floors.
        """
        bids = amounts("bid", bid)
        offsets = np.append(0, np.cumsum([len(bids)] if sizes is None else sizes)).astype(np.int64)
        qualities = np.ones(len(bids)) if quality is None else amounts("quality", quality)
        if not qualities.all():
            raise ValueError("quality must be above 0")
        return cls(
            offsets,
            bids,
            qualities,
            bids if value is None else amounts("value", value),
            np.zeros(len(bids)) if floor is None else amounts("floor", floor),
            np.ones(len(offsets) - 1) if weight is None else amounts("weight", weight),
            None if advertiser is None else np.unique(advertiser, return_inverse=True)[1],
            {name: np.array(column, np.float64) for name, column in (columns or {}).items()},
        )

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @cached_property
    def sizes(self) -> Ints:
        return np.diff(self.offsets)

    @cached_property
    def log_quality(self) -> Floats:
        return np.log(self.quality)

    @cached_property
    def has_usable_quality(self) -> bool:
        return bool(np.isfinite(self.log_quality).all())

    def spread(self, by_auction: np.ndarray) -> np.ndarray:
        """An entry for each auction, repeated for each of its rows."""
        return np.repeat(by_auction, self.sizes)

    def column(self, name: str) -> Floats:
        if name not in self.columns:
            raise ValueError(f"the auctions have no column {name!r}")
        return self.columns[name]

    def part(self, first: int, end: int) -> tuple[slice, "Auctions"]:
        """Auctions `first` to `end`, after the slice of rows that they cover."""
        rows = slice(self.offsets[first], self.offsets[end])
        return rows, Auctions(
            self.offsets[first : end + 1] - rows.start,
            self.bid[rows],
            self.quality[rows],
            self.value[rows],
            self.floor[rows],
            self.weight[first:end],
            None if self.advertiser is None else self.advertiser[rows],
            {name: column[rows] for name, column in self.columns.items()},
            self.forecast and self.forecast[rows],
        )

    def cuts(self, rows: int) -> list[tuple[int, int]]:
        """The first and end auction of consecutive parts of about `rows` rows."""
        starts = np.searchsorted(self.offsets, np.arange(0, len(self.bid), rows))
        return list(pairwise(np.unique(np.append(starts, len(self))).tolist()))
