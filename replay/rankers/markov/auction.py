"""The Markov auction: the page of greatest value at the bids, with truthful prices.

An ad earns `e`, its bid times its click chance, from each user who reaches it, and passes a share
`q` of them on. The best page is in falling order of e / (1 − q), so only its members are in
question.
"""

import numpy as np

from replay.arrays import NOISE, Floats, Ints
from replay.jit import inline, kernel
from replay.outcomes import Allocation
from replay.rankers.base import PageMechanism
from replay.rankers.markov.hulls import choose_by_hulls
from replay.scoring import Terms
from replay.users import Users

HULLS_FROM_SLOTS = 128
HULLS_FROM_ADS = 20_000
"""The near-linear algorithm is used from these sizes up; docs/mechanisms.md has the timings."""

_LEAST_STOPPING = 1e-15
_FEW_ADS = 64  # Up to this many ads are sorted by insertion.


def markov_auction(terms: Terms, users: Users, *, priced: bool = True) -> Allocation:
    """Choose each auction's best page and, if `priced`, charge VCG prices.

    With a reserve they are Myerson's, which keeps bidding one's value the best bid.
    """
    if users.position_effects is not None:
        raise ValueError("markov needs cascade users, who have a continuation")
    efficiency = terms.bid * users.ctr / np.maximum(1 - users.continuation, _LEAST_STOPPING)
    score = np.where(terms.meets_reserve, efficiency, np.nan)
    widest = terms.auctions.sizes.max(initial=1)
    position, price, order = _auctions(
        terms.auctions.offsets,
        score,
        terms.bid,
        terms.reserve,
        users.ctr,
        users.continuation,
        terms.slots,
        widest,
        widest if widest > _FEW_ADS else None,
        priced,
    )
    return Allocation(
        position,
        price + terms.increment * (price > terms.reserve * (1 + 1e-9)),
        score,
        order,
    )


MARKOV = PageMechanism(
    "markov",
    markov_auction,
    label="the Markov auction",
    uses_quality=False,
    needs_continuation=True,
    pricing="vcg",
    caveat=None,
)


@kernel
def choose_by_programme(e: Floats, q: Floats, slots: int, table: Floats, chosen: Ints) -> float:
    """The value of the best page of these sorted ads. `chosen` gets its members, then −1.

    `table[i, k]` becomes the value of the best `k` slots filled from ad `i` on.
    """
    ads = len(e)
    for k in range(slots + 1):
        table[ads, k] = 0.0
    for i in range(ads - 1, -1, -1):
        table[i, 0] = 0.0
        for k in range(1, slots + 1):
            table[i, k] = max(e[i] + q[i] * table[i + 1, k - 1], table[i + 1, k])
    left = slots
    for i in range(ads):
        if left and e[i] + q[i] * table[i + 1, left - 1] >= table[i + 1, left] * (1 - NOISE):
            chosen[slots - left] = i
            left -= 1
    for slot in range(slots - left, slots):
        chosen[slot] = -1
    return float(table[0, slots])


@inline
def _choose(
    e: Floats, q: Floats, slots: int, table: Floats, chosen: Ints, many_ads: int | None
) -> float:
    if many_ads is not None and slots >= HULLS_FROM_SLOTS and len(e) >= HULLS_FROM_ADS:
        return choose_by_hulls(e, q, slots, chosen)
    return choose_by_programme(e, q, slots, table, chosen)


@inline
def _sort_eligible(score: Floats, first: int, end: int, rows: Ints, many_ads: int | None) -> int:
    """Put the eligible rows in order, and count them. Ties keep their order."""
    if many_ads is not None and end - first > _FEW_ADS:
        for index, row in enumerate(np.argsort(-score[first:end], kind="mergesort")):
            rows[index] = first + row
    count = 0
    for index in range(end - first):
        row = rows[index] if end - first > _FEW_ADS else first + index
        if np.isnan(score[row]):
            continue
        place = count
        while place and score[row] * (1 - NOISE) > score[rows[place - 1]]:
            rows[place] = rows[place - 1]
            place -= 1
        rows[place] = row
        count += 1
    return count


@kernel
def _auctions(
    offsets: Ints,
    score: Floats,
    bid: Floats,
    reserve: Floats,
    ctr: Floats,
    continuation: Floats,
    most_slots: int,
    widest: int,
    many_ads: int | None,
    priced: bool,
) -> tuple[Ints, Floats, Ints]:
    """Choose and price every auction's page. Return positions, prices and the order.

    With `many_ads` None, the methods for wide auctions are left out, as they compile slowly.
    """
    position, price = np.zeros(len(bid), np.int64), np.zeros(len(bid))
    order = np.full(len(bid), -1)
    table = np.empty((widest + 1, min(most_slots, widest) + 1))
    rows, page, spare = np.empty((3, widest), np.int64)
    e, q, moved_e, moved_q = np.empty((4, widest))
    for auction in range(len(offsets) - 1):
        ads = _sort_eligible(score, offsets[auction], offsets[auction + 1], rows, many_ads)
        slots = min(most_slots, ads)
        for i in range(ads):
            e[i], q[i] = bid[rows[i]] * ctr[rows[i]], continuation[rows[i]]
        value = _choose(e[:ads], q[:ads], slots, table, page, many_ads)

        reach = 1.0
        for slot in range(slots):
            if page[slot] < 0:
                break
            row = rows[page[slot]]
            position[row], order[offsets[auction] + slot] = slot + 1, row
            clicks, price[row] = reach * ctr[row], reserve[row]
            reach *= continuation[row]
            if not priced or clicks == 0:
                continue
            # An ad keeps, as surplus, what the page would lose if it bid only the reserve.
            lowered, place = score[row] * reserve[row] / bid[row], page[slot]
            for i in range(ads):
                moved_e[i], moved_q[i] = e[i], q[i]
            while place + 1 < ads and score[rows[place + 1]] > lowered:
                moved_e[place], moved_q[place] = e[place + 1], q[place + 1]
                place += 1
            moved_e[place], moved_q[place] = reserve[row] * ctr[row], continuation[row]
            surplus = value - _choose(moved_e[:ads], moved_q[:ads], slots, table, spare, many_ads)
            price[row] = max(reserve[row], bid[row] - surplus / clicks)
    return position, price, order
