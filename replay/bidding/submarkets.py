"""The auctions that bidders respond to, and their curves summed over all of them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from replay.arrays import Bools, Floats, Ints
from replay.auctions import Auctions, with_forecast
from replay.bidding.local_curves import LocalCurves
from replay.kernels.landscape import BidLandscape, BidTotals
from replay.multipliers import BidMultipliers
from replay.policy import Policy
from replay.users import Users

LEVELS = np.arange(1, 101) / 100
"""The multiples of its base at which a bidder's curves are known."""

_MOST_MULTIPLIER = 5.0


class Submarket(NamedTuple):
    """Some auctions of the market, such as one placement's, with their users and their rule."""

    auctions: Auctions
    users: Users
    policy: Policy
    bidder: Ints
    """Each candidate's bidder. They are numbered from 0, alike in every submarket."""
    worth: Floats | None = None
    """What each candidate's strategy takes a click to be worth, if that is not its value."""


class MarketCurves:
    """Every submarket's bid landscape. Its arrays have an entry for each bidder.

    A bidder that `scales` moves all its logged bids by one multiplier. Any other moves towards the
    same share of its value in each auction. Where `spans_value`, level 1 is a bidder's value.
    Elsewhere it is its logged bids, times the `scale` that `curves` is given.
    """

    def __init__(self, submarkets: Sequence[Submarket], scales: Bools, spans_value: Bools) -> None:
        bidders = len(scales)
        self._submarkets = [
            s._replace(auctions=with_forecast(s.auctions, s.users)) for s in submarkets
        ]
        self.credit, highest = np.ones(bidders), np.zeros(bidders)
        values, sums = [], np.zeros((2, bidders))
        self.is_truthful = any(submarket.policy.rule.whole_page for submarket in submarkets)
        """Whether a profit maximiser does best to bid its value."""
        for auctions, _, policy, bidder, worth in self._submarkets:
            valued = auctions if worth is None else replace(auctions, value=worth)
            # A policy may shut ads out, by zeroing their bids.
            start, most = policy.terms(auctions), policy.terms(valued, at_values=True)
            values.append((start.in_own_unit(start.bid), most.in_own_unit(most.bid)))
            self.credit[bidder], count = most.credit, auctions.spread(auctions.weight)
            sums += [np.bincount(bidder, count * terms.bid, bidders) for terms in (start, most)]
            if auctions.max_bid is not None:
                room = np.divide(
                    auctions.max_bid,
                    auctions.bid,
                    out=np.zeros(len(bidder)),
                    where=auctions.bid > 0,
                )
                np.maximum.at(highest, bidder, np.where(np.isfinite(room), room, _MOST_MULTIPLIER))
        logged, at_value = sums
        self.bids = (logged > 0) & (at_value > 0)
        """Whether the bidder takes part at all."""
        self.most_multiplier = np.where(highest > 0, highest, _MOST_MULTIPLIER)
        self.scales = ((scales & ~np.bool_(self.is_truthful)) | ~spans_value) & (logged > 0)
        self.base = np.where(spans_value, at_value / np.maximum(logged, 1e-300), 1.0)
        """Level 1, as a multiple of the logged bids."""
        self._landscapes = []
        kind = LocalCurves if self.is_truthful else BidLandscape
        for submarket, (bid, value) in zip(self._submarkets, values, strict=True):
            bidder, most_bid = submarket.bidder, submarket.auctions.max_bid
            base = np.where(self.scales[bidder], self.base[bidder] * bid, value)
            self._landscapes.append(
                kind(*submarket[:4], base, LEVELS, bidders=bidders, worth=value, most_bid=most_bid)
            )

    def curves(self, bids: BidMultipliers, scale: Floats | None = None) -> BidTotals:
        """Sum the submarkets' value and cost curves, with every bidder's bids set by `bids`."""
        each = (landscape.curves(bids, scale) for landscape in self._landscapes)
        return BidTotals(*(sum(rest, first) for first, *rest in zip(*each, strict=True)))


def at_logged_bids(submarkets: Sequence[Submarket], bidders: int) -> tuple[Floats, Floats]:
    """Each bidder's spend and click value at its logged bids, computed as its curves are."""
    nobody = np.zeros(bidders, np.bool_)
    as_logged = BidMultipliers(np.ones(bidders), np.zeros(bidders))
    curves = MarketCurves(submarkets, nobody, nobody).curves(as_logged)
    return curves.spend, curves.spend + curves.profit
