"""One value for each ad, pooled from the SNE bounds of its auctions."""

import numpy as np
import polars as pl

from estimators.values.sne import Bounds
from replay.arrays import Bools, Floats, Ints
from replay.jit import kernel

_TERMS = ("low", "high", "wide_low", "wide_high", "losing_bid")


def sum_bounds(ad: Ints, bounds: Bounds, weight: Floats, ads: int) -> Floats:
    """Sum one shard's bounds by ad, as an array of (bound × [weighted sum, weight] × ad)."""
    ends = bounds.low, bounds.high, bounds.wide_low, bounds.wide_high
    return _sum_bounds(ad, *ends, bounds.shown, weight, ads).transpose(1, 2, 0)


@kernel
def _sum_bounds(
    ad: Ints,
    low: Floats,
    high: Floats,
    wide_low: Floats,
    wide_high: Floats,
    shown: Bools,
    weight: Floats,
    ads: int,
) -> Floats:
    sums = np.zeros((ads, len(_TERMS), 2))
    for row in range(len(ad)):
        is_bounded = shown[row] and np.isfinite(high[row])
        counted = shown[row], is_bounded, shown[row], is_bounded, not shown[row] and low[row] > 0
        amounts = low[row], high[row], wide_low[row], wide_high[row], wide_high[row]
        for term in range(len(_TERMS)):
            if counted[term]:
                sums[ad[row], term, 0] += amounts[term] * weight[row]
                sums[ad[row], term, 1] += weight[row]
    return sums


def pool_bounds(sums: Floats, bid: Floats, tick: float) -> pl.DataFrame:
    """Each ad's `value`, `value_low`, `value_high` and `value_source`, given its mean bid.

    The bounds are means over the ad's auctions. The value is the upper one, which in the lowest
    equilibrium is exact. An ad that is never shown is taken to bid its value. `sne_low` and
    `sne_high` are the means of Varian's own bounds, with no allowance for rounded bids.
    """
    means = sums[:, 0] / np.where(sums[:, 1] > 0, sums[:, 1], np.nan)
    ads = pl.DataFrame({"bid": bid, **dict(zip(_TERMS, means, strict=True))}).fill_nan(None)
    mean_bid = pl.when(pl.col("bid") > 0).then("bid")
    bounded, loses = pl.col("high").is_not_null(), pl.col("losing_bid").is_not_null()
    # A bid above one's value is never better than a bid at it.
    value = (
        pl.when(bounded)
        .then(pl.max_horizontal("high", mean_bid))
        .when(loses)
        .then(pl.max_horizontal(pl.col("losing_bid") - tick / 2, mean_bid))
    )
    high = (
        pl.when(bounded)
        .then(pl.max_horizontal("wide_high", value + tick / 2))
        .otherwise(value + tick / 2)
    )
    return ads.select(
        value_low=pl.min_horizontal(pl.max_horizontal("wide_low", mean_bid - tick / 2), value),
        value_high=pl.when(high.is_finite()).then(high),
        value=value,
        value_source=pl.when(bounded)
        .then(pl.lit("upper_bound"))
        .when(loses)
        .then(pl.lit("bid"))
        .when(mean_bid.is_not_null())
        .then(pl.lit("always_top")),
        sne_low=pl.coalesce("low", mean_bid),
        sne_high="high",
    )
