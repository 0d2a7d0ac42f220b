"""Approximate bid curves for rankers that choose whole pages, and so have no threshold bids.

The curves are exact at the present bids. At r times those bids, value is scaled by √r and cost by
r√r, which is enough to steer a bidder to its target or its budget.
"""

from dataclasses import replace

import numpy as np

from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.engine import allocate
from replay.kernels.bid_rows import BID_METRICS
from replay.kernels.landscape import BidTotals
from replay.multipliers import BidMultipliers
from replay.outcomes import by_candidate
from replay.policy import Policy
from replay.users import Users


class LocalCurves:
    """Takes the arguments of a `BidLandscape`, and stands in for one."""

    def __init__(
        self,
        auctions: Auctions,
        users: Users,
        policy: Policy,
        bidder: Ints,
        base: Floats,
        levels: Floats,
        *,
        bidders: int,
        worth: Floats,
        most_bid: Floats | None,
    ) -> None:
        self._auctions, self._users, self._policy = auctions, users, policy
        self._bidder, self._bidders, self._levels = bidder, bidders, levels
        self._base, self._most_bid = base, np.inf if most_bid is None else most_bid
        self._worth = worth * auctions.units_per_click(users.ctr)
        terms = policy.terms(auctions)
        self._logged, self._credit = terms.in_own_unit(terms.bid), terms.credit

    def curves(self, bids: BidMultipliers, scale: Floats | None = None) -> BidTotals:
        bid = bids.amounts(self._bidder, self._logged, self._base)
        auctions = replace(self._auctions, bid=np.minimum(bid, self._most_bid))
        got = by_candidate(auctions, self._users, allocate(auctions, self._policy, self._users))
        value, cost = (
            self._sum(got["clicks"] * self._worth),
            self._sum(got["revenue"] / self._credit),
        )
        base, present = self._sum(self._base) * (1.0 if scale is None else scale), self._sum(bid)
        ratio = np.outer(base / np.where(present > 0, present, np.inf), self._levels)
        outcomes = np.column_stack([*(self._sum(got[name]) for name in BID_METRICS), value - cost])
        more = np.sqrt(ratio)
        return BidTotals(value[:, None] * more, cost[:, None] * more * ratio, 0 * ratio, outcomes)

    def _sum(self, by_row: Floats) -> Floats:
        weight = self._auctions.spread(self._auctions.weight)
        return np.bincount(self._bidder, by_row * weight, self._bidders).astype(np.float64)
