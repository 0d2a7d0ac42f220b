"""What a policy leads to: the pages with their prices, and the metrics totalled over them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.jit import kernel
from replay.users import Users


@dataclass(frozen=True)
class Allocation:
    """What one policy gives each candidate. Every field has the shape (candidate).

    Attributes:
        position: 1 is the top, and 0 is not shown.
        price: Money in the unit of the candidate's bid, and 0 where not shown.
        score: What the candidate was ranked by, and NaN where it is not eligible.
        order: Each auction's stretch starts with the rows of its page, top first, then holds −1.

    >>> page = allocate(Auctions.of([2, 3, 1]), Policy(slots=2))
    >>> page.position.tolist(), page.price.tolist(), page.order.tolist()
    ([2, 1, 0], [1.0, 2.0, 0.0], [1, 0, -1])
    """

    position: Ints
    price: Floats
    score: Floats
    order: Ints

    def clicks(self, auctions: Auctions, users: Users) -> Floats:
        """Each candidate's expected clicks from `users`, if each of the `auctions` is held once.

        >>> auctions, users = Auctions.of([3, 2, 1]), Users.position([0.2] * 3, [1, 0.5])
        >>> allocate(auctions, Policy(slots=2)).clicks(auctions, users).tolist()
        [0.2, 0.1, 0.0]
        """
        users.check(len(self.position))
        slots = self.position.max(initial=0)
        page = users.effects(slots), users.page_factors(0 if users.crowding is None else slots)
        return _clicks(auctions.offsets, self.order, users.ctr, users.continuation, *page)

    def spend(self, auctions: Auctions, users: Users) -> Floats:
        """What each candidate is expected to pay for `users`, if the `auctions` are held once.

        >>> auctions = Auctions.of([1, 40], [0.05, 0.02], unit=["click", "thousand"])
        >>> users = Users.position([0.05, 0.02], [1, 0.5])
        >>> page = allocate(auctions, Policy(slots=2, reserve_price=0.5))
        >>> page.price.round(9).tolist(), page.spend(auctions, users).round(9).tolist()
        ([0.8, 10.0], [0.04, 0.01])
        """
        return spend_on(self.clicks(auctions, users), self, auctions)


@dataclass(frozen=True)
class Totals:
    """Expected totals over some auctions, with their weights. Every field has the shape (policy).

    Attributes:
        revenue: Prices times the clicks, impressions or conversions that they are for, in money.
        clicks: The expected number of clicks.
        impressions: The number of ads shown.
        welfare: Clicks times the advertisers' values, in money.
        highest_revenue: In equilibrium, the revenue of the highest symmetric Nash equilibrium.
            Otherwise it equals `revenue`.
        conversions: The expected number of conversions, or None if the auctions have no rates.
        sales: Conversions times their values, in money, or None if the auctions have no values.

    >>> totals = replay(Auctions.of([3, 2]), Users.position([0.5, 0.5], [1]), [Policy(slots=1)])
    >>> totals.revenue.tolist(), totals.welfare.tolist()
    ([1.0], [1.5])
    """

    revenue: Floats
    clicks: Floats
    impressions: Floats
    welfare: Floats
    highest_revenue: Floats
    conversions: Floats | None = None
    sales: Floats | None = None

    def array(self) -> Floats:
        """Stack the totals that are known as (metric × policy), in the order of the fields.

        >>> users = Users.position([0.5, 0.5], [1])
        >>> totals = replay(Auctions.of([3, 2]), users, [Policy(slots=1)])
        >>> totals.array()[:2].tolist()
        [[1.0], [0.5]]
        """
        return np.array([total for total in vars(self).values() if total is not None])


METRICS = tuple(field.name for field in fields(Totals))
"""The table of metrics is the fields of `Totals`. Arrays of totals have them in this order."""

KERNEL_METRICS = METRICS[: METRICS.index("conversions")]
"""The metrics that every kernel works out itself. It sums the rest from `further_amounts`."""
FIRST_FURTHER = len(KERNEL_METRICS)
_REVENUE, _CLICKS, _IMPRESSIONS, _WELFARE, _HIGHEST_REVENUE = range(FIRST_FURTHER)


class Amounts(NamedTuple):
    """What each candidate adds to a metric for each click, and for being shown."""

    per_click: Floats | float = 0.0
    per_showing: Floats | float = 0.0


def further_amounts(auctions: Auctions) -> dict[str, Amounts]:
    """The further metrics that the auctions have the columns for. No kernel knows their names."""
    amounts = {}
    if auctions.conversions is not None:
        amounts["conversions"] = Amounts(auctions.conversions)
        if auctions.conversion_value is not None:
            amounts["sales"] = Amounts(auctions.conversions * auctions.conversion_value)
    return amounts


def known_metrics(auctions: Auctions) -> tuple[str, ...]:
    """The metrics that the auctions have the columns for. Arrays of totals hold 0 for the rest."""
    return (*KERNEL_METRICS, *further_amounts(auctions))


def with_all_metrics(sums: Floats, auctions: Auctions) -> Floats:
    """Spread a kernel's (known metric × ...) `sums` over the rows of `METRICS`."""
    totals = np.zeros((len(METRICS), *sums.shape[1:]))
    totals[list(map(METRICS.index, known_metrics(auctions)))] = sums
    return totals


def spend_on(clicks: Floats, page: Allocation, auctions: Auctions) -> Floats:
    """What each candidate pays for its place on the page, given its expected `clicks` there."""
    units = clicks if auctions.unit is None else auctions.billed.units(clicks, page.position > 0)
    return units * page.price


def by_candidate(auctions: Auctions, users: Users, page: Allocation) -> dict[str, Floats]:
    """What each candidate adds to each metric that is known, if each auction is held once."""
    clicks = page.clicks(auctions, users)
    amounts: dict[str, Floats] = {
        "revenue": spend_on(clicks, page, auctions),
        "clicks": clicks,
        "impressions": (page.position > 0).astype(np.float64),
        "welfare": clicks * auctions.value,
    }
    for name, each in further_amounts(auctions).items():
        amounts[name] = clicks * each.per_click + amounts["impressions"] * each.per_showing
    return amounts


def by_metric(array: Floats, metrics: Sequence[str] = METRICS) -> dict[str, Floats]:
    """Name the rows of a (metric × ...) `array`, which are views if it has two or more axes.

    Pass `metrics` if the array holds other metrics than all of `METRICS`.

    >>> by_metric(np.array([[5.0, 6.0], [2.0, 3.0]]), ["revenue", "clicks"])["clicks"].tolist()
    [2.0, 3.0]
    """
    if len(array) != len(metrics):
        raise ValueError(f"expected a row for each of {', '.join(metrics)}, not {len(array)} rows")
    return dict(zip(metrics, array, strict=True))


def tally(auctions: Auctions, users: Users, page: Allocation, group: Ints, groups: int) -> Floats:
    """Total one allocation as (metric × group), where auction `a` counts towards `group[a]`."""
    clicks, further = page.clicks(auctions, users), further_columns(auctions)
    shown = auctions.offsets, page.order, clicks, spend_on(clicks, page, auctions)
    sums = _tally(*shown, auctions.value, further, auctions.weight, group, groups)
    return with_all_metrics(sums, auctions)


def further_columns(auctions: Auctions) -> Floats:
    """The `further_amounts` as (metric × 2 × candidate): for a click, and for being shown."""
    amounts = further_amounts(auctions)
    columns = np.empty((len(amounts), 2, len(auctions.bid)))
    for number, each in enumerate(amounts.values()):
        columns[number, 0], columns[number, 1] = each
    return columns


@kernel
def _clicks(
    offsets: Ints, order: Ints, ctr: Floats, continuation: Floats, effects: Floats, crowding: Floats
) -> Floats:
    clicks = np.zeros(len(order))
    for auction in range(len(offsets) - 1):
        reach, page = 1.0, order[offsets[auction] : offsets[auction + 1]]
        for slot in range(min(len(crowding), len(page))):
            reach = crowding[slot] if page[slot] >= 0 else reach
        for slot, row in enumerate(page):
            if row < 0:
                break
            clicks[row] = reach * effects[slot] * ctr[row]
            reach *= continuation[row]
    return clicks


@kernel
def _tally(
    offsets: Ints,
    order: Ints,
    clicks: Floats,
    spend: Floats,
    value: Floats,
    further: Floats,
    weight: Floats,
    group: Ints,
    groups: int,
) -> Floats:
    sums = np.zeros((FIRST_FURTHER + further.shape[0], groups))
    for auction in range(len(offsets) - 1):
        count, into = weight[auction], group[auction]
        for row in order[offsets[auction] : offsets[auction + 1]]:
            if row < 0:
                break
            sums[_REVENUE, into] += count * spend[row]
            sums[_HIGHEST_REVENUE, into] += count * spend[row]
            sums[_CLICKS, into] += count * clicks[row]
            sums[_IMPRESSIONS, into] += count
            sums[_WELFARE, into] += count * clicks[row] * value[row]
            for metric in range(further.shape[0]):
                amount = clicks[row] * further[metric, 0, row] + further[metric, 1, row]
                sums[FIRST_FURTHER + metric, into] += count * amount
    return sums
