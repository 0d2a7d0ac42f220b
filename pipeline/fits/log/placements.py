"""The kinds of page in a log, from counts that add across shards."""

import polars as pl

from pipeline.schema import COLUMNS

MOST_PLACEMENTS = 24
OTHERS = "(others)"
"""The name under which placements beyond `MOST_PLACEMENTS` are studied together."""


def profile(rows: pl.DataFrame) -> pl.DataFrame:
    """For each placement of a shard, count the rows that fill each column, and take extremes."""
    is_first = pl.col("auction_hash").ne_missing(pl.col("auction_hash").shift())
    filled = {name: pl.col(name).is_not_null() for name in COLUMNS}
    filled |= {"position": pl.col("position") > 0, "clicked": pl.col("clicked")}
    filled["unshown_clicks"] = filled["clicked"] & ~filled["position"]
    counts = {
        **{name: is_filled.sum().cast(pl.Int64) for name, is_filled in filled.items()},
        "rows": pl.len().cast(pl.Int64),
        "auctions": is_first.sum().cast(pl.Int64),
        "deepest_position": pl.col("position").max(),
    }
    if not rows["placement"].count():
        return rows.select(name=pl.lit(""), **counts)
    return rows.group_by(name=pl.col("placement").fill_null("")).agg(**counts)


def by_placement(profiles: pl.DataFrame) -> pl.DataFrame:
    """Add up shards' profiles, the busiest placement first and any `OTHERS` last."""
    table = _added(profiles).sort("auctions", "name", descending=[True, False])
    if len(table) <= MOST_PLACEMENTS:
        return table
    others = table[MOST_PLACEMENTS - 1 :].with_columns(name=pl.lit(OTHERS))
    return pl.concat([table[: MOST_PLACEMENTS - 1], _added(others)])


def _added(profiles: pl.DataFrame) -> pl.DataFrame:
    deepest = pl.col("deepest_position").max()
    return profiles.group_by("name").agg(pl.exclude("deepest_position").sum(), deepest)
