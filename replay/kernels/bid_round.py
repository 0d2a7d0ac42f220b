"""One round of bids in one pass: place the bids, rank them, and add up what other bids would bring.

An ad needs a certain bid to reach each slot, and each such step is added to the first level of bid
that takes it. Eight auctions are worked on at once, in `Lanes` that are laid out once for all the
rounds. Only the steps that some level reaches then leave the vectors, to be added to their bidders.
"""

from typing import NamedTuple

import numpy as np

from replay.arrays import NOISE, Floats, Ints
from replay.jit import aligned_zeros, lean_inline, lean_kernel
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
from replay.kernels.lanes import Lanes, Table, cells_of
from replay.kernels.simd import (
    WIDTH,
    Vector,
    bits,
    floor,
    larger,
    load,
    lowest_bit,
    smaller,
    spread,
    store,
    tagged,
    take,
    where,
)
from replay.scoring import Curves, height_of_row, least_bid_of_row

_COLUMNS = (*BidRows._fields[1:], "logged", "marks", "advertiser", "per_score")
_BASE, _CLICKS, _WORTH, _BILLED, _BILLED_ANYWAY, _CONTINUATION, _CREDIT, _VALUE = range(8)
_WEIGHT, _BONUS, _ANCHOR, _RESERVE, _SURCHARGE, _LEAST_BID, _MOST_BID = range(8, 15)
_LOGGED, _MARKS, _ADVERTISER, _PER_SCORE = range(15, len(_COLUMNS))

# The vectors that are kept for each candidate of a group. A key is a score that breaks its ties
# and carries the candidate's place in its lowest bits. It is −1 where the ad is not eligible.
_BID, _SCORE, _KEY, _SIBLING, _CANDIDATE = range(0, 5 * WIDTH, WIDTH)
# Those for each rank of the page, whose key is 0 if no ad holds it.
_TOP, _TOP_SCORE, _TOP_PLACE, _TOP_CONTINUATION, _ATTENTION, _RANK = range(0, 6 * WIDTH, WIDTH)
# A step has a vector for each term, and then one for the level that takes it.
_MARK, _STEP = TERMS * WIDTH, (TERMS + 1) * WIDTH
_TINY = 1e-280  # A score of 0 counts as this, so that ties among such scores can be broken.
_NO_LIMIT = 1e100
_STEPS_A_WORD = 64 // WIDTH


class Round(NamedTuple):
    """All that stays the same from round to round, with the kernel's working arrays."""

    lanes: Lanes
    bidder: Ints
    """In the order of the lanes. Padding has the number after the last bidder's."""
    table: Table
    one_per_advertiser: bool
    tags: int
    """A power of 2 above the number of candidates in any auction."""
    candidates: Floats
    page: Floats
    steps: Floats
    wanted: Ints
    """A bit for each lane of each of the `steps`, which is set if it is to be added."""
    spare: Floats

    @classmethod
    def of(
        cls,
        offsets: Ints,
        rows: BidRows,
        logged: Floats,
        marks: Floats,
        advertiser: Ints | None,
        bidders: int,
        slots: int,
    ) -> "Round":
        """`marks` is `RESOLUTION / base` for each row, or 0 if its steps are not wanted."""
        lanes, widest = Lanes.of(offsets), int(np.diff(offsets).max(initial=0))
        columns = rows._asdict() | {
            "most_bid": np.minimum(rows.most_bid, _NO_LIMIT),
            "logged": logged,
            "marks": marks,
            "advertiser": np.empty(0) if advertiser is None else advertiser.astype(np.float64),
            "per_score": 1 / rows.weight,
        }
        return cls(
            lanes,
            np.append(rows.bidder, bidders).take(lanes.row),
            Table.of(lanes, [columns[name] for name in _COLUMNS]),
            advertiser is not None,
            1 << widest.bit_length(),
            aligned_zeros(_CANDIDATE * widest),
            aligned_zeros(_RANK * (slots + 2)),
            aligned_zeros(_STEP * (slots + 2)),
            np.zeros((slots + 2) // _STEPS_A_WORD + 1, np.int64),
            aligned_zeros(WIDTH),
        )


class Bids(NamedTuple):
    """By bidder: each bids `keep` of its logged bids plus `share` of its base.

    Its levels are multiples of `scale` × base. A last entry of 0 stands for padding.
    """

    keep: Floats
    share: Floats
    scale: Floats


@lean_inline
def _ceiling(amount: Vector) -> Vector:
    return floor(amount * -1.0) * -1.0


@lean_inline
def _row_in(setup: Round, vector: int, lane: int) -> int:
    return int(max(setup.lanes.row[vector * WIDTH + lane], 0))


@lean_inline
def _place_bid(
    setup: Round, bids: Bids, rule: Rule, curves: Curves | None, vector: int, place: int
) -> None:
    """Work out a candidate's bid, its score as `rank` gives it, and its key."""
    table, at, lanes = setup.table, place * _CANDIDATE, vector * WIDTH
    bid = take(bids.keep, setup.bidder, lanes) * cells_of(table, _LOGGED, vector)
    bid = bid + take(bids.share, setup.bidder, lanes) * cells_of(table, _BASE, vector)
    bid = smaller(bid, cells_of(table, _MOST_BID, vector))
    excess, bonus = bid - cells_of(table, _ANCHOR, vector), cells_of(table, _BONUS, vector)
    excess = where(excess > bid * NOISE, excess, 0.0)
    if curves is not None:
        store(setup.spare, 0, excess)
        for lane in range(WIDTH):
            row = _row_in(setup, vector, lane)
            setup.spare[lane] = height_of_row(setup.spare[lane], curves, row)
        excess = load(setup.spare, 0)
    score = cells_of(table, _WEIGHT, vector) * excess + bonus
    score = where(score * score > bonus * bonus * (NOISE * NOISE), score, 0.0)
    # Later places are marked down, so that ties go to the earlier one.
    key = tagged((score + _TINY) * (1 - NOISE * place), place, setup.tags)
    key = where(score >= rule.reserve_score * (1 - NOISE), key, -1.0)
    key = where(bid >= cells_of(table, _RESERVE, vector) * (1 - NOISE), key, -1.0)
    store(setup.candidates, at + _BID, bid)
    store(setup.candidates, at + _SCORE, score)
    store(setup.candidates, at + _KEY, where(bid > 0.0, key, -1.0))


@lean_inline
def _best_sibling(setup: Round, first: int, size: int, place: int) -> Vector:
    """The best key among the advertiser's other ads, if it may show only one, and otherwise −1."""
    best, own = spread(-1.0), cells_of(setup.table, _ADVERTISER, first + place)
    for other in range(size if setup.one_per_advertiser else 0):
        if other != place:
            key = load(setup.candidates, other * _CANDIDATE + _KEY)
            is_sibling = cells_of(setup.table, _ADVERTISER, first + other) == own
            best = larger(best, where(is_sibling, key, -1.0))
    return best


@lean_inline
def _fill_page(setup: Round, first: int, size: int, slots: int) -> None:
    """Sort the keys into the page by minima and maxima, and look up who holds each rank."""
    page = setup.page
    for rank in range(slots + 1):
        store(page, rank * _RANK + _TOP, spread(0.0))
    for place in range(size):
        key = load(setup.candidates, place * _CANDIDATE + _KEY)
        sibling = _best_sibling(setup, first, size, place)
        store(setup.candidates, place * _CANDIDATE + _SIBLING, sibling)
        key = where(key > sibling, key, 0.0)
        for rank in range(slots + 1):
            holder = load(page, rank * _RANK + _TOP)
            store(page, rank * _RANK + _TOP, larger(holder, key))
            key = smaller(holder, key)
    for rank in range(slots + 1):
        _look_up(setup, first, rank * _RANK)


@lean_inline
def _look_up(setup: Round, first: int, at: int) -> None:
    """Fill in the rank at `at` of the page from its keys. An empty one has a score of −∞."""
    page, table = setup.page, setup.table
    start, step = table.start[_CONTINUATION], table.step[_CONTINUATION]
    for lane in range(WIDTH):
        key = page[np.uint64(at + _TOP + lane)]
        place = np.float64(key).view(np.int64) & (setup.tags - 1) if key > 0 else 0
        score = setup.candidates[np.uint64(place * _CANDIDATE + _SCORE + lane)]
        continuation = table.cells[np.uint64(start + step * (first + place) + lane)]
        page[np.uint64(at + _TOP_SCORE + lane)] = score if key > 0 else -np.inf
        page[np.uint64(at + _TOP_PLACE + lane)] = place
        page[np.uint64(at + _TOP_CONTINUATION + lane)] = continuation


@lean_inline
def _threshold_bid(
    setup: Round, curves: Curves | None, vector: int, score: Vector, nudge: Vector
) -> Vector:
    """The least bid that puts a candidate ahead of `score`. The `nudge` decides a tie."""
    table = setup.table
    excess = (score * nudge - cells_of(table, _BONUS, vector)) * cells_of(table, _PER_SCORE, vector)
    if curves is not None:
        store(setup.spare, 0, excess)
        for lane in range(WIDTH):
            height, row = setup.spare[lane], _row_in(setup, vector, lane)
            if height > -np.inf:
                setup.spare[lane] = least_bid_of_row(height, 1.0, 0.0, 0.0, curves, row, 1.0)
        excess = load(setup.spare, 0)
    return (excess + cells_of(table, _ANCHOR, vector)) * nudge


@lean_inline
def _of_rival(page: Floats, slot: int, field: int, is_above: Vector) -> Vector:
    """A field of the ad that must be passed to take a slot. From its own slot down, ads move up."""
    return where(is_above, load(page, slot * _RANK + field), load(page, (slot + 1) * _RANK + field))


@lean_inline
def _want(setup: Round, step: int, mask: Vector, mark: Vector) -> None:
    """Have the lanes of the mask added to the level that `mark` leads to."""
    store(setup.steps, step * _STEP + _MARK, mark)
    word, shift = np.uint64(step) // np.uint64(_STEPS_A_WORD), step & (_STEPS_A_WORD - 1)
    setup.wanted[word] |= bits(mask) << (shift * WIDTH)


@lean_inline
def _find_steps(
    setup: Round,
    bids: Bids,
    rule: Rule,
    curves: Curves | None,
    first: int,
    place: int,
    highest: float,
) -> None:
    """Fill in a candidate's step to each slot, and then its outcome at its present bid."""
    table, page, steps, slots = setup.table, setup.page, setup.steps, len(rule.effects)
    vector, at, beyond = first + place, place * _CANDIDATE, highest + 1
    key, sibling = load(setup.candidates, at + _KEY), load(setup.candidates, at + _SIBLING)
    own, best = where(key > sibling, key, -1.0), larger(key, sibling)
    scale = take(bids.scale, setup.bidder, vector * WIDTH)
    marks = where(scale > 0.0, cells_of(table, _MARKS, vector) / larger(scale, _TINY), 0.0)

    # Wherever the ad is shown, the page has it and as many of its rivals as fit.
    reach = spread(rule.crowding[0] if len(rule.crowding) else 1.0)
    for slot in range(len(rule.crowding) - 1):
        rival = _of_rival(page, slot, _TOP, load(page, slot * _RANK + _TOP) > best)
        reach = where(rival > 0.0, rule.crowding[np.uint64(slot + 1)], reach)
    # A slot is open only if a rival holds the one above it. Otherwise its attention is −1.
    reach = where(marks > 0.0, reach, -1.0)
    for slot in range(slots):
        attention = where(reach >= 0.0, reach * rule.effects[np.uint64(slot)], -1.0)
        store(page, slot * _RANK + _ATTENTION, attention)
        is_above = load(page, slot * _RANK + _TOP) > best
        passed = where(
            reach >= 0.0, reach * _of_rival(page, slot, _TOP_CONTINUATION, is_above), -1.0
        )
        reach = where(_of_rival(page, slot, _TOP, is_above) > 0.0, passed, -1.0)

    least = _threshold_bid(setup, curves, vector, spread(rule.reserve_score), spread(1 - TIE))
    least = entry = larger(cells_of(table, _RESERVE, vector) * (1 - TIE), least)
    if setup.one_per_advertiser:
        # The advertiser's other ads must be beaten, but they set no price.
        last = (slots + 1) * _RANK
        store(page, last + _TOP, sibling)
        _look_up(setup, first, last)
        nudge = where(load(page, last + _TOP_PLACE) > float(place), 1 - TIE, 1 + TIE)
        to_beat = load(page, last + _TOP_SCORE)
        entry = larger(entry, _threshold_bid(setup, curves, vector, to_beat, nudge))

    worth, most_bid = cells_of(table, _WORTH, vector), cells_of(table, _MOST_BID, vector)
    per_look, anyway = cells_of(table, _BILLED, vector), cells_of(table, _BILLED_ANYWAY, vector)
    surcharge, least_bid = cells_of(table, _SURCHARGE, vector), cells_of(table, _LEAST_BID, vector)
    base = cells_of(table, _BASE, vector) * scale
    seen = cost = thresholds = own_cost = last_billed = spread(0.0)
    own_seen = spread(-1.0)
    for slot in range(slots - 1, -1, -1):
        top, attention = load(page, slot * _RANK + _TOP), load(page, slot * _RANK + _ATTENTION)
        is_above, is_higher, is_open = top > best, top > own, attention >= 0.0
        is_later = _of_rival(page, slot, _TOP_PLACE, is_above) > float(place)
        to_beat = _of_rival(page, slot, _TOP_SCORE, is_above)
        to_beat = _threshold_bid(setup, curves, vector, to_beat, where(is_later, 1 - TIE, 1 + TIE))
        price, needed = larger(least, to_beat + surcharge), larger(entry, to_beat)
        mark = where(needed > least_bid, needed * marks, 0.0)
        mark = where(needed > where(is_higher, most_bid, np.inf), beyond, mark)
        gained = larger(attention, 0.0) - seen
        seen = seen + gained
        billed = where(is_open, seen * per_look + anyway, 0.0)
        if rule.truthful:
            thresholds = thresholds + gained * price
            price = where(seen > 0.0, thresholds / larger(seen, 1e-300), price)
        elif rule.first_price:
            price = base
            last_billed = where(mark > highest, where(is_higher, last_billed, billed), billed)
        store(steps, slot * _STEP + VALUE * WIDTH, gained * worth)
        store(steps, slot * _STEP + COST * WIDTH, billed * price - cost)
        _want(setup, slot, spread(highest) >= where(is_open, mark, beyond), _ceiling(mark))
        cost = billed * price
        own_seen, own_cost = where(is_higher, own_seen, attention), where(is_higher, own_cost, cost)

    if rule.first_price:
        own_cost = (own_seen * per_look + anyway) * load(setup.candidates, at + _BID)
        mark, capped = where(marks > 0.0, most_bid * marks, beyond), (slots + 1) * _STEP
        store(steps, capped + COST * WIDTH, last_billed * base * -1.0)
        store(steps, capped + CAPPED_COST * WIDTH, last_billed * most_bid)
        _want(setup, slots + 1, spread(highest) >= mark, _ceiling(mark))
    clicks, outcome = own_seen * cells_of(table, _CLICKS, vector), slots * _STEP
    store(steps, outcome + REVENUE * WIDTH, own_cost * cells_of(table, _CREDIT, vector))
    store(steps, outcome + CLICKS * WIDTH, clicks)
    store(steps, outcome + WELFARE * WIDTH, clicks * cells_of(table, _VALUE, vector))
    store(steps, outcome + PROFIT * WIDTH, own_seen * worth - own_cost)
    _want(setup, slots, own_seen >= 0.0, spread(beyond))


@lean_inline
def _add_steps(setup: Round, vector: int, level_of: Ints, sums: Floats) -> None:
    """Add the lanes of the steps that are wanted to their bidders' sums."""
    for word in range(len(setup.wanted)):
        wanted, setup.wanted[word] = setup.wanted[word], 0
        while wanted:
            bit = lowest_bit(wanted)
            wanted &= wanted - 1
            lane = bit & (WIDTH - 1)
            at = (word * _STEPS_A_WORD + bit // WIDTH) * _STEP + lane
            bidder = np.uint64(setup.bidder[np.uint64(vector * WIDTH + lane)])
            level = np.uint64(level_of[np.uint32(setup.steps[np.uint64(at + _MARK)])])
            for term in range(TERMS):
                sums[bidder, level, term] += setup.steps[np.uint64(at + term * WIDTH)]


@lean_kernel
def run_round(
    setup: Round, bids: Bids, rule: Rule, curves: Curves | None, level_of: Ints, sums: Floats
) -> None:
    """Add each candidate's steps to `sums`, which is (bidder × level × term).

    `level_of[ceil(bid × marks)]` is the first level that reaches a bid. Its last entry names a
    further level, whose terms take the outcomes at the present bids. Under first prices, `COST` is
    the cost of bidding the base, and `CAPPED_COST` takes its place where a bid is at `most_bid`.
    """
    slots, offsets = len(rule.effects), setup.lanes.offsets
    for slot in range(slots):
        store(setup.steps, slot * _STEP + STEPS * WIDTH, spread(1.0))
    for group in range(len(offsets) - 1):
        first, size = offsets[group], offsets[group + 1] - offsets[group]
        for place in range(size):
            _place_bid(setup, bids, rule, curves, first + place, place)
        _fill_page(setup, first, size, slots)
        for place in range(size):
            _find_steps(setup, bids, rule, curves, first, place, len(level_of) - 2.0)
            _add_steps(setup, first + place, level_of, sums)
