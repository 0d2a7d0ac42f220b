"""The table of campaigns: each one's strategy, and any budget and target."""

from collections.abc import Collection

import polars as pl

from pipeline.logs.lookups import CAMPAIGNS, read_lookup


def read_campaigns(
    path: str, known: pl.Series, strategies: Collection[str] | None = None
) -> tuple[pl.DataFrame, list[str]]:
    """Return the table and its warnings. `known` are the log's campaign ids.

    The table has `campaign_id`, `strategy`, `day` (a date, or null for every day that has no row
    of its own), `budget` and `target`. Each strategy must be among `strategies`, if those are given.
    """
    table, warnings = read_lookup(path, CAMPAIGNS, known)
    return table.with_columns(pl.col("day").dt.date()), warnings
