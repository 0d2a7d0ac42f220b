"""The lift that an experiment really had, and whether a prediction agrees with it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import polars as pl

from estimators.decision import lifts
from replay.arrays import Bools, Floats, Ints
from replay.outcomes import by_metric

METRICS = ("revenue", "clicks")
"""What a log shows directly. Welfare would need values."""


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
    unpriced_clicks: Floats

    @classmethod
    def of(
        cls, offsets: Ints, weight: Floats, price: Floats, clicked: Bools, group: Ints, groups: int
    ) -> Self:
        """Sum one shard. `group` has an entry for each auction, and the others for each row."""
        firsts, clicks = offsets[:-1], weight * clicked

        def total(by_row: Floats) -> Floats:
            return np.bincount(group, np.add.reduceat(by_row, firsts), groups).astype(np.float64)

        return cls(
            auctions=np.bincount(group, weight[firsts], groups).astype(np.float64),
            revenue=total(clicks * np.nan_to_num(price)),
            clicks=total(clicks),
            unpriced_clicks=total(clicks * np.isnan(price)),
        )

    @classmethod
    def added(cls, shards: Iterable[Self]) -> Self:
        """Add up the totals of several shards."""
        return cls(*np.sum([list(vars(shard).values()) for shard in shards], axis=0))

    @property
    def unpriced_share(self) -> float:
        return float(self.unpriced_clicks.sum() / max(self.clicks.sum(), 1e-300))

    def per_auction(self) -> tuple[Floats, Floats]:
        """Return the mean per auction of each of `METRICS`, and its standard error.

        A click with no price is taken to cost what the others do on average.
        """
        totals = {"revenue": self.revenue / (1 - self.unpriced_share), "clicks": self.clicks}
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
