"""The steps of `bid_steps`, with eight of an auction's candidates in the lanes of a vector.

It serves scores that are straight lines in the bid, where any number of an advertiser's ads may
show. There must be at least a vector of rows.
"""

from typing import NamedTuple

import numpy as np

from replay.arrays import Floats, Ints
from replay.jit import lean_inline, lean_kernel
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
)
from replay.kernels.simd import WIDTH, floor, larger, load, smaller, spread, store, where

_LANES = np.arange(WIDTH, dtype=np.float64)
# The vectors of each slot's entry, and then those that follow the last slot's.
_ATTENTION, _MARK, _VALUE, _COST, _ENTRY = range(0, 5 * WIDTH, WIDTH)
_OWN_SEEN, _OWN_BILLED, _OWN_COST, _LAST_BILLED = range(0, 4 * WIDTH, WIDTH)


class VectorScratch(NamedTuple):
    """Working arrays for one auction, which are allocated once and reused."""

    own_slot: Floats
    """Each row's slot, or the number of slots if it is not shown."""
    rival: Floats
    """The auction's ranked rows. `score` and `continuation` are in the same order."""
    score: Floats
    continuation: Floats
    table: Floats

    @classmethod
    def of(cls, slots: int, rows: int) -> "VectorScratch":
        rival, score, continuation = np.zeros((3, slots + 1))
        return cls(
            np.full(rows, float(slots)), rival, score, continuation, np.empty(_ENTRY * (slots + 1))
        )


@lean_inline
def _read_page(
    first: int, end: int, order: Ints, score: Floats, rows: BidRows, scratch: VectorScratch
) -> int:
    """Describe the ranked rows, and return how many there are."""
    ranked = 0
    for place in range(len(scratch.rival)):
        row = order[np.uint64(first + place)] if first + place < end else -1
        scratch.score[place] = -np.inf
        if row >= 0:
            scratch.rival[place], scratch.score[place] = row, score[np.uint64(row)]
            scratch.continuation[place], ranked = rows.continuation[np.uint64(row)], place + 1
    return ranked


@lean_inline
def _find_steps(
    start: int,
    ranked: int,
    rows: BidRows,
    rule: Rule,
    marks: Floats,
    highest: float,
    scratch: VectorScratch,
) -> None:
    """Fill the table with each slot's step, for the vector of rows from `start`."""
    table, own, slots = scratch.table, load(scratch.own_slot, start), len(rule.effects)
    lowest, reach = min(ranked, slots - 1), spread(1.0)
    for slot in range(lowest + 1):
        at = np.uint64(slot)
        store(table, slot * _ENTRY + _ATTENTION, reach * rule.effects[at])
        passed = scratch.continuation[at], scratch.continuation[at + np.uint64(1)]
        reach = reach * where(own > float(slot), passed[0], passed[1])

    per_score, bonus = spread(1.0) / load(rows.weight, start), load(rows.bonus, start)
    anchor, row = load(rows.anchor, start), load(_LANES, 0) + float(start)
    least = ((spread(rule.reserve_score * (1 - TIE)) - bonus) * per_score + anchor) * (1 - TIE)
    least = larger(load(rows.reserve, start) * (1 - TIE), least)
    seen = cost = thresholds = own_seen = own_billed = own_cost = last_billed = spread(0.0)
    for slot in range(lowest, -1, -1):
        at, next_, is_above = np.uint64(slot), np.uint64(slot + 1), own > float(slot)
        nudge = where(
            where(is_above, scratch.rival[at], scratch.rival[next_]) > row, 1 - TIE, 1 + TIE
        )
        to_beat = where(is_above, scratch.score[at], scratch.score[next_]) * nudge
        to_beat = ((to_beat - bonus) * per_score + anchor) * nudge
        price, needed = larger(least, to_beat + load(rows.surcharge, start)), larger(least, to_beat)
        mark = where(needed > load(rows.least_bid, start), needed * load(marks, start), 0.0)
        is_dear = needed > load(rows.most_bid, start)
        mark = smaller(where(is_dear, where(is_above, highest + 1, mark), mark), highest + 1)
        gained = load(table, slot * _ENTRY + _ATTENTION) - seen
        anyway = load(rows.billed_anyway, start)
        # Only an ad that is not already ranked can take the slot below all the ranked ads.
        if slot == ranked:
            gained, anyway = where(is_above, gained, 0.0), where(is_above, anyway, 0.0)
            mark = where(is_above, mark, highest + 1)
        seen = seen + gained
        if rule.truthful:
            thresholds = thresholds + gained * price
            price = where(seen > 0.0, thresholds / larger(seen, 1e-300), price)
        elif rule.first_price:
            price = load(rows.base, start)
        billed = seen * load(rows.billed, start) + anyway
        store(table, slot * _ENTRY + _MARK, floor(mark * -1.0) * -1.0)
        store(table, slot * _ENTRY + _VALUE, gained * load(rows.worth, start))
        store(table, slot * _ENTRY + _COST, billed * price - cost)
        cost = billed * price
        own_seen, own_cost = where(is_above, own_seen, seen), where(is_above, own_cost, cost)
        own_billed = where(is_above, own_billed, billed)
        last_billed = where(mark > highest, where(is_above, last_billed, billed), billed)
    store(table, slots * _ENTRY + _OWN_SEEN, own_seen)
    store(table, slots * _ENTRY + _OWN_BILLED, own_billed)
    store(table, slots * _ENTRY + _OWN_COST, own_cost)
    store(table, slots * _ENTRY + _LAST_BILLED, last_billed)


@lean_kernel
def add_steps(
    offsets: Ints,
    order: Ints,
    score: Floats,
    bid: Floats,
    rows: BidRows,
    rule: Rule,
    marks: Floats,
    level_of: Ints,
    sums: Floats,
    outcomes: Floats,
    scratch: VectorScratch,
) -> None:
    """Take the arguments of `bid_steps.add_steps`, and add the same."""
    slots, highest, table = len(rule.effects), len(level_of) - 2.0, scratch.table
    width = len(sums) // len(outcomes)
    for auction in range(len(offsets) - 1):
        for slot in range(min(slots, offsets[auction + 1] - offsets[auction])):
            shown = order[np.uint64(offsets[auction] + slot)]
            if shown >= 0:
                scratch.own_slot[np.uint64(shown)] = slot
    for auction in range(len(offsets) - 1):
        end = offsets[auction + 1]
        ranked = _read_page(offsets[auction], end, order, score, rows, scratch)
        steps = min(ranked + 1, slots) * _ENTRY
        for first in range(offsets[auction], end, WIDTH):
            start = min(first, len(marks) - WIDTH)
            _find_steps(start, ranked, rows, rule, marks, highest, scratch)
            for lane in range(first - start, min(end - start, WIDTH)):
                row = np.uint64(start + lane)
                if not marks[row] > 0:
                    continue
                bidder, last = np.uint64(rows.bidder[row]), slots * _ENTRY + lane
                own = rows.bidder[row] * width
                for step in range(lane, steps, _ENTRY):
                    cell = own + TERMS * level_of[np.uint32(table[np.uint64(step + _MARK)])]
                    sums[np.uint64(cell + VALUE)] += table[np.uint64(step + _VALUE)]
                    sums[np.uint64(cell + COST)] += table[np.uint64(step + _COST)]
                    sums[np.uint64(cell + STEPS)] += 1
                if scratch.own_slot[row] < slots:
                    seen, paid = (
                        table[np.uint64(last + _OWN_SEEN)],
                        table[np.uint64(last + _OWN_COST)],
                    )
                    if rule.first_price:
                        paid = table[np.uint64(last + _OWN_BILLED)] * bid[row]
                    outcomes[bidder, PROFIT] += seen * rows.worth[row] - paid
                    outcomes[bidder, REVENUE] += paid * rows.credit[row]
                    outcomes[bidder, CLICKS] += seen * rows.clicks[row]
                    outcomes[bidder, WELFARE] += seen * rows.clicks[row] * rows.value[row]
                if rule.first_price and rows.most_bid[row] * marks[row] <= highest:
                    cell = own + TERMS * level_of[int(np.ceil(rows.most_bid[row] * marks[row]))]
                    sums[cell + COST] -= table[last + _LAST_BILLED] * rows.base[row]
                    sums[cell + CAPPED_COST] += table[last + _LAST_BILLED] * rows.most_bid[row]
