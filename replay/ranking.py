"""Score the candidates of each auction, and put the eligible ones in order."""

from typing import NamedTuple

import numpy as np

from replay.arrays import NOISE, Floats, Ints
from replay.jit import kernel
from replay.scoring import Curves, Scoring, Terms, height_of_row


class Ranking(NamedTuple):
    score: Floats
    order: Ints
    """Each auction's stretch starts with its best `slots + 1` eligible rows, then holds −1."""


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
    heights = np.empty(len(bid))
    for row in range(len(bid)):
        heights[row] = height_of_row(bid[row], curves, row)
    return heights
