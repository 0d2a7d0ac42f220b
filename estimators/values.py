"""One value for each ad, pooled from the bounds of its auctions."""

import numpy as np
import polars as pl

from estimators.sne import Bounds
from replay.arrays import Floats, Ints


def sum_bounds(ad: Ints, bounds: Bounds, known: Floats, weight: Floats) -> pl.DataFrame:
    """One shard's sums by ad. `known` is NaN where the log gives no value."""
    bounded = bounds.shown & np.isfinite(bounds.high)
    terms = {
        "known": (~np.isnan(known), known),
        "low": (bounds.shown, bounds.low),
        "high": (bounded, bounds.high),
        "losing_bid": (~bounds.shown & (bounds.low > 0), bounds.low),
    }
    columns: dict[str, Floats | Ints] = {"ad": ad}
    for name, (counts, amount) in terms.items():
        columns[name] = np.where(counts, amount, 0.0) * weight
        columns[f"{name}_weight"] = counts * weight
    return pl.DataFrame(columns).group_by("ad").sum()


def pool_bounds(sums: pl.DataFrame, bid: Floats, *, truthful: bool) -> pl.DataFrame:
    """`value_low`, `value_high`, `value` and `value_source` for each ad, in the order of `bid`.

    The bounds are means over the ad's auctions. The value is the upper bound, which in the lowest
    equilibrium is exact. With `truthful`, as in a one-slot auction, the value is the mean `bid`.
    """

    def mean(name: str) -> pl.Expr:
        weight = pl.col(f"{name}_weight")
        return pl.when(weight > 0).then(pl.col(name) / weight)

    known, mean_bid = mean("known"), pl.when(pl.col("bid") > 0).then("bid").otherwise(None)
    candidates = {"logged": known}
    if truthful:
        candidates["bid"] = low = high = mean_bid
    else:
        # A bid above one's value is never better than a bid at it.
        low = pl.max_horizontal(mean("low"), mean_bid)
        high = pl.when(mean("high").is_not_null()).then(pl.max_horizontal(mean("high"), mean_bid))
        candidates["upper_bound"] = high
        candidates["lower_bound"] = pl.when(mean("losing_bid").is_null()).then(low)
        candidates["bid"] = mean_bid
        as_bid = high.is_null() & mean("losing_bid").is_not_null()
        low, high = (
            pl.when(as_bid).then(mean_bid).otherwise(low),
            pl.when(as_bid).then(mean_bid).otherwise(high),
        )

    ads = pl.DataFrame({"bid": bid}).with_row_index("ad").cast({"ad": pl.Int64})
    sources = [
        pl.when(value.is_not_null()).then(pl.lit(name)) for name, value in candidates.items()
    ]
    return ads.join(sums, on="ad", how="left", maintain_order="left").select(
        value_low=pl.coalesce(known, pl.min_horizontal(low, high)),
        value_high=pl.coalesce(known, high),
        value=pl.coalesce(candidates.values()),
        value_source=pl.coalesce(sources),
    )


def row_values(pooled: Floats, bid: Floats, known: Floats, *, truthful: bool) -> Floats:
    """Each candidate's value in its auction: never under its bid, unless the log says so."""
    return np.where(np.isnan(known), bid if truthful else np.fmax(pooled, bid), known)
