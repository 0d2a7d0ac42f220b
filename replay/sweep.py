"""Totals for every pair of a weighing and a per-click reserve, where scores ignore the reserve.

A reserve then only removes the lowest bids. So candidates enter in falling order of bid, and after
each the page is that of all the reserves between its bid and the next. One page is built for each
weighing, in a vector lane, however many reserves there are. It agrees with `ladder`.

All working rows lie in one array at fixed distances, and the number of slots is part of the
kernel's type, so that the compiler unrolls the loops over slots and vectorises those over lanes.
"""

from typing import NamedTuple

import numpy as np

from replay._compile import aligned_zeros, fused, larger, lean_inline, lean_kernel, smaller
from replay.arrays import NOISE, Floats, Ints
from replay.terms import Billing, Terms
from replay.users import Users

LANES = 16
MOST_SLOTS = 8
MOST_CANDIDATES = 64

_DEPTH = MOST_SLOTS + 1
# The working rows: the page, what follows from it, and single rows.
_SCORE, _PER_SCORE, _CTR, _VALUE, _ON, _CLICKED, _PRICE, _BID, _KEPT = range(0, 9 * _DEPTH, _DEPTH)
_ENTRANT, _RESERVE_SCORE, _SO_FAR, _GAINED, _ROWS = (9 * _DEPTH + step for step in (0, 1, 2, 5, 8))
_REVENUE, _CLICKS, _IMPRESSIONS, _WELFARE, _HIGHEST = range(5)


class _Rows(NamedTuple):
    bid: Floats
    ctr: Floats
    value: Floats
    weights: Floats
    """(weighing × row)."""


def total(
    terms: Terms,
    users: Users,
    weights: Floats,
    reserve_scores: Floats,
    reserves: Floats,
    truthful: bool,
    group: Ints,
    groups: int,
) -> Floats:
    """(group × reserve × metric × lane), for falling `reserves`, and lanes of `weights` and
    `reserve_scores`.
    """
    auctions, lanes = terms.auctions, len(weights)
    work = aligned_zeros(_ROWS * LANES)
    work.reshape(-1, LANES)[_ENTRANT] = 1.0
    work.reshape(-1, LANES)[_RESERVE_SCORE] = np.inf  # Nobody enters a spare lane.
    work.reshape(-1, LANES)[_RESERVE_SCORE, :lanes] = reserve_scores
    sums = aligned_zeros(groups * len(reserves) * 5 * LANES).reshape(
        groups, len(reserves), 5, LANES
    )
    _total(
        auctions.offsets,
        _Rows(terms.bid, users.ctr, auctions.value, weights),
        users.continuation if users.position_effects is None else None,
        tuple(users.effects(terms.slots).tolist()),
        tuple(users.decay(terms.slots).tolist()) if truthful else None,
        reserves,
        terms.billing.increment,
        terms.billing if terms.billing.scale else None,
        auctions.weight,
        group,
        work,
        np.empty(auctions.sizes.max(initial=0), np.int64),
        sums.reshape(groups, -1),
    )
    # For these, each reserve holds only what its page has over that of the reserve before.
    sums[:, :, _CLICKS:_HIGHEST] = sums[:, :, _CLICKS:_HIGHEST].cumsum(1)
    return sums[..., :lanes]


@lean_inline
def _at(row: int, lane: int) -> np.uint64:
    # Unsigned, so that compiled code does not test the index for wrap-around.
    return np.uint64(row * LANES + lane)


@lean_inline
def _select(condition: bool, yes: float, no: float) -> float:
    # As arguments both values are loaded first, which leaves nothing to branch around.
    return yes if condition else no


@lean_inline
def _by_bid(bid: Floats, first: int, end: int, order: Ints) -> None:
    """Counting the higher bids takes more steps than sorting, but none that can be mispredicted."""
    for row in range(first, end):
        own, place = bid[np.uint64(row)], 0
        for other in range(first, end):
            theirs = bid[np.uint64(other)]
            place += (theirs > own) | ((theirs == own) & (other < row))
        order[np.uint64(place)] = row


@lean_inline
def _swap(work: Floats, row: int, p: int, wins: bool, carried: float) -> float:
    holder = work[_at(row, p)]
    work[_at(row, p)] = _select(wins, carried, holder)
    return _select(wins, holder, carried)


@lean_inline
def _enter(
    work: Floats, slots: int, rows: _Rows, continuation: Floats | None, row: int, markdown: float
) -> bool:
    """Sort a candidate into every lane's page, and tell whether it reached any."""
    bid, reached = rows.bid[row], 0
    for p in range(len(rows.weights)):
        work[_at(_ENTRANT, p)] = rows.weights[np.uint64(p), np.uint64(row)]
    for p in range(LANES):
        score = work[_at(_ENTRANT, p)] * bid * (1 + NOISE)
        reached += (score > work[_at(_SCORE + slots, p)]) & (score >= work[_at(_RESERVE_SCORE, p)])
    if not reached:
        return False
    its_ctr, its_value = rows.ctr[row], rows.value[row]
    its_on = 1.0 if continuation is None else continuation[row]
    for p in range(LANES):
        weight = work[_at(_ENTRANT, p)]
        score = _select(
            weight * bid * (1 + NOISE) >= work[_at(_RESERVE_SCORE, p)], weight * bid * markdown, 0.0
        )
        per_score, ctr, value, on = 1 / weight, its_ctr, its_value, its_on
        for slot in range(slots):
            holder = work[_at(_SCORE + slot, p)]
            wins = score > holder
            work[_at(_SCORE + slot, p)], score = larger(holder, score), smaller(holder, score)
            per_score = _swap(work, _PER_SCORE + slot, p, wins, per_score)
            ctr = _swap(work, _CTR + slot, p, wins, ctr)
            value = _swap(work, _VALUE + slot, p, wins, value)
            if continuation is not None:
                on = _swap(work, _ON + slot, p, wins, on)
        work[_at(_SCORE + slots, p)] = larger(work[_at(_SCORE + slots, p)], score)
    return True


@lean_inline
def _billed(price: float, billing: Billing | None) -> float:
    if billing is None:
        return price
    return float(np.floor(price * billing.scale + billing.shift) * (1 / billing.per_unit))


@lean_inline
def _read_page(
    work: Floats,
    totals: Floats,
    reserve: int,
    count: float,
    effects: tuple[float, ...],
    decay: tuple[float, ...] | None,
    continuation: Floats | None,
    increment: float,
    billing: Billing | None,
) -> None:
    """Work out each slot's clicks and price before any reserve, and add the page's gains."""
    slots = len(effects)
    for p in range(LANES):
        reach, page_clicks, shown, welfare = count, 0.0, 0.0, 0.0
        for slot in range(slots):
            score, below, per_score = (
                work[_at(_SCORE + slot, p)],
                work[_at(_SCORE + slot + 1, p)],
                work[_at(_PER_SCORE + slot, p)],
            )
            clicks = _select(score > 0, reach * effects[slot] * work[_at(_CTR + slot, p)], 0.0)
            page_clicks, shown = page_clicks + clicks, shown + _select(score > 0, count, 0.0)
            welfare += clicks * work[_at(_VALUE + slot, p)]
            work[_at(_CLICKED + slot, p)], work[_at(_BID + slot, p)] = clicks, score * per_score
            least = work[_at(_RESERVE_SCORE, p)] * per_score
            if decay is None:
                work[_at(_PRICE + slot, p)] = _billed(
                    larger(least, _select(below > 0, below * per_score + increment, 0.0)), billing
                )
            else:
                on = 1.0 if continuation is None else work[_at(_ON + slot + 1, p)]
                work[_at(_PRICE + slot, p)], work[_at(_KEPT + slot, p)] = (
                    least,
                    _select(below > 0, decay[slot] * on, 1.0),
                )
            if continuation is not None:
                reach *= work[_at(_ON + slot, p)]
        work[_at(_GAINED, p)] = page_clicks - work[_at(_SO_FAR, p)]
        work[_at(_GAINED + 1, p)] = shown - work[_at(_SO_FAR + 1, p)]
        work[_at(_GAINED + 2, p)] = welfare - work[_at(_SO_FAR + 2, p)]
        work[_at(_SO_FAR, p)], work[_at(_SO_FAR + 1, p)], work[_at(_SO_FAR + 2, p)] = (
            page_clicks,
            shown,
            welfare,
        )
    for p in range(3 * LANES):
        totals[_at(5 * reserve + _CLICKS, p)] += work[_at(_GAINED, p)]


@lean_inline
def _charge(work: Floats, totals: Floats, slots: int, reserve: int, least: float) -> None:
    for p in range(LANES):
        revenue = 0.0
        for slot in range(slots):
            revenue += work[_at(_CLICKED + slot, p)] * smaller(
                larger(least, work[_at(_PRICE + slot, p)]), work[_at(_BID + slot, p)]
            )
        totals[_at(5 * reserve + _REVENUE, p)] += revenue


@lean_inline
def _charge_truthfully(
    work: Floats,
    totals: Floats,
    slots: int,
    reserve: int,
    reserve_price: float,
    increment: float,
    billing: Billing | None,
) -> None:
    """Each ad climbs from the bottom of the page.

    In the highest SNE, each rung is one rival higher.
    """
    for p in range(LANES):
        lowest = highest = 0.0
        for slot in range(slots):
            per_score = work[_at(_PER_SCORE + slot, p)]
            low = high = least = larger(reserve_price, work[_at(_PRICE + slot, p)])
            rung = _select(
                work[_at(_SCORE + slots, p)] > 0,
                larger(least, work[_at(_SCORE + slots, p)] * per_score + increment),
                least,
            )
            for step in range(slots):
                place = slots - 1 - step
                if place >= slot:
                    score, kept = work[_at(_SCORE + place, p)], work[_at(_KEPT + place, p)]
                    above = larger(least, fused(score, per_score, increment))
                    low, high = fused(kept, low - rung, rung), fused(kept, high - above, above)
                    rung = above
            clicks, bid = work[_at(_CLICKED + slot, p)], work[_at(_BID + slot, p)]
            lowest += clicks * smaller(_billed(low, billing), bid)
            highest += clicks * smaller(_billed(high, billing), bid)
        totals[_at(5 * reserve + _REVENUE, p)] += lowest
        totals[_at(5 * reserve + _HIGHEST, p)] += highest


@lean_kernel
def _total(
    offsets: Ints,
    rows: _Rows,
    continuation: Floats | None,
    effects: tuple[float, ...],
    decay: tuple[float, ...] | None,
    reserves: Floats,
    increment: float,
    billing: Billing | None,
    auction_weight: Floats,
    group: Ints,
    work: Floats,
    order: Ints,
    sums: Floats,
) -> None:
    slots = len(effects)
    for auction in range(len(offsets) - 1):
        first, end, totals = offsets[auction], offsets[auction + 1], sums[group[auction]]
        for p in range((slots + 1) * LANES):
            work[_at(_SCORE, p)] = 0.0
        for p in range(3 * LANES):
            work[_at(_SO_FAR, p)] = 0.0
        _by_bid(rows.bid, first, end, order)
        entered, is_new, is_empty = 0, False, True
        for reserve in range(len(reserves)):
            while (
                entered < end - first
                and 0 < rows.bid[order[entered]] * (1 + NOISE) >= reserves[reserve]
            ):
                # Later rows are marked down a little more, which breaks ties.
                row = order[entered]
                is_new |= _enter(work, slots, rows, continuation, row, 1 - NOISE * (row - first))
                entered += 1
            if is_new:
                _read_page(
                    work,
                    totals,
                    reserve,
                    auction_weight[auction],
                    effects,
                    decay,
                    continuation,
                    increment,
                    billing,
                )
                is_new = is_empty = False
            if is_empty:
                continue
            if decay is None:
                _charge(work, totals, slots, reserve, _billed(reserves[reserve], billing))
            else:
                _charge_truthfully(
                    work, totals, slots, reserve, reserves[reserve], increment, billing
                )
