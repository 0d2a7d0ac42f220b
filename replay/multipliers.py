"""Bids that have moved from the logged ones, as a pair of multipliers for each bidder."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from replay.arrays import Bools, Floats, Ints
from replay.auctions import Auctions
from replay.jit import kernel
from replay.policy import Policy


@dataclass(frozen=True)
class BidMultipliers:
    """Each bidder bids `keep` times its logged bid, plus `share` of the most that it would pay."""

    keep: Floats
    share: Floats

    @classmethod
    def truthful(cls, reacts: Bools) -> "BidMultipliers":
        """Those that react bid their values, and the others keep their logged bids."""
        return cls(*np.array([~reacts, reacts], np.float64))

    def __getitem__(self, bidders: Ints) -> "BidMultipliers":
        return BidMultipliers(self.keep[bidders], self.share[bidders])

    def amounts(self, bidder: Ints, logged: Floats, most: Floats) -> Floats:
        _require_known(bidder, len(self.keep))
        return _amounts(self.keep, self.share, bidder, logged, most)

    def placed(self, auctions: Auctions, policy: Policy, bidder: Ints) -> Auctions:
        terms = policy.terms(auctions, at_values=True)
        most = terms.in_own_unit(terms.bid)
        bid = self.amounts(bidder, auctions.bid, most)
        return replace(
            auctions, bid=bid if auctions.max_bid is None else np.minimum(bid, auctions.max_bid)
        )


class OwnBids(NamedTuple):
    """Bid multipliers for several policies, so that each is replayed with its own bids."""

    bidder: Ints
    """Each candidate's row of `keep` and `share`."""
    keep: Floats
    share: Floats
    """`keep` and `share` are (bidder × policy)."""

    @classmethod
    def of(cls, bidder: Ints, each: Sequence[BidMultipliers]) -> Self:
        bidders = len(each[0].keep)
        _require_known(bidder, bidders)
        is_present = np.bincount(bidder, minlength=bidders) > 0
        keep = np.column_stack([multipliers.keep[is_present] for multipliers in each])
        share = np.column_stack([multipliers.share[is_present] for multipliers in each])
        return cls((is_present.cumsum() - 1)[bidder], keep, share)

    def under(self, policies: Sequence[int]) -> "OwnBids":
        return OwnBids(self.bidder, self.keep.take(policies, 1), self.share.take(policies, 1))

    def placed(self, auctions: Auctions, policy: Policy, number: int) -> Auctions:
        own = BidMultipliers(self.keep[:, number].copy(), self.share[:, number].copy())
        return own.placed(auctions, policy, self.bidder)


def _require_known(bidder: Ints, bidders: int) -> None:
    """Raise unless every bidder number is in range, as the kernels do not check their indices."""
    if len(bidder) and not 0 <= bidder.min() <= bidder.max() < bidders:
        raise ValueError("every candidate needs a bidder")


@kernel
def _amounts(keep: Floats, share: Floats, bidder: Ints, logged: Floats, most: Floats) -> Floats:
    bid = np.empty(len(bidder))
    for row in range(len(bidder)):
        own = np.uint64(bidder[row])
        bid[row] = keep[own] * logged[row] + share[own] * most[row]
    return bid
