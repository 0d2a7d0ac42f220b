"""Rank by score and set prices, for one policy with any settings.

Each rung of an ad's ladder is the least bid that keeps it ahead of one more rival. GSP charges the
top rung for all the ad's clicks. The truthful (Myerson) price charges each rung for the clicks that
it adds, which is also what GSP earns in its lowest symmetric Nash equilibrium (SNE).
"""

from typing import Literal, NamedTuple

import numpy as np

from replay.arrays import NOISE, Floats, Ints
from replay.jit import inline, kernel
from replay.outcomes import Allocation
from replay.rankers.base import Curves, Scoring
from replay.scoring import Terms
from replay.users import Users

Charge = Literal["gsp", "vcg", "first_price", "highest_sne"]


class Ranking(NamedTuple):
    score: Floats
    order: Ints
    """Each auction's stretch starts with its best `slots + 1` eligible rows, then holds −1."""


class _Rungs(NamedTuple):
    """What it takes to turn a rival's score into a bid. Parts that do not apply are empty."""

    weight: Floats
    bonus: Floats
    reserve: Floats
    anchored: bool
    reserve_score: float
    increment: float


_NOTHING = np.empty(0)


def rank(terms: Terms, scoring: Scoring) -> Ranking:
    """Score every candidate, and order those that are shown or set a price."""
    bid = terms.bid
    if terms.anchored:
        bid = bid - terms.reserve
        bid[bid <= terms.bid * NOISE] = 0.0
    score = scoring.weight * (bid if scoring.curves is None else _along(bid, scoring.curves))
    least = terms.reserve_score * (1 - NOISE)
    if scoring.bonus is not None:
        score += scoring.bonus
        score[np.abs(score) <= NOISE * np.abs(scoring.bonus)] = 0.0
    score = np.where(terms.meets_reserve & (score >= least), score, np.nan)
    auctions = terms.auctions
    if terms.one_per_advertiser:
        assert auctions.advertiser is not None
        _keep_best_of_each(auctions.offsets, auctions.advertiser, score)
    return Ranking(score, _best(auctions.offsets, score, terms.slots + 1))


def rank_and_price(terms: Terms, scoring: Scoring, users: Users, charge: Charge) -> Allocation:
    """The pages, with prices before rounding and credits."""
    score, order = rank(terms, scoring)
    rungs = _Rungs(
        scoring.weight,
        _NOTHING if scoring.bonus is None else scoring.bonus,
        terms.reserve,
        terms.anchored,
        terms.reserve_score,
        terms.billing.increment,
    )
    laddered = charge in ("vcg", "highest_sne")
    position, price = _prices(
        terms.auctions.offsets,
        order,
        score,
        rungs,
        scoring.curves,
        users.continuation,
        users.decay(terms.slots) if laddered else np.zeros(terms.slots),
        charge == "highest_sne",
    )
    if charge == "first_price":
        price = np.where(position > 0, terms.bid, 0.0)
    return Allocation(position, price, score, order)


@kernel
def _keep_best_of_each(offsets: Ints, advertiser: Ints, score: Floats) -> None:
    """An advertiser's other ads leave the auction, so that they do not set its price."""
    for auction in range(len(offsets) - 1):
        for row in range(offsets[auction], offsets[auction + 1]):
            for other in range(offsets[auction], row):
                if advertiser[other] == advertiser[row] and not np.isnan(score[other]):
                    score[other if score[row] * (1 - NOISE) > score[other] else row] = np.nan
                    break


@kernel
def _best(offsets: Ints, score: Floats, count: int) -> Ints:
    order = np.full(len(score), -1)
    top = np.empty(count + 1)
    for auction in range(len(offsets) - 1):
        first, kept = offsets[auction], 0
        for row in range(first, offsets[auction + 1]):
            challenge = score[row] * (1 - NOISE)
            if np.isnan(challenge) or (kept == count and challenge <= top[count - 1]):
                continue
            kept = min(kept + 1, count)
            place = kept - 1
            while place and challenge > top[place - 1]:
                top[place], order[first + place] = top[place - 1], order[first + place - 1]
                place -= 1
            top[place], order[first + place] = score[row], row
    return order


@kernel
def _along(bid: Floats, curves: Curves) -> Floats:
    """Past its last point a curve rises as the bid does, and before its first it is flat."""
    heights = np.empty(len(bid))
    for row in range(len(bid)):
        curve, after = curves.heights[curves.curve[row]], np.searchsorted(curves.bids, bid[row])
        if after == 0:
            heights[row] = curve[0]
        elif after == len(curve):
            heights[row] = curve[-1] + bid[row] - curves.bids[-1]
        else:
            low, high = curves.bids[after - 1], curves.bids[after]
            rise = curve[after] - curve[after - 1]
            heights[row] = curve[after - 1] + rise * (bid[row] - low) / (high - low)
    return heights


@inline
def _back(height: float, bids: Floats, curve: Floats) -> float:
    """The least bid at which the curve reaches `height`."""
    after = np.searchsorted(curve, height)
    if after == 0:
        return 0.0
    if after == len(curve):
        return float(bids[-1] + height - curve[-1])
    share = (height - curve[after - 1]) / (curve[after] - curve[after - 1])
    return float(bids[after - 1] + share * (bids[after] - bids[after - 1]))


@inline
def _bid_for(
    score: float, row: int, rungs: _Rungs, curves: Curves | None, wins_ties: bool
) -> float:
    if rungs.weight[row] == 0:
        return 0.0
    bid = (score - (rungs.bonus[row] if len(rungs.bonus) else 0.0)) / rungs.weight[row]
    if curves is not None:
        # Along an ironed stretch, who wins a tie decides which end is enough.
        bid *= 1 - 2 * NOISE if wins_ties else 1 + 2 * NOISE
        bid = _back(bid, curves.bids, curves.heights[curves.curve[row]])
    return float(bid + rungs.anchored * rungs.reserve[row])


@kernel
def _prices(
    offsets: Ints,
    order: Ints,
    score: Floats,
    rungs: _Rungs,
    curves: Curves | None,
    continuation: Floats,
    decay: Floats,
    highest: bool,
) -> tuple[Ints, Floats]:
    """Positions and prices. The ad that only sets the last price is dropped from `order`."""
    position, price = np.zeros(len(score), np.int64), np.zeros(len(score))
    slots = len(decay)
    for auction in range(len(offsets) - 1):
        page = order[offsets[auction] : offsets[auction + 1]]
        for slot in range(min(slots, len(page))):
            row = page[slot]
            if row < 0:
                break
            floor = max(rungs.reserve[row], _bid_for(rungs.reserve_score, row, rungs, curves, True))
            paid, share = 0.0, 1.0
            for below in range(slot + 1, min(slots + 1, len(page))):
                rival = page[below]
                if rival < 0 or share == 0:
                    break
                # In the highest SNE a rival bids up to the indifference of the ad above it.
                to_beat = score[page[below - 1] if highest else rival]
                rung = _bid_for(to_beat, row, rungs, curves, row < rival) + rungs.increment
                kept = share * decay[below - 1] * continuation[rival]
                paid, share = paid + (share - kept) * max(floor, rung), kept
            position[row], price[row] = slot + 1, paid + share * floor
        if len(page) > slots:
            page[slots] = -1
    return position, price
