"""A batch of auctions, and the users who see their pages."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from replay.arrays import Floats, Ints


@dataclass(frozen=True)
class Auctions:
    """Whole auctions, with a row for each candidate.

    Auction `a` holds rows `offsets[a]:offsets[a + 1]`. Of two candidates with equal scores the
    earlier row wins, so the caller puts the rows in tie-breaking order.
    """

    offsets: Ints
    bid: Floats
    quality: Floats
    floor: Floats
    """The per-click reserve of each row, for policies that set none of their own."""
    weight: Floats
    """The sampling weight of each auction."""

    def __post_init__(self) -> None:
        # The kernels do not check their indices.
        if self.offsets[0] != 0 or (np.diff(self.offsets) < 0).any():
            raise ValueError("offsets must rise from 0")
        if not len(self.bid) == len(self.quality) == len(self.floor) == self.offsets[-1]:
            raise ValueError("bid, quality and floor need one entry for each candidate")
        if len(self.weight) != len(self):
            raise ValueError("weight needs one entry for each auction")

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @classmethod
    def unweighted(cls, offsets: Ints, bid: Floats, quality: Floats) -> Self:
        """Auctions that each count once and have no floors."""
        return cls(offsets, bid, quality, np.zeros(len(bid)), np.ones(len(offsets) - 1))

    def split(self, rows: int) -> list[tuple[slice, "Auctions"]]:
        """Cut into batches of about `rows` rows, each with the slice of rows that it covers."""
        cuts = np.searchsorted(self.offsets, np.arange(0, len(self.bid), rows))
        cuts = np.unique(np.append(cuts, len(self)))
        batches = []
        for first, last in pairwise(cuts):
            span = slice(self.offsets[first], self.offsets[last])
            batch = Auctions(
                self.offsets[first : last + 1] - span.start,
                self.bid[span],
                self.quality[span],
                self.floor[span],
                self.weight[first:last],
            )
            batches.append((span, batch))
        return batches


@dataclass(frozen=True)
class Users:
    """How users click on the candidates of a batch.

    The ad in slot `s` is clicked with chance `ctr × position_effects[s] ×` the product of the
    `continuation` of the ads above it. Position users have a continuation of 1 throughout, and
    cascade users have position effects of 1.
    """

    ctr: Floats
    continuation: Floats
    position_effects: Floats

    def __getitem__(self, rows: slice) -> "Users":
        return Users(self.ctr[rows], self.continuation[rows], self.position_effects)

    def check(self, auctions: Auctions, slots: int) -> None:
        """Raise unless these users cover every candidate and slot."""
        if not len(self.ctr) == len(self.continuation) == len(auctions.bid):
            raise ValueError("ctr and continuation need one entry for each candidate")
        if len(self.position_effects) < slots:
            raise ValueError(f"{slots} slots need {slots} position effects")
