"""How nearly a log's auctions are symmetric Nash equilibria, overall and by keyword and day."""

import polars as pl

from estimators.grouping import sum_by
from replay import Policy
from replay.arrays import Floats, Ints

KEYS = ("keyword_index", "day")


def sum_deviations(
    deviation: Floats, weight: Floats, keyword_index: Ints, day: Ints, rule: Policy
) -> pl.DataFrame:
    """Sum one shard's `Bounds.deviation` by `KEYS`. Each array has an entry for each auction.

    Only GSP auctions with two or more shown ads can fail the test, so only they count.
    """
    tests = pl.DataFrame(
        {
            "keyword_index": keyword_index,
            "day": day,
            "weight": weight,
            "in_sne": weight * (deviation == 0),
            "deviation": weight * deviation,
        }
    )
    return sum_by(tests.filter(pl.col("deviation").is_not_nan(), rule.pricing == "gsp"), *KEYS)


def overall_means(sums: pl.DataFrame) -> tuple[float | None, float | None]:
    """Return the share of auctions in equilibrium and the mean deviation, if any were tested."""
    weight, in_sne, deviation = sums.select("weight", "in_sne", "deviation").sum().row(0)
    return (in_sne / weight, deviation / weight) if weight else (None, None)


def group_means(sums: pl.DataFrame) -> pl.DataFrame:
    """Return the `auctions`, `sne_share` and `mean_deviation` of each row of sums."""
    return sums.select(
        auctions="weight",
        sne_share=pl.col("in_sne") / pl.col("weight"),
        mean_deviation=pl.col("deviation") / pl.col("weight"),
    )
