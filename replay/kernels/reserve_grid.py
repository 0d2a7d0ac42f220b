"""Totals for every pair of a weight set and a reserve price, with a vector lane for each set.

Candidates enter in falling order of bid, put in the reserves' unit, so that each reserve admits the
first few. Where scores ignore the reserve, the page after each entrant is that of all the reserves
between its bid and the next, and one page is built however many reserves there are. Anchored scores
need a page for each reserve, and share only the sort and the weights. It agrees with `general`.

Only scores are sorted. Each carries its candidate's number in its lowest bits, by which the rest is
looked up. The padded number of slots is part of the kernel's type, so the page stays in registers.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.arrays import NOISE, Floats, Ints
from replay.jit import aligned_zeros, lean_kernel, unrolled_inline
from replay.kernels.extras import Extras, metric_count
from replay.kernels.padding import padded_page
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
from replay.outcomes import FIRST_FURTHER, METRICS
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
        "eligible",
        "reserve_price",
        "reserve_score",
        "increment",
        "rounding",
        "tick",
        "bonus_weight",
        "one_per_advertiser",
    }
)
TERMS = frozenset(
    {"auctions", "slots", "bid", "reserve", "reserve_score", "anchored", "billing", "credit"}
    | {"per_click", "reserve_per_click", "one_per_advertiser"}
)
"""The fields of `Policy` and `Terms` that this kernel honours. Others must be at their defaults.

As `credits` is not among the keys, every credit is 1.
"""

LANES = 16
MOST_SLOTS = 8
MOST_CANDIDATES = TAGS

_TINY = 1e-280  # A score of 0 counts as this, so that ties among such scores can be broken.
# Later rows are marked down a little more, which breaks ties. Converting a row's number to a float
# in the kernel can stall it, as that instruction waits for an unrelated register.
_MARKDOWNS = 1 - NOISE * np.arange(MOST_CANDIDATES)

# The vectors of a candidate's entry in the table. Those after the first line are for the extras.
_WEIGHT, _PER_SCORE, _CTR, _VALUE, _CONTINUATION = range(0, 5 * WIDTH, WIDTH)
_BONUS, _EXACT, _PER_RESERVE, _PER_LOOK, _PER_SHOWING = range(5 * WIDTH, 10 * WIDTH, WIDTH)
_BEST, _FURTHER_AMOUNTS = range(10 * WIDTH, 12 * WIDTH, WIDTH)
# Each further metric has a vector for a click, and one for being shown.
_MOST_FURTHER = len(METRICS) - FIRST_FURTHER
_ENTRY = _FURTHER_AMOUNTS + 2 * WIDTH * _MOST_FURTHER

_REVENUE, _CLICKS, _IMPRESSIONS, _WELFARE, _HIGHEST, _FURTHER = range(0, 6 * WIDTH, WIDTH)


class _GridRows(NamedTuple):
    bid: Floats
    most_reserve: Floats
    """The bid in the unit of the reserves."""
    ctr: Floats
    value: Floats
    weights: Floats
    """The weights as (weight set × row)."""
    owner: Ints
    """Each candidate's advertiser if each may show only one ad, and otherwise empty."""


class _Page(NamedTuple):
    """A vector for each slot. A score of 0 is an empty slot, and the last only sets a price.

    Bids and prices are in the own unit of the slot's holder.
    """

    score: Vector
    per_score: Vector
    units: Vector
    """How many units of its bid the slot's holder is billed for."""
    continuation: Vector
    bid: Vector
    price: Vector
    totals: Vector
    """The whole page's clicks, impressions and welfare."""
    further: Vector
    further_before: Vector
    """Its total of each further metric, while it is added up, and at the reserve before."""
    exact: Vector
    """The score without its tie-breaking markdown. This and the later fields serve only extras."""
    bonus: Vector
    per_reserve: Vector
    """The factor that converts a reserve to the holder's own unit."""


def total(
    terms: Terms,
    users: Users,
    extras: Extras | None,
    weights: Sequence[Floats],
    bonus_weights: Floats,
    reserve_scores: Floats,
    reserves: Floats,
    truthful: bool,
    group: Ints,
    groups: int,
) -> Floats:
    """Total each pair as (metric × group × reserve × weight set). `reserves` must be falling."""
    auctions, lanes, widest = terms.auctions, len(weights), terms.auctions.sizes.max(initial=0)
    spare = -lanes % WIDTH
    metrics = metric_count(extras)
    shape = (groups, (lanes + spare) // WIDTH, len(reserves), metrics, WIDTH)
    sums = aligned_zeros(math.prod(shape)).reshape(shape)
    stacked = np.array([*weights, *[weights[0]] * spare])
    effects, decay = (tuple(each.tolist()) for each in padded_page(users, terms.slots))
    _total(
        auctions.offsets,
        _GridRows(
            terms.bid,
            _most_reserve(terms),
            users.ctr,
            auctions.value,
            stacked,
            terms.exclusive_owner,
        ),
        extras,
        users.continuation if users.position_effects is None else None,
        users.page_factors(0 if users.crowding is None else terms.slots),
        effects,
        decay if truthful else None,
        np.append(bonus_weights, np.zeros(spare)),
        np.append(reserve_scores, np.zeros(spare)) / (1 + NOISE),
        reserves,
        terms.anchored,
        terms.billing.increment,
        terms.billing if terms.billing.scale else None,
        auctions.weight,
        group,
        aligned_zeros(_ENTRY * widest),
        np.empty(widest, np.int64),
        np.empty(widest, np.int64),
        sums,
    )
    # For all but the revenues, the kernel wrote what each reserve gains on the one before.
    gains = [at for at in range(metrics) if at * WIDTH not in (_REVENUE, _HIGHEST)]
    sums[:, :, :, gains] = sums[:, :, :, gains].cumsum(2)
    return sums.transpose(3, 0, 2, 1, 4).reshape(metrics, groups, len(reserves), -1)[..., :lanes]


def _most_reserve(terms: Terms) -> Floats:
    if (rate := terms.reserve_per_click) is None:
        return terms.bid
    # A reserve per conversion is 0 per click for an ad that never converts, so it always passes.
    return np.divide(terms.bid, rate, np.where(terms.bid > 0, np.inf, 0.0), where=rate > 0)


@unrolled_inline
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


@unrolled_inline
def _find_siblings(owner: Ints, order: Ints, entrants: int, sibling: Ints) -> None:
    """For each entrant, find the last before it that has the same owner, or else itself."""
    for entrant in range(entrants):
        own, last = owner[np.uint64(order[entrant])], entrant
        for other in range(entrant):
            last = other if owner[np.uint64(order[np.uint64(other)])] == own else last
        sibling[entrant] = last


@unrolled_inline
def _insert(page: _Page, slots: int, score: Vector) -> None:
    for slot in range(slots + 1):
        page.score[slot], score = larger(page.score[slot], score), smaller(page.score[slot], score)


@unrolled_inline
def _insert_best(
    page: _Page, slots: int, score: Vector, table: Floats, entrant: int, sibling: int
) -> None:
    """Put the owner's best score on the page, from which its earlier best drops out."""
    store(table, entrant * _ENTRY + _BEST, spread(0.0))
    earlier = load(table, sibling * _ENTRY + _BEST)
    store(table, entrant * _ENTRY + _BEST, larger(earlier, score))
    for slot in range(slots + 1):
        score = where(score > earlier, score, 0.0)
        page.score[slot], score = larger(page.score[slot], score), smaller(page.score[slot], score)


@unrolled_inline
def _is_past_page(effects: tuple[float, ...], slot: int) -> bool:
    return slot > 0 and effects[slot] < 0


@unrolled_inline
def _add(totals: Floats, start: int, amount: Vector) -> None:
    store(totals, start, load(totals, start) + amount)


@unrolled_inline
def _billed(price: Vector, billing: Billing | None) -> Vector:
    if billing is None:
        return price
    return floor(price * billing.scale + billing.shift) * (1 / billing.per_unit)


@unrolled_inline
def _describe(
    table: Floats,
    entrant: int,
    rows: _GridRows,
    continuation: Floats | None,
    row: int,
    first_lane: int,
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


@unrolled_inline
def _describe_extras(
    table: Floats, entrant: int, extras: Extras, row: int, bonus_weight: Vector
) -> None:
    start, to_own_unit = entrant * _ENTRY, extras.to_own_unit[row]
    store(table, start + _BONUS, bonus_weight * extras.bonus[row])
    if extras.has_units:
        store(table, start + _PER_SCORE, load(table, start + _PER_SCORE) * to_own_unit)
        store(table, start + _PER_RESERVE, spread(extras.reserve_per_click[row] * to_own_unit))
        store(table, start + _PER_LOOK, spread(extras.per_look[row]))
        store(table, start + _PER_SHOWING, spread(extras.per_showing[row]))
    for metric in range(extras.further.shape[0]):
        at = start + _FURTHER_AMOUNTS + 2 * WIDTH * metric
        store(table, at, spread(extras.further[metric, 0, row]))
        if extras.any_per_showing:
            store(table, at + WIDTH, spread(extras.further[metric, 1, row]))


@unrolled_inline
def _add_bonus(table: Floats, entrant: int, score: Vector) -> Vector:
    """Add the entrant's bonus to its `score`, and keep the sum in the table too."""
    bonus = load(table, entrant * _ENTRY + _BONUS)
    score = score + bonus
    # A negative bonus may cancel the rest, all but for noise of either sign.
    score = where(score > bonus * -NOISE, score, where(score >= bonus * NOISE, _TINY, -1.0))
    store(table, entrant * _ENTRY + _EXACT, score)
    return score


@unrolled_inline
def _excess_for(page: _Page, extras: Extras | None, slot: int, score: Vector) -> Vector:
    """How far above its anchor the holder of `slot` must bid to earn `score`."""
    return (score if extras is None else score - page.bonus[slot]) * page.per_score[slot]


@unrolled_inline
def _score_in(page: _Page, extras: Extras | None, slot: int) -> Vector:
    return page.score[slot] if extras is None else page.exact[slot]


@unrolled_inline
def _reserve_in(page: _Page, extras: Extras | None, slot: int, reserve: float) -> Vector:
    return spread(reserve) if extras is None else page.per_reserve[slot] * reserve


@unrolled_inline
def _read_bonuses(page: _Page, table: Floats, extras: Extras, slots: int) -> None:
    """Look up each slot's bonus, and its score without the tie-breaking markdown.

    A price comes from a score less a bonus, and the markdown may be a large share of what is left.
    """
    for slot in range(slots + 1):
        score = page.score[slot]
        page.exact[slot], page.bonus[slot] = score, spread(0.0)
        if extras.has_bonus:
            page.exact[slot] = where(score > 0.0, by_tag(table, _EXACT, _ENTRY, score), 0.0)
            if slot < slots:
                page.bonus[slot] = by_tag(table, _BONUS, _ENTRY, score)


@unrolled_inline
def _read_units(
    page: _Page, table: Floats, extras: Extras, slot: int, looks: Vector, count: float
) -> None:
    score, page.per_reserve[slot] = page.score[slot], spread(1.0)
    if extras.has_units:
        page.per_reserve[slot] = by_tag(table, _PER_RESERVE, _ENTRY, score)
        for_looks = by_tag(table, _PER_LOOK, _ENTRY, score) * looks
        for_showing = by_tag(table, _PER_SHOWING, _ENTRY, score) * count
        page.units[slot] = where(score > 0.0, for_looks + for_showing, 0.0)


@unrolled_inline
def _read(
    page: _Page,
    table: Floats,
    extras: Extras | None,
    effects: tuple[float, ...],
    continuation: Floats | None,
    crowding: Floats,
    anchor: float,
    count: float,
    sums: Floats,
    start: int,
) -> None:
    """Find who holds each slot, and add what the page has gained since the last reserve."""
    reach, clicks, shown, welfare = spread(count), spread(0.0), spread(0.0), spread(0.0)
    if len(crowding):
        for slot in range(len(effects)):
            if slot < len(crowding):
                reach = where(page.score[slot] > 0.0, count * crowding[slot], reach)
    if extras is not None:
        _read_bonuses(page, table, extras, len(effects))
    for slot in range(len(effects)):
        if _is_past_page(effects, slot):
            break
        score = page.score[slot]
        page.per_score[slot] = by_tag(table, _PER_SCORE, _ENTRY, score)
        page.units[slot] = clicked = where(
            score > 0.0, reach * by_tag(table, _CTR, _ENTRY, score) * effects[slot], 0.0
        )
        clicks, shown = clicks + clicked, shown + where(score > 0.0, count, 0.0)
        welfare = welfare + clicked * by_tag(table, _VALUE, _ENTRY, score)
        if extras is not None:
            _read_units(page, table, extras, slot, reach * effects[slot], count)
            _read_further(page, table, extras, score, clicked, count)
        excess = _excess_for(page, extras, slot, _score_in(page, extras, slot))
        page.bid[slot] = excess + _reserve_in(page, extras, slot, anchor)
        if continuation is not None:
            page.continuation[slot] = by_tag(table, _CONTINUATION, _ENTRY, score)
            reach = reach * page.continuation[slot]
    _add(sums, start + _CLICKS, clicks - page.totals[0])
    _add(sums, start + _IMPRESSIONS, shown - page.totals[1])
    _add(sums, start + _WELFARE, welfare - page.totals[2])
    page.totals[0], page.totals[1], page.totals[2] = clicks, shown, welfare
    if extras is not None:
        for metric in range(_MOST_FURTHER):
            if metric < len(extras.further):
                gain = page.further[metric] - page.further_before[metric]
                _add(sums, start + _FURTHER + metric * WIDTH, gain)
            page.further_before[metric], page.further[metric] = page.further[metric], spread(0.0)


@unrolled_inline
def _read_further(
    page: _Page, table: Floats, extras: Extras, score: Vector, clicked: Vector, count: float
) -> None:
    """Add what a slot's holder brings of each further metric. The loop unrolls."""
    for metric in range(_MOST_FURTHER):
        if metric < len(extras.further):
            at = _FURTHER_AMOUNTS + 2 * WIDTH * metric
            page.further[metric] = page.further[metric] + clicked * by_tag(table, at, _ENTRY, score)
            if extras.any_per_showing:
                per_showing = by_tag(table, at + WIDTH, _ENTRY, score)
                shown = where(score > 0.0, per_showing * count, 0.0)
                page.further[metric] = page.further[metric] + shown


@unrolled_inline
def _price(
    page: _Page,
    extras: Extras | None,
    effects: tuple[float, ...],
    reserve_score: Vector,
    anchor: float,
    increment: float,
    billing: Billing | None,
) -> None:
    """Work out each slot's second price, as if there were no reserve price."""
    for slot in range(len(effects)):
        if _is_past_page(effects, slot):
            break
        below, base = _score_in(page, extras, slot + 1), _reserve_in(page, extras, slot, anchor)
        by_rival = where(
            below > 0.0, _excess_for(page, extras, slot, below) + (base + increment), 0.0
        )
        least = _excess_for(page, extras, slot, reserve_score) + base
        page.price[slot] = _billed(larger(least, by_rival), billing)


@unrolled_inline
def _second_prices(
    page: _Page,
    extras: Extras | None,
    effects: tuple[float, ...],
    reserve: float,
    billing: Billing | None,
) -> Vector:
    revenue = spread(0.0)
    for slot in range(len(effects)):
        if _is_past_page(effects, slot):
            break
        price = larger(page.price[slot], _billed(_reserve_in(page, extras, slot, reserve), billing))
        revenue = revenue + page.units[slot] * smaller(price, page.bid[slot])
    return revenue


@unrolled_inline
def _truthful_prices(
    page: _Page,
    extras: Extras | None,
    effects: tuple[float, ...],
    decay: tuple[float, ...],
    continuation: Floats | None,
    reserve_score: Vector,
    reserve: float,
    anchor: float,
    increment: float,
    billing: Billing | None,
) -> tuple[Vector, Vector]:
    """Return the page's revenue in the lowest and in the highest symmetric Nash equilibrium.

    In the highest, each threshold is set by the score one place further up the page.
    """
    slots, lowest, highest = len(decay), spread(0.0), spread(0.0)
    for slot in range(slots):
        if _is_past_page(effects, slot):
            break
        base = _reserve_in(page, extras, slot, anchor)
        low = high = least = larger(
            _excess_for(page, extras, slot, reserve_score) + base,
            _reserve_in(page, extras, slot, reserve),
        )
        score = _score_in(page, extras, slots)
        threshold = larger(least, _excess_for(page, extras, slot, score) + (base + increment))
        for step in range(slots):
            place = slots - 1 - step
            if place >= slot:
                kept = spread(decay[place])
                if continuation is not None and decay[place]:
                    kept = kept * page.continuation[place + 1]
                kept = where(page.score[place + 1] > 0.0, kept, 1.0)
                score = _score_in(page, extras, place)
                above = larger(least, _excess_for(page, extras, slot, score) + (base + increment))
                low, high = kept * (low - threshold) + threshold, kept * (high - above) + above
                threshold = above
        lowest = lowest + page.units[slot] * smaller(_billed(low, billing), page.bid[slot])
        highest = highest + page.units[slot] * smaller(_billed(high, billing), page.bid[slot])
    return lowest, highest


@lean_kernel
def _total(
    offsets: Ints,
    rows: _GridRows,
    extras: Extras | None,
    continuation: Floats | None,
    crowding: Floats,
    effects: tuple[float, ...],
    decay: tuple[float, ...] | None,
    bonus_weights: Floats,
    reserve_scores: Floats,
    reserves: Floats,
    anchored: bool,
    increment: float,
    billing: Billing | None,
    auction_weight: Floats,
    group: Ints,
    table: Floats,
    order: Ints,
    sibling: Ints,
    sums: Floats,
) -> None:
    slots, vectors = len(effects), sums.shape[1]
    per_page = sums.shape[3] * WIDTH
    page = _Page(
        registers(),
        registers(),
        registers(),
        registers(),
        registers(),
        registers(),
        registers(),
        registers(),
        registers(),
        registers(),
        registers(),
        registers(),
    )
    for auction in range(len(offsets) - 1):
        first, end = offsets[auction], offsets[auction + 1]
        _by_bid(rows.most_reserve, first, end, order)
        if len(rows.owner):
            _find_siblings(rows.owner, order, end - first, sibling)
        for vector in range(vectors):
            for entrant in range(end - first):
                row = order[entrant]
                _describe(table, entrant, rows, continuation, row, vector * WIDTH)
                if extras is not None:
                    bonus_weight = load(bonus_weights, vector * WIDTH)
                    _describe_extras(table, entrant, extras, row, bonus_weight)
            reserve_score, admitted = load(reserve_scores, vector * WIDTH), 0
            page.totals[0] = page.totals[1] = page.totals[2] = spread(0.0)
            if extras is not None:
                for metric in range(_MOST_FURTHER):
                    page.further[metric] = page.further_before[metric] = spread(0.0)
            for number, reserve in enumerate(reserves):
                anchor, entered = reserve * anchored, 0 if anchored else admitted
                while (
                    admitted < end - first
                    and 0 < rows.most_reserve[order[admitted]] * (1 + NOISE) >= reserve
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
                    rate = 1.0 if extras is None else extras.reserve_per_click[np.uint64(row)]
                    excess = bid - anchor * rate if bid - anchor * rate > bid * NOISE else 0.0
                    score = load(table, entrant * _ENTRY) * excess + _TINY
                    if extras is not None and extras.has_bonus:
                        score = _add_bonus(table, entrant, score)
                    marked = tagged(score * _MARKDOWNS[np.uint64(row - first)], entrant, TAGS)
                    score = where(score >= reserve_score, marked, 0.0)
                    if len(rows.owner):
                        _insert_best(
                            page, slots, score, table, entrant, sibling[np.uint64(entrant)]
                        )
                    else:
                        _insert(page, slots, score)
                start = ((group[auction] * vectors + vector) * len(reserves) + number) * per_page
                if entered < admitted:
                    count = auction_weight[auction]
                    _read(
                        page,
                        table,
                        extras,
                        effects,
                        continuation,
                        crowding,
                        anchor,
                        count,
                        sums,
                        start,
                    )
                    if decay is None:
                        _price(page, extras, effects, reserve_score, anchor, increment, billing)
                if decay is None:
                    revenue = _second_prices(page, extras, effects, reserve, billing)
                    _add(sums, start + _REVENUE, revenue)
                else:
                    lowest, highest = _truthful_prices(
                        page,
                        extras,
                        effects,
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
