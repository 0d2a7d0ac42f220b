"""Bid multipliers, moved by damped best responses until they settle.

Each round every bidder finds the share of its value that would have earned it most over its
auctions, and moves part of the way there. Where a range of bids is equally good, a bidder that is
in the range stays, and any other aims at its middle. One that can gain nothing bids its value.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from replay.arrays import Bools, Floats, Ints
from replay.auctions import Auctions, with_forecast
from replay.jit import kernel
from replay.kernels.landscape import BidLandscape, BidMultipliers, BidTotals
from replay.policy import Policy
from replay.users import Users

ROUNDS = 24
LEVELS = np.arange(1, 101) / 100
"""The shares of its value that a bidder may aim at."""

_FULL_ROUNDS = 6  # After these the steps shrink, which damps a cycle.
_FEWEST_ROUNDS = 10  # Profits are flat near their peaks, so bids drift on after regret is small.
_NOISE = 1e-9
_NEAR = 0.0201  # Of value. It lies between levels, so that rounding error cannot decide a move.


@dataclass(frozen=True)
class Settlement:
    """Where the bids came to rest, and how they got there."""

    bids: BidMultipliers
    path: Floats
    """The totals as (round × `BID_METRICS`): on the day of launch, and after each round."""
    profit: Floats
    regret: Floats
    """What each bidder could still gain by changing its bid alone."""


class Segment(NamedTuple):
    """Some auctions of the market, such as one placement's, with their users and their rule."""

    auctions: Auctions
    users: Users
    policy: Policy
    bidder: Ints
    """Each candidate's bidder. They are numbered from 0, alike in every segment."""


class _Bids:
    """A segment's bids at the start and at their values, in each candidate's own unit."""

    def __init__(self, segment: Segment, bidders: int) -> None:
        self.segment = segment = segment._replace(
            auctions=with_forecast(segment.auctions, segment.users)
        )
        auctions, _, policy, bidder = segment
        # A policy may shut ads out, by zeroing their bids.
        start, most = policy.terms(auctions), policy.terms(auctions, at_values=True)
        self.start, self.most = start.in_own_unit(start.bid), most.in_own_unit(most.bid)
        self.credit, count = most.credit, auctions.spread(auctions.weight)
        self.sums = np.array([np.bincount(bidder, count * t.bid, bidders) for t in (start, most)])


def settle(
    segments: Sequence[Segment],
    reacts: Bools,
    *,
    is_campaign: Bools | None = None,
    tolerance: float = 0.002,
) -> Settlement:
    """Start from the auctions' bids, and stop early if regret is under `tolerance` of profit.

    Only the bidders that `reacts` marks move. A campaign scales all its logged bids by one
    multiplier. Any other bidder moves towards the same share of its value in each auction.
    """
    bidders = len(reacts)
    parts = [_Bids(segment, bidders) for segment in segments]
    logged, at_value = np.sum([part.sums for part in parts], axis=0)
    reacts, logged_share = reacts & (at_value > 0), logged / np.maximum(at_value, 1e-300)
    scales = (logged > 0) & (False if is_campaign is None else is_campaign)
    markup = np.divide(at_value, logged, out=np.zeros(bidders), where=scales)
    credit, bases, landscapes = np.ones(bidders), [], []
    for part in parts:
        bidder = part.segment.bidder
        credit[bidder] = part.credit
        bases.append(np.where(scales[bidder], markup[bidder] * part.start, part.most))
        landscapes.append(
            BidLandscape(*part.segment, bases[-1], LEVELS, bidders=bidders, worth=part.most)
        )

    def curves_at(bids: BidMultipliers) -> BidTotals:
        each = (
            landscape.curves(bids.amounts(part.segment.bidder, part.start, base))
            for part, base, landscape in zip(parts, bases, landscapes, strict=True)
        )
        return BidTotals(*(sum(rest, first) for first, *rest in zip(*each, strict=True)))

    bids, path = BidMultipliers(np.ones(bidders), np.zeros(bidders)), []
    for round_ in range(ROUNDS + 1):
        curves = curves_at(bids)
        path.append(curves.totals)
        best, level = _best_responses(curves.value, curves.cost)
        regret = np.maximum(best - curves.profit, 0) * reacts
        way = LEVELS[level] - (bids.share + bids.keep * logged_share)
        moves = reacts & (regret > _NOISE * curves.value[:, -1])
        moves |= reacts & (best == 0) & (np.abs(way) > _NOISE)
        settled = round_ >= _FEWEST_ROUNDS and regret.sum() <= tolerance * best[reacts].sum()
        if round_ == ROUNDS or settled or not moves.any():
            break

        # Part of a step may leave a bidder short of a reserve for ever, so those that are out jump.
        is_out = curves.profit <= _NOISE * best
        jumps = (np.abs(way) < _NEAR) | (best == 0) | (is_out & (round_ < _FULL_ROUNDS))
        step = moves * np.where(jumps, 1.0, 2 / (3 + max(round_ - _FULL_ROUNDS, 0)))
        bids = BidMultipliers(
            bids.keep * (1 - step), bids.share + step * (LEVELS[level] - bids.share)
        )

    path += path[-1:] * (ROUNDS + 1 - len(path))
    bids = BidMultipliers(bids.keep + bids.share * markup, bids.share * ~scales)
    return Settlement(bids, np.array(path), curves.profit * credit, regret * credit)


@kernel
def _best_responses(value: Floats, cost: Floats) -> tuple[Floats, Ints]:
    """Each bidder's highest profit, and the middle one of the levels that earn it."""
    bidders, levels = value.shape
    best, choice = np.zeros(bidders), np.full(bidders, levels - 1)
    as_good = np.empty(levels, np.int64)
    for bidder in range(bidders):
        highest, noise = 0.0, _NOISE * value[bidder, -1]
        for level in range(levels):
            highest = max(highest, value[bidder, level] - cost[bidder, level])
        if highest > noise:
            count = 0
            for level in range(levels):
                as_good[count] = level
                count += value[bidder, level] - cost[bidder, level] >= highest - noise
            best[bidder], choice[bidder] = highest, as_good[(count - 1) // 2]
    return best, choice
