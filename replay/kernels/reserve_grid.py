"""Totals for every pair of a weight set and a per-click reserve, with a vector lane for each set.

Candidates enter in falling order of bid, so that each reserve admits the first few. Where scores
ignore the reserve, the page after each entrant is that of all the reserves between its bid and the
next, and one page is built however many reserves there are. Anchored scores need a page for each
reserve, and share only the sort and the weights. It agrees with `general`.

Only scores are sorted. Each carries its candidate's number in its lowest bits, by which the rest is
looked up. The number of slots is part of the kernel's type, so that the page stays in registers.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.arrays import NOISE, Floats, Ints
from replay.jit import aligned_zeros, lean_inline, lean_kernel
from replay.kernels.simd import (
    TAGS,
    WIDTH,
    Vector,
    by_tag,
    floor,
    gather,
    larger,
    load,
    registers,
    smaller,
    spread,
    store,
    tagged,
    where,
)
from replay.scoring import Billing, Terms
from replay.users import Users

KEYS = frozenset(
    {
        "slots",
        "ranker",
        "pricing",
        "exponent",
        "exponents",
        "quality",
        "reserve_price",
        "reserve_score",
        "increment",
        "rounding",
        "tick",
    }
)
TERMS = frozenset(
    {"auctions", "slots", "bid", "reserve", "reserve_score", "anchored", "billing", "credit"}
)
"""The fields of `Policy` and `Terms` that this kernel honours. Others must be at their defaults.

As `credits` is not among the keys, every credit is 1.
"""
METRICS = ("revenue", "clicks", "impressions", "welfare", "highest_revenue")
"""The totals that it writes, in order."""

LANES = 16
MOST_SLOTS = 8
MOST_CANDIDATES = TAGS

_TINY = 1e-280  # A score of 0 counts as this, so that ties among such scores can be broken.
_WEIGHT, _PER_SCORE, _CTR, _VALUE, _CONTINUATION, _ENTRY = range(0, 6 * WIDTH, WIDTH)
_REVENUE, _CLICKS, _IMPRESSIONS, _WELFARE, _HIGHEST = range(0, 5 * WIDTH, WIDTH)


class _Rows(NamedTuple):
    bid: Floats
    ctr: Floats
    value: Floats
    weights: Floats
    """The weights as (weight set × row)."""


class _Page(NamedTuple):
    """A vector for each slot. A score of 0 is an empty slot, and the last only sets a price."""

    score: Vector
    per_score: Vector
    clicks: Vector
    continuation: Vector
    bid: Vector
    price: Vector
    totals: Vector
    """The whole page's clicks, impressions and welfare."""


def total(
    terms: Terms,
    users: Users,
    weights: Sequence[Floats],
    reserve_scores: Floats,
    reserves: Floats,
    truthful: bool,
    group: Ints,
    groups: int,
) -> Floats:
    """Total each pair as (metric × group × reserve × weight set). `reserves` must be falling."""
    auctions, lanes, widest = terms.auctions, len(weights), terms.auctions.sizes.max(initial=0)
    spare = -lanes % WIDTH
    shape = (groups, (lanes + spare) // WIDTH, len(reserves), len(METRICS), WIDTH)
    sums = aligned_zeros(math.prod(shape)).reshape(shape)
    _total(
        auctions.offsets,
        _Rows(terms.bid, users.ctr, auctions.value, np.array([*weights, *[weights[0]] * spare])),
        users.continuation if users.position_effects is None else None,
        tuple(users.effects(terms.slots).tolist()),
        tuple(users.decay(terms.slots).tolist()) if truthful else None,
        np.append(reserve_scores, np.zeros(spare)) / (1 + NOISE),
        reserves,
        terms.anchored,
        terms.billing.increment,
        terms.billing if terms.billing.scale else None,
        auctions.weight,
        group,
        aligned_zeros(_ENTRY * widest),
        np.empty(widest, np.int64),
        sums,
    )
    # For these metrics the kernel wrote what each reserve gains on the one before.
    gains = slice(METRICS.index("clicks"), METRICS.index("welfare") + 1)
    sums[:, :, :, gains] = sums[:, :, :, gains].cumsum(2)
    return sums.transpose(3, 0, 2, 1, 4).reshape(len(METRICS), groups, len(reserves), -1)[
        ..., :lanes
    ]


@lean_inline
def _by_bid(bid: Floats, first: int, end: int, order: Ints) -> None:
    """Order the candidates by bid, by counting the higher bids.

    That takes more steps than sorting, but none that can be mispredicted.
    """
    for row in range(first, end):
        own, place = bid[np.uint64(row)], 0
        for other in range(first, end):
            theirs = bid[np.uint64(other)]
            place += (theirs > own) | ((theirs == own) & (other < row))
        order[np.uint64(place)] = row


@lean_inline
def _add(totals: Floats, start: int, amount: Vector) -> None:
    store(totals, start, load(totals, start) + amount)


@lean_inline
def _billed(price: Vector, billing: Billing | None) -> Vector:
    if billing is None:
        return price
    return floor(price * billing.scale + billing.shift) * (1 / billing.per_unit)


@lean_inline
def _describe(
    table: Floats, entrant: int, rows: _Rows, continuation: Floats | None, row: int, first_lane: int
) -> None:
    start, weight = (
        entrant * _ENTRY,
        gather(rows.weights, first_lane * len(rows.bid) + row, len(rows.bid)),
    )
    store(table, start + _WEIGHT, weight)
    store(table, start + _PER_SCORE, spread(1.0) / weight)
    store(table, start + _CTR, spread(rows.ctr[row]))
    store(table, start + _VALUE, spread(rows.value[row]))
    if continuation is not None:
        store(table, start + _CONTINUATION, spread(continuation[row]))


@lean_inline
def _read(
    page: _Page,
    table: Floats,
    effects: tuple[float, ...],
    continuation: Floats | None,
    anchor: float,
    count: float,
    sums: Floats,
    start: int,
) -> None:
    """Find who holds each slot, and add what the page has gained since the last reserve."""
    reach, clicks, shown, welfare = spread(count), spread(0.0), spread(0.0), spread(0.0)
    for slot in range(len(effects)):
        score = page.score[slot]
        page.per_score[slot] = by_tag(table, _PER_SCORE, _ENTRY, score)
        page.bid[slot] = score * page.per_score[slot] + anchor
        page.clicks[slot] = where(
            score > 0.0, reach * by_tag(table, _CTR, _ENTRY, score) * effects[slot], 0.0
        )
        clicks, shown = clicks + page.clicks[slot], shown + where(score > 0.0, count, 0.0)
        welfare = welfare + page.clicks[slot] * by_tag(table, _VALUE, _ENTRY, score)
        if continuation is not None:
            page.continuation[slot] = by_tag(table, _CONTINUATION, _ENTRY, score)
            reach = reach * page.continuation[slot]
    _add(sums, start + _CLICKS, clicks - page.totals[0])
    _add(sums, start + _IMPRESSIONS, shown - page.totals[1])
    _add(sums, start + _WELFARE, welfare - page.totals[2])
    page.totals[0], page.totals[1], page.totals[2] = clicks, shown, welfare


@lean_inline
def _price(
    page: _Page,
    slots: int,
    reserve_score: Vector,
    anchor: float,
    increment: float,
    billing: Billing | None,
) -> None:
    """Work out each slot's second price, as if there were no per-click reserve."""
    for slot in range(slots):
        per_score, below = page.per_score[slot], page.score[slot + 1]
        by_rival = where(below > 0.0, below * per_score + (anchor + increment), 0.0)
        page.price[slot] = _billed(larger(reserve_score * per_score + anchor, by_rival), billing)


@lean_inline
def _second_prices(page: _Page, slots: int, reserve: Vector) -> Vector:
    revenue = spread(0.0)
    for slot in range(slots):
        revenue = revenue + page.clicks[slot] * smaller(
            larger(page.price[slot], reserve), page.bid[slot]
        )
    return revenue


@lean_inline
def _truthful_prices(
    page: _Page,
    decay: tuple[float, ...],
    continuation: Floats | None,
    reserve_score: Vector,
    reserve: float,
    anchor: float,
    increment: float,
    billing: Billing | None,
) -> tuple[Vector, Vector]:
    """The revenue of the lowest SNE, and of the highest, where each threshold is a rival higher."""
    slots, lowest, highest = len(decay), spread(0.0), spread(0.0)
    for slot in range(slots):
        per_score = page.per_score[slot]
        low = high = least = larger(reserve_score * per_score + anchor, reserve)
        threshold = larger(least, page.score[slots] * per_score + (anchor + increment))
        for step in range(slots):
            place = slots - 1 - step
            if place >= slot:
                kept = spread(decay[place])
                if continuation is not None and step:
                    kept = kept * page.continuation[place + 1]
                kept = where(page.score[place + 1] > 0.0, kept, 1.0)
                above = larger(least, page.score[place] * per_score + (anchor + increment))
                low, high = kept * (low - threshold) + threshold, kept * (high - above) + above
                threshold = above
        lowest = lowest + page.clicks[slot] * smaller(_billed(low, billing), page.bid[slot])
        highest = highest + page.clicks[slot] * smaller(_billed(high, billing), page.bid[slot])
    return lowest, highest


@lean_kernel
def _total(
    offsets: Ints,
    rows: _Rows,
    continuation: Floats | None,
    effects: tuple[float, ...],
    decay: tuple[float, ...] | None,
    reserve_scores: Floats,
    reserves: Floats,
    anchored: bool,
    increment: float,
    billing: Billing | None,
    auction_weight: Floats,
    group: Ints,
    table: Floats,
    order: Ints,
    sums: Floats,
) -> None:
    slots, vectors = len(effects), sums.shape[1]
    page = _Page(
        registers(), registers(), registers(), registers(), registers(), registers(), registers()
    )
    for auction in range(len(offsets) - 1):
        first, end = offsets[auction], offsets[auction + 1]
        _by_bid(rows.bid, first, end, order)
        for vector in range(vectors):
            for entrant in range(end - first):
                _describe(table, entrant, rows, continuation, order[entrant], vector * WIDTH)
            reserve_score, admitted = load(reserve_scores, vector * WIDTH), 0
            page.totals[0] = page.totals[1] = page.totals[2] = spread(0.0)
            for number, reserve in enumerate(reserves):
                anchor, entered = reserve * anchored, 0 if anchored else admitted
                while (
                    admitted < end - first
                    and 0 < rows.bid[order[admitted]] * (1 + NOISE) >= reserve
                ):
                    admitted += 1
                if not admitted:
                    continue
                if not entered:
                    for slot in range(slots + 1):
                        page.score[slot] = spread(0.0)
                for entrant in range(entered, admitted):
                    row = order[np.uint64(entrant)]
                    bid = rows.bid[np.uint64(row)]
                    score = (
                        load(table, entrant * _ENTRY)
                        * (bid - anchor if bid - anchor > bid * NOISE else 0.0)
                        + _TINY
                    )
                    # Later rows are marked down a little more, which breaks ties.
                    marked = tagged(score * (1 - NOISE * (row - first)), entrant)
                    score = where(score >= reserve_score, marked, 0.0)
                    for slot in range(slots + 1):
                        page.score[slot], score = (
                            larger(page.score[slot], score),
                            smaller(page.score[slot], score),
                        )
                start = ((group[auction] * vectors + vector) * len(reserves) + number) * 5 * WIDTH
                if entered < admitted:
                    _read(
                        page,
                        table,
                        effects,
                        continuation,
                        anchor,
                        auction_weight[auction],
                        sums,
                        start,
                    )
                    if decay is None:
                        _price(page, slots, reserve_score, anchor, increment, billing)
                if decay is None:
                    _add(
                        sums,
                        start + _REVENUE,
                        _second_prices(page, slots, _billed(spread(reserve), billing)),
                    )
                else:
                    lowest, highest = _truthful_prices(
                        page,
                        decay,
                        continuation,
                        reserve_score,
                        reserve,
                        anchor,
                        increment,
                        billing,
                    )
                    _add(sums, start + _REVENUE, lowest)
                    _add(sums, start + _HIGHEST, highest)
