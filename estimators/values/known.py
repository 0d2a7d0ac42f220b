"""Values that need no inference: bids under a truthful rule, and values that the log gives."""

import numpy as np
import polars as pl

from estimators.shards import Shards
from replay.arrays import Floats, Ints

_BOUNDS = ("value_low", "value_high", "value")


def with_bids_as_values(ads: pl.DataFrame, mean_bid: Floats) -> pl.DataFrame:
    """Set each ad's value, and its bounds, to its mean bid."""
    bid = pl.when(pl.lit(mean_bid) > 0).then(mean_bid)
    return ads.with_columns(
        **dict.fromkeys([*_BOUNDS, "sne_low", "sne_high"], bid),
        value_source=pl.when(bid.is_not_null()).then(pl.lit("bid")),
    )


def with_logged_values(
    ads: pl.DataFrame, rows: Shards[tuple[Ints, Floats, Floats]]
) -> pl.DataFrame:
    """Set the value and bounds of each ad that has logged values to their weighted mean.

    A shard has each row's ad, value and weight. The value is NaN where the log gives none.
    """
    count = len(ads)

    def sums(shard: tuple[Ints, Floats, Floats]) -> Floats:
        ad, value, weight = shard
        weight = weight * ~np.isnan(value)
        terms = (np.nan_to_num(value) * weight, weight)
        return np.array([np.bincount(ad, term, count) for term in terms])

    total, weight = sum(rows.map(sums), np.zeros(()))
    known = pl.lit(total / np.where(weight > 0, weight, np.nan)).fill_nan(None)
    source = pl.when(known.is_not_null()).then(pl.lit("logged")).otherwise("value_source")
    return ads.with_columns(
        **{name: pl.coalesce(known, name) for name in _BOUNDS}, value_source=source
    )
