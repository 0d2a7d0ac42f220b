"""Who is shown at what price, and what that comes to."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.jit import kernel
from replay.users import Users


@dataclass(frozen=True)
class Allocation:
    """What one policy gives each candidate."""

    position: Ints
    """1 is the top, and 0 is not shown."""
    price: Floats
    """Per click; 0 where not shown."""
    score: Floats
    """NaN where the candidate is not eligible."""
    order: Ints
    """Each auction's stretch starts with the rows of its page, top first, then holds −1."""

    def clicks(self, auctions: Auctions, users: Users) -> Floats:
        """Each candidate's expected clicks, if its auction is held once."""
        users.check(len(self.position))
        effects = users.effects(self.position.max(initial=0))
        return _clicks(auctions.offsets, self.order, users.ctr, users.continuation, effects)


@dataclass(frozen=True)
class Totals:
    """Expected totals over some auctions. The last axis has an entry for each policy."""

    revenue: Floats
    clicks: Floats
    impressions: Floats
    welfare: Floats
    highest_revenue: Floats
    """In equilibrium, the revenue of the highest SNE. Otherwise the same as `revenue`."""

    def array(self) -> Floats:
        return np.array([getattr(self, name) for name in METRICS])


METRICS = tuple(field.name for field in fields(Totals))
"""The table of metrics is the fields of `Totals`. Arrays of totals have them in this order."""

_REVENUE, _CLICKS, _IMPRESSIONS, _WELFARE, _HIGHEST_REVENUE = map(
    METRICS.index, ("revenue", "clicks", "impressions", "welfare", "highest_revenue")
)
_METRIC_COUNT = len(METRICS)


def by_metric(array: Floats, metrics: Sequence[str] = METRICS) -> dict[str, Floats]:
    """Name the rows of a (metric × ...) array. They are views, so they can be written to.

    Pass `metrics` if the array holds other metrics than all of `METRICS`.

    >>> by_metric(np.arange(10.0).reshape(5, 2))["clicks"].tolist()
    [2.0, 3.0]
    """
    if len(array) != len(metrics):
        raise ValueError(f"expected a row for each of {', '.join(metrics)}, not {len(array)} rows")
    return dict(zip(metrics, array, strict=True))


def tally(auctions: Auctions, users: Users, page: Allocation, group: Ints, groups: int) -> Floats:
    """The (metric × group) totals of one allocation."""
    clicks = page.clicks(auctions, users)
    return _tally(
        auctions.offsets,
        page.order,
        clicks,
        page.price,
        auctions.value,
        auctions.weight,
        group,
        groups,
    )


@kernel
def _clicks(
    offsets: Ints, order: Ints, ctr: Floats, continuation: Floats, effects: Floats
) -> Floats:
    clicks = np.zeros(len(order))
    for auction in range(len(offsets) - 1):
        reach = 1.0
        for slot, row in enumerate(order[offsets[auction] : offsets[auction + 1]]):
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
    price: Floats,
    value: Floats,
    weight: Floats,
    group: Ints,
    groups: int,
) -> Floats:
    sums = np.zeros((_METRIC_COUNT, groups))
    for auction in range(len(offsets) - 1):
        count, into = weight[auction], group[auction]
        for row in order[offsets[auction] : offsets[auction + 1]]:
            if row < 0:
                break
            sums[_REVENUE, into] += count * clicks[row] * price[row]
            sums[_CLICKS, into] += count * clicks[row]
            sums[_IMPRESSIONS, into] += count
            sums[_WELFARE, into] += count * clicks[row] * value[row]
    sums[_HIGHEST_REVENUE] = sums[_REVENUE]
    return sums
