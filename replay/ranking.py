"""Score the candidates of each auction, and put the eligible ones in order."""

from typing import NamedTuple

import numpy as np

from replay.arrays import NOISE, Floats, Ints
from replay.jit import kernel, larger, smaller, with_item
from replay.scoring import Curves, Scoring, Terms, height_of_row

LONG_PAGE = 32
"""With more slots than this, pages are ranked and priced by methods that suit long ones."""

_SHORT_PAGE: tuple[float, ...] = (0.0,) * 6
_TAGS = 64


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
    if scoring.bonus is not None:
        score += scoring.bonus
        score[np.abs(score) <= NOISE * np.abs(scoring.bonus)] = 0.0
    _drop_ineligible(score, terms.bid, terms.reserve, terms.reserve_score * (1 - NOISE))
    auctions = terms.auctions
    if terms.one_per_advertiser:
        assert auctions.advertiser is not None
        _keep_best_of_each(auctions.offsets, auctions.advertiser, score)
    if terms.slots < len(_SHORT_PAGE) and auctions.sizes.max(initial=0) <= _TAGS:
        return Ranking(score, _best_few(auctions.offsets, score, terms.slots + 1))
    if terms.slots <= LONG_PAGE:
        return Ranking(score, _best(auctions.offsets, score, terms.slots + 1))
    # Inserting each candidate would cost by the square of the page's length.
    place_bits = int(auctions.sizes.max(initial=0)).bit_length()
    keys = _sort_keys(auctions.offsets, score, place_bits, len(auctions).bit_length())
    keys.sort()
    return Ranking(score, _by_keys(auctions.offsets, score, keys, place_bits, terms.slots + 1))


@kernel
def _drop_ineligible(score: Floats, bid: Floats, reserve: Floats, least_score: float) -> None:
    for row in range(len(score)):
        meets_reserve = (bid[row] > 0) & (bid[row] >= reserve[row] * (1 - NOISE))
        score[row] = score[row] if meets_reserve & (score[row] >= least_score) else np.nan


@kernel
def _keep_best_of_each(offsets: Ints, advertiser: Ints, score: Floats) -> None:
    """Drop all but each advertiser's best ad, so that its other ads do not set its price."""
    for auction in range(len(offsets) - 1):
        for row in range(offsets[auction], offsets[auction + 1]):
            for other in range(offsets[auction], row):
                if advertiser[other] == advertiser[row] and not np.isnan(score[other]):
                    score[other if score[row] * (1 - NOISE) > score[other] else row] = np.nan
                    break


@kernel
def _best_few(offsets: Ints, score: Floats, count: int) -> Ints:
    """As `_best`, by minima and maxima alone. Each score carries its row in its lowest bits."""
    order = np.full(len(score), -1)
    for auction in range(len(offsets) - 1):
        first, size = offsets[auction], offsets[auction + 1] - offsets[auction]
        top, markdown = _SHORT_PAGE, 1.0
        for place in range(size):
            own = score[np.uint64(first + place)]
            # Later rows are marked down, so that ties go to the earlier one, at 0 as well.
            marked = np.float64((own + 1e-280) * markdown).view(np.int64) & -_TAGS | place
            challenge = float(np.int64(marked * (own >= 0)).view(np.float64))
            markdown -= NOISE
            for slot in range(len(top)):
                holder = top[slot]
                top = with_item(top, slot, larger(holder, challenge))
                challenge = smaller(holder, challenge)
        for slot in range(min(count, size)):
            bits = np.float64(top[slot]).view(np.int64)
            order[np.uint64(first + slot)] = first + (bits & (_TAGS - 1)) if bits else -1
    return order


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
def _sort_keys(offsets: Ints, score: Floats, place_bits: int, auction_bits: int) -> Ints:
    """Pack each row's auction, leading score bits and place into one integer that sorts by rank."""
    keys, bits, lost = (
        np.empty(len(score), np.int64),
        score.view(np.int64),
        place_bits + auction_bits,
    )
    for auction in range(len(offsets) - 1):
        for row in range(offsets[auction], offsets[auction + 1]):
            falling = ((2**63 - 1) - (bits[row] if score[row] > 0 else 0)) >> lost
            place = row - offsets[auction]
            keys[row] = (auction << (63 - auction_bits)) | (falling << place_bits) | place
    return keys


@kernel
def _by_keys(offsets: Ints, score: Floats, keys: Ints, place_bits: int, count: int) -> Ints:
    """As `_best`, from sorted keys. Only scores that are nearly equal can still be out of order."""
    order = np.full(len(score), -1)
    for auction in range(len(offsets) - 1):
        first = end = offsets[auction]
        for key in keys[first : offsets[auction + 1]]:
            row, place = first + (key & ((1 << place_bits) - 1)), end
            if np.isnan(score[row]):
                continue
            while place > first:
                ahead = order[place - 1]
                if row < ahead:
                    passes = score[ahead] * (1 - NOISE) <= score[row]
                else:
                    passes = score[row] * (1 - NOISE) > score[ahead]
                if not passes:
                    break
                order[place], place = ahead, place - 1
            order[place], end = row, end + 1
        order[first + count : end] = -1
    return order


@kernel
def _along(bid: Floats, curves: Curves) -> Floats:
    heights = np.empty(len(bid))
    for row in range(len(bid)):
        heights[row] = height_of_row(bid[row], curves, row)
    return heights
