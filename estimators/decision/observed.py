"""The lift that an experiment really had, and whether a prediction agrees with it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from estimators.decision import lifts
from replay.arrays import Bools, Floats, Ints
from replay.outcomes import by_metric

METRICS = ("revenue", "clicks", "conversions", "sales")
"""What a log may show directly. Welfare would need values."""


class ObservedLift(NamedTuple):
    lift: float
    margin: float
    """Half the width of the 95% interval."""

    def agrees(self, predicted: pl.Expr, high: pl.Expr) -> pl.Expr:
        """Test a prediction, whose interval ends at `high`, against the two margins combined."""
        allowed = ((high - predicted) ** 2 + self.margin**2).sqrt()
        return pl.when(not np.isnan(self.margin)).then((predicted - self.lift).abs() <= allowed)


@dataclass(frozen=True)
class ArmTotals:
    """Weighted totals of one arm of an experiment, with an entry for each random group."""

    auctions: Floats
    revenue: Floats
    clicks: Floats
    conversions: Floats
    sales: Floats
    charges: Floats
    """The number of clicks, impressions or conversions that were to be paid for."""
    unpriced: Floats

    @classmethod
    def of(
        cls,
        offsets: Ints,
        weight: Floats,
        group: Ints,
        groups: int,
        *,
        price: Floats,
        charged: Floats,
        clicked: Bools,
        converted: Floats,
        conversion_value: Floats,
    ) -> Self:
        """Sum one shard. `group` has an entry for each auction, and the others for each row.

        `charged` is how many of the units that its `price` is for each row was charged.
        """
        firsts = offsets[:-1]

        def total(by_row: Floats | Bools) -> Floats:
            by_auction = np.add.reduceat(weight * by_row, firsts)
            return np.bincount(group, by_auction, groups).astype(np.float64)

        return cls(
            auctions=np.bincount(group, weight[firsts], groups).astype(np.float64),
            revenue=total(charged * np.nan_to_num(price)),
            clicks=total(clicked),
            conversions=total(converted),
            sales=total(np.where(converted > 0, converted * conversion_value, 0.0)),
            charges=total(charged > 0),
            unpriced=total((charged > 0) & np.isnan(price)),
        )

    @classmethod
    def added(cls, shards: Iterable[Self]) -> Self:
        """Add up the totals of several shards."""
        return cls(*np.sum([list(vars(shard).values()) for shard in shards], axis=0))

    @property
    def unpriced_share(self) -> float:
        return float(self.unpriced.sum() / max(self.charges.sum(), 1e-300))

    def per_auction(self) -> tuple[Floats, Floats]:
        """Return the mean per auction of each of `METRICS`, and its standard error.

        A charge with no price is taken to cost what the others do on average.
        """
        totals = vars(self) | {"revenue": self.revenue / (1 - self.unpriced_share)}
        # Auctions take the place of the baseline, so that a lift is a mean less 1.
        by_group = np.array([self.auctions, *(totals[metric] for metric in METRICS)]).T[None]
        means, variances = lifts.lift(by_group.sum(1)) + 1, lifts.traffic_variance(by_group)
        return means[0, 1:], np.sqrt(variances[0, 1:])


def observed_lifts(control: ArmTotals, treatment: ArmTotals) -> dict[str, ObservedLift]:
    """Return the lift per auction in each of `METRICS`, taking the arms as independent."""
    (before, before_se), (after, after_se) = control.per_auction(), treatment.per_auction()
    before = np.where(before > 0, before, np.nan)
    lift = by_metric(after / before - 1, METRICS)
    margin = by_metric(lifts.Z * np.hypot(after_se, before_se * after / before) / before, METRICS)
    return {metric: ObservedLift(float(lift[metric]), float(margin[metric])) for metric in METRICS}
