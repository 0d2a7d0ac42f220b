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
    """A batch of whole auctions, with a row for each candidate. Build one with `Auctions.of`.

    Of two candidates with equal scores the earlier row wins, so put the rows in tie-breaking order.

    Attributes:
        offsets: (auction + 1). Auction `a` holds rows `offsets[a]:offsets[a + 1]`.
        bid: (candidate) Money per click. A bid of 0 is a paused ad.
        quality: (candidate) The platform's quality score, above 0.
        value: (candidate) The advertiser's value of a click, in money.
        floor: (candidate) The per-click reserve, for policies that set none of their own.
        weight: (auction) How many auctions each one stands for.
        advertiser: (candidate) A number for each advertiser, or None.
        columns: Further (candidate) arrays, which policies and rankers refer to by name.
        forecast: What the platform believes about users. By default it knows the truth.

    >>> auctions = Auctions.of([3, 2, 5], sizes=[2, 1])
    >>> len(auctions), auctions.offsets.tolist()
    (2, [0, 2, 3])
    """

    offsets: Ints
    bid: Floats
    quality: Floats
    value: Floats
    floor: Floats
    weight: Floats
    advertiser: Ints | None = None
    columns: Mapping[str, Floats] = field(default_factory=dict)
    forecast: Users | None = None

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
        """Check and convert the arrays of one auction, or of several that follow one another.

        Args:
            bid: (candidate) Money per click.
            quality: (candidate) Above 0. By default 1.
            sizes: (auction) The number of candidates in each. By default there is one auction.
            value: (candidate) Money per click. By default the bids.
            floor: (candidate) The per-click reserve. By default 0.
            weight: (auction) The sampling weight. By default 1.
            advertiser: (candidate) Names or numbers, which `one_per_advertiser` needs.
            columns: Further (candidate) arrays by name.

        >>> Auctions.of([3, 2], quality=[0.1, 0.2]).value.tolist()
        [3.0, 2.0]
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
        """The number of candidates in each auction.

        >>> Auctions.of([3, 2, 5], sizes=[2, 1]).sizes.tolist()
        [2, 1]
        """
        return np.diff(self.offsets)

    @cached_property
    def log_quality(self) -> Floats:
        """The natural logarithm of each candidate's quality.

        >>> Auctions.of([3, 2], [1, np.e]).log_quality.tolist()
        [0.0, 1.0]
        """
        return np.log(self.quality)

    @cached_property
    def has_usable_quality(self) -> bool:
        """Whether every quality is finite and above 0.

        >>> Auctions.of([3, 2], [0.1, 0.2]).has_usable_quality
        True
        """
        return bool(np.isfinite(self.log_quality).all())

    def spread(self, by_auction: np.ndarray) -> np.ndarray:
        """Turn the (auction) array `by_auction` into a (candidate) array, by repeating entries.

        >>> Auctions.of([3, 2, 5], sizes=[2, 1]).spread(np.array([7, 8])).tolist()
        [7, 7, 8]
        """
        return np.repeat(by_auction, self.sizes)

    def column(self, name: str) -> Floats:
        """Get the (candidate) array called `name` from `columns`, or raise a ValueError.

        >>> Auctions.of([3, 2], columns={"credit": [1, 0.5]}).column("credit").tolist()
        [1.0, 0.5]
        """
        if name not in self.columns:
            raise ValueError(f"the auctions have no column {name!r}")
        return self.columns[name]

    def part(self, first: int, end: int) -> tuple[slice, "Auctions"]:
        """Get the slice of rows, and the batch, of auctions `first` up to but not including `end`.

        >>> rows, part = Auctions.of([3, 2, 5], sizes=[2, 1]).part(1, 2)
        >>> int(rows.start), part.bid.tolist()
        (2, [5.0])
        """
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
        """Split the batch into parts of about `rows` rows, given as the arguments of `part`.

        >>> Auctions.of([1] * 6, sizes=[2, 2, 2]).cuts(4)
        [(0, 2), (2, 3)]
        """
        starts = np.searchsorted(self.offsets, np.arange(0, len(self.bid), rows))
        return list(pairwise(np.unique(np.append(starts, len(self))).tolist()))
