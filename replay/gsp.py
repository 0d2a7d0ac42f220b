"""The generalised second-price auction at fixed bids, for a block of policies at once.

Each policy is a lane. The best `slots + 1` scores of an auction are the rows of a (slot × lane)
array, and a candidate is inserted with selects rather than branches, so the loops over lanes
compile to vector instructions.
"""

import math
import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from replay._compile import inline, kernel
from replay.arrays import Floats, Ints, Rows
from replay.auctions import Auctions, Users
from replay.policy import Policy
from replay.rankers import RANKERS

Number = TypeVar("Number", float, np.uint64)

NOISE = 1e-12
"""Numbers this close, relatively, are equal: 0.1 × 3 ties with 0.3, and meets a reserve of 0.3."""

_EMPTY = -1.0
_INELIGIBLE = -2.0
_LOGGED_FLOOR = -1.0
_STRIDE = 16
_LANES = 256  # The (slot × lane) arrays stay in the first-level cache.
_BATCH_ROWS = 16_384  # The batch's weights stay in the second-level cache.


@dataclass(frozen=True)
class Totals:
    """Expected totals over some auctions, with an entry for each policy."""

    revenue: Floats
    clicks: Floats
    impressions: Floats
    welfare: Floats

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            *(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True))
        )


@dataclass(frozen=True)
class Allocation:
    """What one policy gives each candidate."""

    position: Ints
    """1 is the top, and 0 is not shown."""
    price: Floats
    """Per click; 0 where not shown."""
    score: Floats
    """NaN where the candidate is not eligible."""
    next_score: Floats
    """For a shown ad, the next eligible candidate's score, or 0 if there is none."""
    weight: Floats
    reserve: Floats


class _Lanes(NamedTuple):
    """A block of policies as arrays. Lanes `runs[k]:runs[k + 1]` share row `k` of the weights."""

    runs: Ints
    run: Rows
    reserve_price: Floats
    reserve_score: Floats
    anchored: Floats


class _Page(NamedTuple):
    """Working space.

    Row `s` of `top` and `holder` is slot `s`; row 0 is a ceiling nobody passes.
    """

    top: Floats
    holder: Rows
    score: Floats
    weight: Floats


def replay(
    auctions: Auctions,
    users: Users,
    values: Floats,
    policies: Sequence[Policy],
    *,
    threads: int | None = None,
) -> Totals:
    """Total revenue, clicks, impressions and welfare of each policy, with bids as logged.

    `values` holds each candidate's value per click. The result does not depend on `threads`.
    """
    users.check(auctions, max((policy.slots for policy in policies), default=0))
    if len(values) != len(auctions.bid):
        raise ValueError("values needs one entry for each candidate")
    blocks = [(block, *_lay_out([policies[i] for i in block])) for block in _blocks(policies)]

    def replay_batch(span: slice, batch: Auctions) -> Floats:
        sums = np.empty((4, len(policies)))
        readers = users[span]
        for block, lanes, weighers in blocks:
            slots = weighers[0].slots
            sums[:, block] = _total(
                batch.offsets,
                batch.bid,
                batch.floor,
                _weigh(batch, weighers),
                lanes,
                _blank_page(slots, len(block)),
                batch.weight,
                readers.ctr,
                readers.continuation,
                values[span],
                readers.position_effects[:slots],
            )
        return sums

    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        parts = pool.map(lambda batch: replay_batch(*batch), auctions.split(_BATCH_ROWS))
        return Totals(*sum(parts, np.zeros((4, len(policies)))))


def allocate(auctions: Auctions, policy: Policy) -> Allocation:
    """Rank and price every auction under one policy."""
    lanes, weighers = _lay_out([policy])
    weights = _weigh(auctions, weighers)
    position, price, score, next_score = _allocate(
        auctions.offsets,
        auctions.bid,
        auctions.floor,
        weights,
        lanes,
        _blank_page(policy.slots, 1),
    )
    own = policy.reserve_price
    reserve = auctions.floor if own is None else np.full(len(position), own)
    return Allocation(position, price, score, next_score, weights[0], reserve)


def _weighing(policy: Policy) -> tuple[int, float]:
    """Equal for policies that give every candidate the same weight."""
    return id(RANKERS[policy.ranker].weights), policy.exponent


def _blocks(policies: Sequence[Policy]) -> list[list[int]]:
    """Indices of policies with equal slots, those that share weights side by side."""
    order = sorted(range(len(policies)), key=lambda i: _weighing(policies[i]))
    blocks = []
    for slots in {policy.slots for policy in policies}:
        alike = [i for i in order if policies[i].slots == slots]
        blocks += [alike[start : start + _LANES] for start in range(0, len(alike), _LANES)]
    return blocks


def _lay_out(block: Sequence[Policy]) -> tuple[_Lanes, list[Policy]]:
    """The block's lanes, and the first policy of each run of lanes."""
    firsts = [
        i for i in range(len(block)) if not i or _weighing(block[i]) != _weighing(block[i - 1])
    ]
    runs = np.array([*firsts, len(block)])
    lanes = _Lanes(
        runs,
        np.repeat(np.arange(len(firsts), dtype=np.uint64), np.diff(runs)),
        np.array(
            [_LOGGED_FLOOR if p.reserve_price is None else p.reserve_price for p in block], float
        ),
        np.array([p.reserve_score for p in block], float),
        np.array([RANKERS[p.ranker].anchored for p in block], float),
    )
    return lanes, [block[i] for i in firsts]


def _blank_page(slots: int, width: int) -> _Page:
    top, holder = _aligned_zeros(2, slots + 2, width)
    top[0] = np.inf
    return _Page(
        top, holder.view(np.uint64), _aligned_zeros(width), _aligned_zeros(width + _STRIDE)
    )


def _aligned_zeros(*shape: int) -> Floats:
    """Zeros that start on a cache line, so that no vector load straddles two."""
    size = math.prod(shape)
    spare = np.zeros(size + 8)
    start = -spare.ctypes.data % 64 // 8
    return spare[start : start + size].reshape(shape)


def _weigh(auctions: Auctions, policies: Sequence[Policy]) -> Floats:
    with np.errstate(over="ignore"):
        weights = np.array([RANKERS[p.ranker].weights(auctions, p.exponent) for p in policies])
    if weights.size and not 0 < weights.min() <= weights.max() < np.inf:
        raise ValueError("ranking weights must be positive and finite")
    return weights


@inline
def _select(condition: bool, yes: Number, no: Number) -> Number:
    # As arguments both values are loaded first, which leaves nothing to branch around.
    return yes if condition else no


@inline
def _fill(lanes: Floats, value: float) -> None:
    for p in range(len(lanes)):
        lanes[p] = value


@inline
def _reserve(own: float, floor: float) -> float:
    return _select(own == _LOGGED_FLOOR, floor, own)


@inline
def _price(next_score: float, weight: float, floor: float, lanes: _Lanes, p: int) -> float:
    """The least bid that keeps the slot."""
    reserve = _reserve(lanes.reserve_price[p], floor)
    to_beat = max(next_score, lanes.reserve_score[p])
    return max(reserve, float(lanes.anchored[p] * reserve + to_beat / weight))


@inline
def _score(bid: float, floor: float, weight: Floats, lanes: _Lanes, score: Floats) -> None:
    for p in range(len(score)):
        reserve = _reserve(lanes.reserve_price[p], floor)
        excess = bid - lanes.anchored[p] * reserve
        y = _select(excess > bid * NOISE, excess * weight[p], 0.0)
        meets_reserves = (bid >= reserve * (1 - NOISE)) & (
            y >= lanes.reserve_score[p] * (1 - NOISE)
        )
        score[p] = _select(meets_reserves & (bid > 0), y, _INELIGIBLE)


@inline
def _insert(score: Floats, row: np.uint64, top: Floats, holder: Rows, slot: int) -> None:
    """Give `slot` the ad pushed down from above, or the newcomer, or leave it as it is.

    Only the newcomer is ever compared, so ads with equal scores keep their order.
    """
    above, here = top[slot - 1], top[slot]
    holder_above, holder_here = holder[slot - 1], holder[slot]
    for p in range(len(score)):
        challenge = score[p] * (1 - NOISE)
        pushed, enters = challenge > above[p], challenge > here[p]
        here[p] = _select(pushed, above[p], _select(enters, score[p], here[p]))
        holder_here[p] = _select(pushed, holder_above[p], _select(enters, row, holder_here[p]))


@inline
def _rank(
    bid: float, floor: float, weights: Floats, row: int, seen: int, lanes: _Lanes, page: _Page
) -> None:
    """Enter a candidate into every lane's page, after `seen` others of its auction."""
    for run in range(len(weights)):
        # Fixed-length stores are far quicker than a short loop; the next run overwrites any excess.
        weight = weights[run, row]
        for start in range(lanes.runs[run], lanes.runs[run + 1], _STRIDE):
            for step in range(_STRIDE):
                page.weight[np.uint64(start + step)] = weight
    _score(bid, floor, page.weight, lanes, page.score)
    for slot in range(min(seen + 1, len(page.top) - 1), 0, -1):
        _insert(page.score, np.uint64(row), page.top, page.holder, slot)


@inline
def _clear(page: _Page) -> None:
    for slot in range(1, len(page.top)):
        _fill(page.top[slot], _EMPTY)


@kernel
def _total(
    offsets: Ints,
    bid: Floats,
    floor: Floats,
    weights: Floats,
    lanes: _Lanes,
    page: _Page,
    auction_weight: Floats,
    ctr: Floats,
    continuation: Floats,
    value: Floats,
    position_effects: Floats,
) -> Floats:
    width = len(lanes.run)
    sums = np.zeros((4, width))
    revenue, clicks, impressions, welfare = sums
    reach = np.empty(width)
    for auction in range(len(offsets) - 1):
        first, end = offsets[auction], offsets[auction + 1]
        _clear(page)
        for row in range(first, end):
            _rank(bid[row], floor[row], weights, row, row - first, lanes, page)

        count = auction_weight[auction]
        _fill(reach, count)
        for slot in range(1, min(len(position_effects), end - first) + 1):
            holder, top, below = page.holder[slot], page.top[slot], page.top[slot + 1]
            effect = position_effects[slot - 1]
            for p in range(width):
                ad = holder[p]  # An empty slot names some earlier row, which counts for nothing.
                shown = top[p] >= 0
                clicked = _select(shown, reach[p] * effect * ctr[ad], 0.0)
                reach[p] *= continuation[ad]
                revenue[p] += clicked * _price(
                    below[p], weights[lanes.run[p], ad], floor[ad], lanes, p
                )
                clicks[p] += clicked
                impressions[p] += _select(shown, count, 0.0)
                welfare[p] += clicked * value[ad]
    return sums


@kernel
def _allocate(
    offsets: Ints, bid: Floats, floor: Floats, weights: Floats, lanes: _Lanes, page: _Page
) -> tuple[Ints, Floats, Floats, Floats]:
    position = np.zeros(len(bid), np.int64)
    price, score, next_score = np.zeros((3, len(bid)))
    for auction in range(len(offsets) - 1):
        first, end = offsets[auction], offsets[auction + 1]
        _clear(page)
        for row in range(first, end):
            _rank(bid[row], floor[row], weights, row, row - first, lanes, page)
            score[row] = page.score[0] if page.score[0] >= 0 else np.nan
        for slot in range(1, len(page.top) - 1):
            if page.top[slot, 0] == _EMPTY:
                break
            ad = page.holder[slot, 0]
            position[ad] = slot
            next_score[ad] = max(page.top[slot + 1, 0], 0.0)
            # A tie can put the price a rounding error above the bid.
            price[ad] = min(bid[ad], _price(next_score[ad], weights[0, ad], floor[ad], lanes, 0))
    return position, price, score, next_score
