"""Bid landscapes for the auctions in which one bidder has several ads.

At each level, all the bidder's ads bid `level × base`. They pass rivals at different levels and set
each other's prices, so their steps cannot be added ad by ad as in `bid_round`. Instead the page is
built at the lowest and the highest level, and the range is bisected wherever two pages differ.
Between two levels with the same page, value is constant and cost is linear in the level.
"""

from typing import NamedTuple

import numpy as np

from replay.arrays import NOISE, Bools, Floats, Ints
from replay.jit import kernel, larger, lean_inline, lean_kernel, smaller
from replay.kernels.bid_rows import (
    CLICKS,
    COST,
    PROFIT,
    REVENUE,
    STEPS,
    TIE,
    VALUE,
    WELFARE,
    BidRows,
    Rule,
    line_of,
    threshold_bid,
)
from replay.scoring import Curves, height_of_row

# The columns of `Work.sums` that follow `VALUE`, `COST` and `STEPS`, and the number of columns.
_REVENUE, _CLICKS, _WELFARE, _SUMS = range(3, 7)


class Work(NamedTuple):
    """Working arrays for one auction, which are allocated once and reused."""

    own: Ints
    ranked_own: Ints
    rivals: Ints
    page: Ints
    score: Floats
    bid: Floats
    sums: Floats
    """(level + 1 × term) The bidder's totals at each level, and last at its current bids."""
    marks: Ints
    """For each level, a hash of the page and of what sets each of the bidder's prices."""
    waiting: Ints

    @classmethod
    def of(cls, rows: int, widest: int, levels: int) -> "Work":
        own, ranked_own, rivals, page = np.empty((4, widest + 1), np.int64)
        marks, waiting = np.empty((2, levels + 1), np.int64)
        sums = np.empty((levels + 1, _SUMS))
        return cls(
            own, ranked_own, rivals, page, np.empty(rows), np.empty(rows), sums, marks, waiting
        )


@kernel
def shares_an_auction(offsets: Ints, bidder: Ints, bids: Bools, bidders: int) -> Bools:
    """Mark each bidding row whose bidder has another bidding row in the same auction."""
    shares, last_row = np.zeros(len(bidder), np.bool_), np.full(bidders, -1)
    for auction in range(len(offsets) - 1):
        for row in range(offsets[auction], offsets[auction + 1]):
            if bids[row]:
                if last_row[bidder[row]] >= offsets[auction]:
                    shares[row] = shares[last_row[bidder[row]]] = True
                last_row[bidder[row]] = row
    return shares


@lean_inline
def _precedes(row: int, other: int, score: Floats) -> bool:
    """Whether `row` ranks above `other`. Scores within `NOISE` tie, and the earlier row wins."""
    if row < other:
        return bool(score[row] >= score[other] * (1 - NOISE))
    return bool(score[row] * (1 - NOISE) > score[other])


@lean_inline
def _insert(row: int, ranked: Ints, count: int, most: int, score: Floats) -> int:
    """Insert `row` into the `count` rows of `ranked`, best score first, keeping at most `most`.

    Return the new count.
    """
    place = count
    while place and _precedes(row, ranked[place - 1], score):
        ranked[place] = ranked[place - 1]
        place -= 1
    ranked[place] = row
    return min(count + 1, most)


@lean_inline
def _enters(row: int, work: Work, rows: BidRows, rule: Rule, curves: Curves | None) -> bool:
    """Score a row at its `work.bid`, as `rank` does, and tell whether it is eligible."""
    bid, bonus = work.bid[row], rows.bonus[row]
    excess = bid - rows.anchor[row]
    excess = excess if excess > bid * NOISE else 0.0
    if curves is not None:
        excess = height_of_row(excess, curves, row)
    score = rows.weight[row] * excess + bonus
    work.score[row] = score = score if abs(score) > NOISE * abs(bonus) else 0.0
    meets_reserve = bid > 0 and bid >= rows.reserve[row] * (1 - NOISE)
    return bool(meets_reserve and score >= rule.reserve_score * (1 - NOISE))


@lean_inline
def _fill_page(work: Work, owned: int, rivals: int, most: int, advertiser: Ints | None) -> int:
    """Merge the bidder's ranked ads and the ranked rivals into `work.page`. Return its length.

    If `advertiser` is given, only each advertiser's best ad is kept.
    """
    length = mine = theirs = 0
    while length < most and (mine < owned or theirs < rivals):
        if theirs == rivals or (
            mine < owned and _precedes(work.ranked_own[mine], work.rivals[theirs], work.score)
        ):
            row, mine = work.ranked_own[mine], mine + 1
        else:
            row, theirs = work.rivals[theirs], theirs + 1
        is_new = True
        if advertiser is not None:
            for place in range(length):
                is_new &= advertiser[work.page[place]] != advertiser[row]
        work.page[length] = row
        length += is_new
    return length


@lean_inline
def _second_price(
    work: Work, slot: int, length: int, rows: BidRows, rule: Rule, curves: Curves | None
) -> tuple[float, int]:
    """Return the GSP or VCG price per click of the ad in `slot`, and how many rivals set it.

    A rival sets the price if the bid needed to beat it is above the ad's floor.
    """
    row, slots = work.page[slot], len(rule.effects)
    line = line_of(rows, row)
    floor = larger(
        rows.reserve[row] * (1 - TIE), threshold_bid(rule.reserve_score, True, line, curves)
    )
    # `share` is the part of the ad's clicks that is not yet priced. Each rival's threshold is paid
    # on the clicks that the ad would lose by falling below that rival. Under GSP the next ad prices
    # them all.
    paid, share, reach, setters = 0.0, 1.0, 1.0, 0
    for below in range(slot + 1, length if rule.truthful else min(slot + 2, length)):
        rival = work.page[below]
        to_beat = threshold_bid(work.score[rival], row < rival, line, curves) + rows.surcharge[row]
        reach *= rows.continuation[rival]
        kept = 0.0
        if rule.truthful and below < slots and rule.effects[slot] > 0:
            kept = reach * rule.effects[below] / rule.effects[slot]
        paid, share = paid + (share - kept) * larger(floor, to_beat), kept
        setters += to_beat > floor
    return paid + share * floor, setters


@lean_inline
def _try_bids(
    at: int,
    work: Work,
    owned: int,
    rivals: int,
    rows: BidRows,
    rule: Rule,
    curves: Curves | None,
    advertiser: Ints | None,
) -> None:
    """Build the page with the bidder's ads bidding `work.bid`.

    The bidder's totals go in `work.sums[at]`, and the page's hash in `work.marks[at]`.
    """
    eligible = mark = 0
    for row in work.own[:owned]:
        if _enters(row, work, rows, rule, curves):
            eligible = _insert(row, work.ranked_own, eligible, owned, work.score)
    slots, bidder = len(rule.effects), rows.bidder[work.own[0]]
    length = _fill_page(work, eligible, rivals, slots + 1, advertiser)
    reach = rule.crowding[min(length, slots) - 1] if length and len(rule.crowding) else 1.0
    for term in range(_SUMS):
        work.sums[at, term] = 0.0
    for slot in range(length):
        row = work.page[slot]
        mark = mark * 1_000_003 + row + 1
        if rows.bidder[row] == bidder:
            bid = work.bid[row]
            mark = mark * 1_000_003 + (bid == rows.least_bid[row]) + 2 * (bid == rows.most_bid[row])
        if slot < slots and rows.bidder[row] == bidder:
            seen, price = reach * rule.effects[slot], work.bid[row]
            if not rule.first_price:
                price, setters = _second_price(work, slot, length, rows, rule, curves)
                mark = mark * 1_000_003 + setters
            cost = price * (seen * rows.billed[row] + rows.billed_anyway[row])
            work.sums[at, VALUE] += seen * rows.worth[row]
            work.sums[at, COST] += cost
            work.sums[at, STEPS] += min(slots, rivals + owned) - slot
            work.sums[at, _REVENUE] += cost * rows.credit[row]
            work.sums[at, _CLICKS] += seen * rows.clicks[row]
            work.sums[at, _WELFARE] += seen * rows.clicks[row] * rows.value[row]
        reach *= rows.continuation[row]
    # With score curves the cost is not linear in the level, so every level gets its own hash.
    work.marks[at] = mark if curves is None else at


@lean_inline
def _bid_level(level: float, work: Work, owned: int, rows: BidRows) -> None:
    """Set each of the bidder's ads to bid `level × base`, within its least and most bid."""
    for row in work.own[:owned]:
        work.bid[row] = larger(
            smaller(level * rows.base[row], rows.most_bid[row]), rows.least_bid[row]
        )


@lean_inline
def _add_levels(
    work: Work,
    owned: int,
    rivals: int,
    levels: Floats,
    rows: BidRows,
    rule: Rule,
    curves: Curves | None,
    advertiser: Ints | None,
    sums: Floats,
) -> None:
    """Add the bidder's value, cost and steps at every level to `sums`, which is (level × term).

    The levels are bisected from left to right. Those up to `low` have been added, `work.waiting` is
    a stack of higher levels whose pages are built, and `trying` is the level to build next, or −1.
    Once `low` and the top of the stack are adjacent or have the same hash, the levels between them
    are filled in by interpolation.
    """
    low, waiting = -1, 0
    work.waiting[0], trying = len(levels) - 1, len(levels) - 1
    while waiting >= 0:
        if trying >= 0:
            _bid_level(levels[trying], work, owned, rows)
            _try_bids(trying, work, owned, rivals, rows, rule, curves, advertiser)
        high, trying = work.waiting[waiting], -1
        if high - low > 1 and (low < 0 or work.marks[low] != work.marks[high]):
            waiting += 1
            work.waiting[waiting] = trying = 0 if low < 0 else (low + high) // 2
            continue
        slope = 0.0
        if high - low > 1:
            slope = (work.sums[high, COST] - work.sums[low, COST]) / (levels[high] - levels[low])
        for level in range(low + 1, high + 1):
            sums[level, VALUE] += work.sums[high, VALUE]
            sums[level, COST] += work.sums[high, COST] - slope * (levels[high] - levels[level])
            sums[level, STEPS] += work.sums[high, STEPS]
        low, waiting = high, waiting - 1


@lean_kernel
def add_joint_outcomes(
    offsets: Ints,
    joint: Bools,
    bid: Floats,
    levels: Floats,
    rows: BidRows,
    rule: Rule,
    curves: Curves | None,
    advertiser: Ints | None,
    work: Work,
    sums: Floats,
    outcomes: Floats,
) -> None:
    """Add the totals of the bidders that have several ads in an auction, which `joint` marks.

    Value, cost and steps at each level go to `sums`, which is (bidder × level × term). Revenue,
    clicks, welfare and profit at the current bids go to `outcomes`, which has a row for each
    bidder.
    """
    for auction in range(len(offsets) - 1):
        first, end = offsets[auction], offsets[auction + 1]
        # With one ad for each advertiser, the page may reach down to any rival.
        depth = len(rule.effects) + 1 if advertiser is None else end - first
        for leader in range(first, end):
            if not joint[leader]:
                continue
            bidder, owned, rivals = rows.bidder[leader], 0, 0
            for row in range(first, end):
                if joint[row] and rows.bidder[row] == bidder:
                    work.own[owned], owned = row, owned + 1
            # Each bidder is handled once in an auction, at its first row.
            if work.own[0] != leader:
                continue
            for row in range(first, end):
                work.bid[row] = bid[row]
                if rows.bidder[row] != bidder and _enters(row, work, rows, rule, curves):
                    rivals = _insert(row, work.rivals, rivals, depth, work.score)

            as_bid = len(levels)
            _try_bids(as_bid, work, owned, rivals, rows, rule, curves, advertiser)
            outcomes[bidder, PROFIT] += work.sums[as_bid, VALUE] - work.sums[as_bid, COST]
            outcomes[bidder, REVENUE] += work.sums[as_bid, _REVENUE]
            outcomes[bidder, CLICKS] += work.sums[as_bid, _CLICKS]
            outcomes[bidder, WELFARE] += work.sums[as_bid, _WELFARE]
            _add_levels(work, owned, rivals, levels, rows, rule, curves, advertiser, sums[bidder])
