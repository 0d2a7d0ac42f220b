"""Totals for a block of policies in one pass, each policy in a vector lane.

It serves scores in proportion to the bid, and agrees with `general`. No loop over lanes branches or
looks anything up. A candidate's score is sorted into the page by minima and maxima alone. Later the
candidate finds its slot by recognising that score, so its other numbers are the same in every lane.

All working rows lie in one array at fixed distances, and the number of slots is part of the
kernel's type. The compiler can then unroll the loops over slots and see that no two rows overlap.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.arrays import NOISE, Floats, Ints
from replay.jit import aligned_zeros, larger, lean_inline, lean_kernel, smaller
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
        "keep_floors",
        "reserve_prices",
        "credits",
    }
)
TERMS = frozenset(
    {"auctions", "slots", "bid", "reserve", "reserve_score", "anchored", "billing", "credit"}
)
"""The fields of `Policy` and `Terms` that this kernel honours. Others must be at their defaults."""
METRICS = ("revenue", "clicks", "impressions", "welfare", "highest_revenue")
"""The totals that it writes, in order."""

LANES = 128
"""So many lanes keep the working rows in the first-level cache."""
MOST_SLOTS = 12
"""Past this the loops no longer unroll."""

_TINY = 1e-280  # A score of 0 counts as this, so that ties among such scores can be broken.
_FREE = 1e-200  # A price under this was set by such a score, and must not be rounded up.
_STRIDE = 16
_PITCH = LANES + _STRIDE + 8

# The working rows.
_OWN_RESERVE, _KEEPS_FLOOR, _RESERVE_SCORE, _ANCHORED, _WEIGHT = range(5)
_REVENUE, _CLICKS, _IMPRESSIONS, _WELFARE, _HIGHEST = range(5, 10)
_SCORE, _TOP = 10, 11
_ATTENTION = _TOP + MOST_SLOTS + 1
_KEPT = _ATTENTION + MOST_SLOTS
_SCORES = _KEPT + MOST_SLOTS


class Lane(NamedTuple):
    reserve_price: float
    keeps_floor: bool
    reserve_score: float
    anchored: bool
    weight_set: int
    """Its row of the weights. Lanes that share one should lie side by side."""


class _Rows(NamedTuple):
    bid: Floats
    floor: Floats
    credit: Floats
    ctr: Floats
    continuation: Floats
    value: Floats


class _Runs(NamedTuple):
    """Lanes `starts[k]:starts[k + 1]` take row `weight_set[k]` of `weights`."""

    starts: Ints
    weight_set: Ints
    weights: Floats


def total(
    terms: Terms,
    users: Users,
    weights: Floats,
    lanes: Sequence[Lane],
    pricing: str,
    group: Ints,
    sums: Floats,
) -> None:
    """Add to `sums`, which is (group × metric × lane). `terms.reserve` holds the floors."""
    auctions, settings = terms.auctions, np.array(lanes, np.float64).T
    work = aligned_zeros((_SCORES + auctions.sizes.max(initial=0)) * _PITCH)
    work.reshape(-1, _PITCH)[:_WEIGHT, : len(lanes)] = settings[:_WEIGHT]
    starts = np.flatnonzero(np.diff(settings[-1], prepend=-1, append=-1))
    _total(
        auctions.offsets,
        _Rows(
            terms.bid, terms.reserve, terms.credit, users.ctr, users.continuation, auctions.value
        ),
        _Runs(starts, settings[-1, starts[:-1]].astype(np.int64), weights),
        tuple(users.effects(terms.slots).tolist()),
        users.decay(terms.slots) if pricing == "vcg" else None,
        pricing == "first_price",
        bool((users.continuation != 1).any()),
        terms.billing,
        auctions.weight,
        group,
        work,
        np.empty(auctions.sizes.max(initial=0), np.int64),
        sums,
    )


@lean_inline
def _at(row: int, lane: int) -> np.uint64:
    # Unsigned, so that compiled code does not test the index for wrap-around.
    return np.uint64(row * _PITCH + lane)


@lean_inline
def _select(condition: bool, yes: float, no: float) -> float:
    # As arguments both values are loaded first, which leaves nothing to branch around.
    return yes if condition else no


@lean_inline
def _weigh(work: Floats, runs: _Runs, row: int) -> None:
    for run in range(len(runs.weight_set)):
        # Fixed-length stores are far quicker than a short loop; the next run overwrites any excess.
        weight = runs.weights[np.uint64(runs.weight_set[run]), np.uint64(row)]
        start = runs.starts[run]
        while start < runs.starts[run + 1]:
            for step in range(_STRIDE):
                work[_at(_WEIGHT, start + step)] = weight
            start += _STRIDE


@lean_inline
def _reserve(work: Floats, p: int, floor: float) -> float:
    return larger(work[_at(_OWN_RESERVE, p)], work[_at(_KEEPS_FLOOR, p)] * floor)


@lean_inline
def _enter(work: Floats, width: int, slots: int, bid: float, floor: float, entered: int) -> bool:
    """Sort a candidate into every lane's page, and tell whether it reached any."""
    # Each later entrant is marked down a little more, which breaks ties and makes scores unique.
    markdown, reached = 1 - NOISE * entered, 0
    for p in range(width):
        reserve = _reserve(work, p, floor)
        excess = bid - work[_at(_ANCHORED, p)] * reserve
        score = _select(excess > bid * NOISE, excess * work[_at(_WEIGHT, p)], _TINY)
        eligible = (bid * (1 + NOISE) >= reserve) & (
            score * (1 + NOISE) >= work[_at(_RESERVE_SCORE, p)]
        )
        score = _select(eligible, score * markdown, -1.0)
        work[_at(_SCORE, p)] = score
        reached += score > work[_at(_TOP + slots, p)]
        for slot in range(slots + 1):
            holder = work[_at(_TOP + slot, p)]
            work[_at(_TOP + slot, p)] = larger(holder, score)
            score = smaller(holder, score)
    for p in range(width if reached else 0):
        work[_at(_SCORES + entered, p)] = work[_at(_SCORE, p)]
    return reached > 0


@lean_inline
def _place(work: Floats, width: int, slots: int, entrant: int, continuation: float) -> None:
    """Record the entrant's continuation against its slot."""
    for p in range(width):
        score = work[_at(_SCORES + entrant, p)]
        for slot in range(slots):
            is_here = score == work[_at(_TOP + slot, p)]
            work[_at(_KEPT + slot, p)] = _select(is_here, continuation, work[_at(_KEPT + slot, p)])


@lean_inline
def _attend(work: Floats, width: int, effects: tuple[float, ...], decay: Floats | None) -> None:
    """Turn continuations into each slot's attention, and the share that the next slot keeps."""
    for p in range(width):
        reach = 1.0
        for slot in range(len(effects)):
            work[_at(_ATTENTION + slot, p)] = reach * effects[slot]
            reach *= work[_at(_KEPT + slot, p)]
    if decay is not None:
        for slot in range(len(effects)):
            kept = decay[slot]
            for p in range(width):
                work[_at(_KEPT + slot, p)] = kept * work[_at(_KEPT + slot + 1, p)]


@lean_inline
def _billed(price: float, bid: float, billing: Billing) -> float:
    price = _select(price > _FREE, price, 0.0)
    rounded = np.floor(price * billing.scale + billing.shift) * (1 / billing.per_unit)
    return smaller(_select(billing.scale != 0, rounded, price), bid)


@lean_inline
def _charge(
    work: Floats,
    width: int,
    slots: int,
    entrant: int,
    rows: _Rows,
    row: int,
    count: float,
    decay: Floats | None,
    first_price: bool,
    billing: Billing,
) -> None:
    """Add what the entrant brings in, in every lane that shows it."""
    bid, floor, ctr = rows.bid[row], rows.floor[row], count * rows.ctr[row]
    credit, value = rows.credit[row], rows.value[row]
    for p in range(width):
        score, reserve = work[_at(_SCORES + entrant, p)], _reserve(work, p, floor)
        per_score, anchor = 1 / work[_at(_WEIGHT, p)], work[_at(_ANCHORED, p)] * reserve
        least = larger(reserve, anchor + work[_at(_RESERVE_SCORE, p)] * per_score)
        anchor += billing.increment
        attention, price, highest = -1.0, 0.0, 0.0
        if decay is None:
            for slot in range(slots):
                is_here = score == work[_at(_TOP + slot, p)]
                attention = _select(is_here, work[_at(_ATTENTION + slot, p)], attention)
                price = _select(is_here, work[_at(_TOP + slot + 1, p)], price)
            price = _select(price > 0, larger(least, anchor + price * per_score), least)
            price = highest = _select(first_price, bid, _billed(price, bid, billing))
        else:
            low = high = least
            below = work[_at(_TOP + slots, p)]
            threshold_below = larger(least, anchor + below * per_score)
            for from_last in range(slots):
                slot = slots - 1 - from_last
                here, kept = work[_at(_TOP + slot, p)], work[_at(_KEPT + slot, p)]
                threshold = larger(least, anchor + here * per_score)
                low = _select(below > 0, threshold_below + kept * (low - threshold_below), least)
                high = _select(below > 0, threshold + kept * (high - threshold), least)
                attention = _select(score == here, work[_at(_ATTENTION + slot, p)], attention)
                price = _select(score == here, low, price)
                highest = _select(score == here, high, highest)
                below, threshold_below = here, threshold
            price, highest = _billed(price, bid, billing), _billed(highest, bid, billing)
        clicks = larger(attention, 0.0) * ctr
        work[_at(_REVENUE, p)] += clicks * credit * price
        work[_at(_CLICKS, p)] += clicks
        work[_at(_IMPRESSIONS, p)] += _select(attention >= 0, count, 0.0)
        work[_at(_WELFARE, p)] += clicks * value
        if decay is not None:
            work[_at(_HIGHEST, p)] += clicks * credit * highest


@lean_inline
def _fill(work: Floats, width: int, first: int, count: int, value: float) -> None:
    for row in range(first, first + count):
        for p in range(width):
            work[_at(row, p)] = value


@lean_kernel
def _total(
    offsets: Ints,
    rows: _Rows,
    runs: _Runs,
    effects: tuple[float, ...],
    decay: Floats | None,
    first_price: bool,
    cascade: bool,
    billing: Billing,
    auction_weight: Floats,
    group: Ints,
    work: Floats,
    entrants: Ints,
    sums: Floats,
) -> None:
    slots, width = len(effects), min((runs.starts[-1] + 7) // 8 * 8, LANES)
    _fill(work, width, _WEIGHT, 1, 1.0)
    _fill(work, width, _KEPT, slots, 1.0)
    _attend(work, width, effects, decay)
    for auction in range(len(offsets) - 1):
        _fill(work, width, _TOP, slots + 1, 0.0)
        entered = 0
        for row in range(offsets[auction], offsets[auction + 1]):
            if rows.bid[row] > 0:
                _weigh(work, runs, row)
                entrants[entered] = row
                entered += _enter(work, width, slots, rows.bid[row], rows.floor[row], entered)
        if cascade:
            for entrant in range(entered):
                _place(work, width, slots, entrant, rows.continuation[entrants[entrant]])
            _attend(work, width, effects, decay)
        for entrant in range(entered):
            row, count = entrants[entrant], auction_weight[auction]
            _weigh(work, runs, row)
            _charge(work, width, slots, entrant, rows, row, count, decay, first_price, billing)

        if auction == len(offsets) - 2 or group[auction + 1] != group[auction]:
            for metric in range(5):
                for p in range(runs.starts[-1]):
                    sums[group[auction], metric, p] += work[_at(_REVENUE + metric, p)]
            _fill(work, width, _REVENUE, 5, 0.0)
