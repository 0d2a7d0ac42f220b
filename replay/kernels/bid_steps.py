"""The part of a bid landscape where a bidder has one ad in an auction.

The ad needs a certain bid to reach each slot, and each such step is added to the first level of
bid that takes it. Indices are unsigned, to save numba's test for a negative one.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from replay.arrays import Floats, Ints
from replay.jit import larger, lean_inline, lean_kernel, smaller
from replay.kernels.bid_rows import (
    CAPPED_COST,
    CLICKS,
    COST,
    PROFIT,
    REVENUE,
    STEPS,
    TERMS,
    TIE,
    VALUE,
    WELFARE,
    BidRows,
    Rule,
    line_of,
    threshold_bid,
)
from replay.scoring import Curves


class Scratch(NamedTuple):
    """Working arrays for one auction, which are allocated once and reused."""

    rival: NDArray[np.uint64]
    """For each slot, the row that an ad must pass to take it."""
    to_beat: Floats
    attention: Floats
    turn: NDArray[np.uint64]
    """The auction's rows, the shown ones first."""
    is_shown: NDArray[np.uint64]

    @classmethod
    def of(cls, slots: int, widest: int) -> "Scratch":
        turn, is_shown = np.zeros((2, widest + 1), np.uint64)
        rivals = np.zeros(slots, np.uint64), np.empty(slots), np.empty(slots)
        return cls(*rivals, turn, is_shown)


@lean_inline
def _take_turns(first: int, end: int, order: Ints, slots: int, scratch: Scratch) -> int:
    """List the auction's rows in `scratch.turn`, shown ads first. Return how many are shown."""
    shown = 0
    while shown < min(slots, end - first) and order[np.uint64(first + shown)] >= 0:
        row = scratch.turn[np.uint64(shown)] = order[np.uint64(first + shown)]
        scratch.is_shown[np.uint64(row - first)], shown = 1, shown + 1
    count = np.uint64(shown)
    for place in range(end - first):
        scratch.turn[count] = first + place
        count += np.uint64(1) - scratch.is_shown[np.uint64(place)]
        scratch.is_shown[np.uint64(place)] = 0
    return shown


@lean_inline
def _list_rivals(
    row: int,
    first: int,
    end: int,
    order: Ints,
    score: Floats,
    rows: BidRows,
    rule: Rule,
    advertiser: Ints | None,
    scratch: Scratch,
) -> int:
    """Fill `scratch` with the rival, score to beat and attention of each slot open to `row`.

    Return the index of the lowest such slot.
    """
    slots, slot, reach = len(rule.effects), 0, 1.0
    for place in range(first, end):
        if order[np.uint64(place)] < 0 or slot == slots:
            break
        rival, at = np.uint64(order[np.uint64(place)]), np.uint64(slot)
        if rival != row and (advertiser is None or advertiser[rival] != advertiser[row]):
            scratch.rival[at], scratch.to_beat[at] = rival, score[rival]
            scratch.attention[at] = reach * rule.effects[at]
            reach, slot = reach * rows.continuation[rival], slot + 1
    if slot == slots:
        return slots - 1
    scratch.to_beat[np.uint64(slot)] = -np.inf
    scratch.attention[np.uint64(slot)] = reach * rule.effects[np.uint64(slot)]
    return slot


@lean_kernel
def add_steps(
    offsets: Ints,
    order: Ints,
    score: Floats,
    bid: Floats,
    rows: BidRows,
    rule: Rule,
    curves: Curves | None,
    advertiser: Ints | None,
    marks: Floats,
    level_of: Ints,
    sums: Floats,
    outcomes: Floats,
    scratch: Scratch,
) -> None:
    """Add each candidate's steps to `sums`, and its outcome at its current bid to `outcomes`.

    `sums` is (bidder × level × term), laid out flat. `marks` is `RESOLUTION / base` for each row,
    so `level_of[ceil(bid × marks)]` is the first level that reaches a bid. Rows whose `marks` is 0
    are skipped. Under first prices, `COST` is the cost of bidding the base, and `CAPPED_COST` takes
    its place at the levels where a bid is held at `most_bid`.
    """
    slots, highest, lowest_slot = len(rule.effects), len(level_of) - 2.0, 0
    width = len(sums) // max(len(outcomes), 1)
    for auction in range(len(offsets) - 1):
        first, end = offsets[auction], offsets[auction + 1]
        shown = _take_turns(first, end, order, slots, scratch)
        for turn in range(end - first):
            row = scratch.turn[np.uint64(turn)]
            if turn <= shown or advertiser is not None:  # Those not shown have the same rivals.
                lowest_slot = _list_rivals(
                    row, first, end, order, score, rows, rule, advertiser, scratch
                )
            own_marks, own_slot = marks[row], turn if turn < shown else slots
            if not own_marks > 0:
                continue
            bidder, line = np.uint64(rows.bidder[row]), line_of(rows, row)
            least = threshold_bid(rule.reserve_score, True, line, curves)
            floor = entry = larger(rows.reserve[row] * (1 - TIE), least)
            if advertiser is not None:
                # The advertiser's other ads must be beaten, but they set no price.
                for other in range(np.uint64(first), np.uint64(end)):
                    if other != row and advertiser[other] == advertiser[row] and score[other] >= 0:
                        entry = larger(
                            entry, threshold_bid(score[other], row < other, line, curves)
                        )

            surcharge, worth, own = rows.surcharge[row], rows.worth[row], rows.bidder[row] * width
            least_bid, most_bid = rows.least_bid[row], rows.most_bid[row]
            per_look, anyway = rows.billed[row], rows.billed_anyway[row]
            seen = cost = thresholds = billed = 0.0
            for slot in range(lowest_slot, -1, -1):
                at = np.uint64(slot)
                to_beat = scratch.to_beat[at]
                if curves is None or to_beat > -np.inf:
                    to_beat = threshold_bid(to_beat, row < scratch.rival[at], line, curves)
                price, needed = larger(floor, to_beat + surcharge), larger(entry, to_beat)
                mark = needed * own_marks * (needed > least_bid)
                if (mark > highest or needed > most_bid) and slot < own_slot:
                    break
                gained = scratch.attention[at] - seen
                seen = scratch.attention[at]
                if rule.truthful:
                    thresholds += gained * price
                    price = thresholds / seen if seen > 0 else price
                elif rule.first_price:
                    price = rows.base[row]
                billed = seen * per_look + anyway
                level = TERMS * level_of[np.uint32(np.ceil(smaller(mark, highest + 1)))]
                sums[np.uint64(own + level + VALUE)] += gained * worth
                sums[np.uint64(own + level + COST)] += billed * price - cost
                sums[np.uint64(own + level + STEPS)] += 1
                cost = billed * price
                if slot == own_slot:
                    paid = billed * bid[row] if rule.first_price else cost
                    outcomes[bidder, PROFIT] += seen * worth - paid
                    outcomes[bidder, REVENUE] += paid * rows.credit[row]
                    outcomes[bidder, CLICKS] += seen * rows.clicks[row]
                    outcomes[bidder, WELFARE] += seen * rows.clicks[row] * rows.value[row]
            if rule.first_price and most_bid * own_marks <= highest:
                level = TERMS * level_of[int(np.ceil(most_bid * own_marks))]
                sums[own + level + COST] -= cost
                sums[own + level + CAPPED_COST] += billed * most_bid
