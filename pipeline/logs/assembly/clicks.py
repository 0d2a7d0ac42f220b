"""Join the click log to its auctions."""

import numpy as np
import polars as pl

from pipeline.logs.assembly.conversions import with_conversions
from pipeline.logs.assembly.hashing import AD_KEY
from pipeline.logs.assembly.tally import Tally
from pipeline.logs.strings import in_ranges

_AD = ["auction_hash", "auction_id", "ad_id"]


def dated(clicks: pl.DataFrame, rows: pl.DataFrame, own_day: pl.Expr) -> pl.DataFrame:
    """Give each click its auction's `day`, or the day of its own time if the auction is unknown."""
    auctions = rows.select("auction_hash", "auction_id", "day", is_known=True)
    joined = clicks.join(
        auctions, on=["auction_hash", "auction_id"], how="left", maintain_order="left"
    )
    return joined.with_columns(own_day=own_day).with_columns(
        day=pl.when("is_known").then("day").otherwise("own_day")
    )


def with_clicks(
    rows: pl.DataFrame, clicks: pl.DataFrame, rejects: pl.DataFrame, tally: Tally
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Put the clicks and their conversions on the rows that they name, and count the others.

    It also returns each file's clicks, those whose auction is known, and those that matched.
    """
    is_lost = pl.col("auction_id").is_in(rejects["auction_id"].implode())
    tally.count("clicks_of_rejects", clicks.filter(is_lost))
    clicks = clicks.filter(~is_lost).sort("own_day", nulls_last=True)
    is_first = pl.struct(*_AD, "day").is_first_distinct()
    tally.count("repeated_clicks", clicks.filter(~is_first))
    # Few auctions have a click, and the rows are in order of hash.
    hashes, wanted = rows["auction_hash"].to_numpy(), np.unique(clicks["auction_hash"].to_numpy())
    firsts, ends = (np.searchsorted(hashes, wanted, side) for side in ("left", "right"))
    near = rows.select(_AD).with_row_index("row_index")[in_ranges(firsts, ends - firsts)]
    near = near.filter(AD_KEY.is_in(clicks.select(AD_KEY).to_series().implode()))
    clicks = clicks.with_columns(is_first=is_first).join(near, on=_AD, how="left")
    rows = with_conversions(rows, clicks.drop_nulls("row_index"))
    clicks = clicks.filter("is_first")
    matched = clicks.drop_nulls("row_index")
    tally.count("matched_clicks", matched)
    tally.count("late_clicks", matched.filter(pl.col("own_day") > pl.col("day")))
    tally.count("unmatched_clicks", clicks.filter(pl.col("row_index").is_null()))
    by_file = clicks.group_by("file").agg(
        pl.len(), known=pl.col("is_known").count(), matched=pl.col("row_index").count()
    )
    clicked = rows["clicked"].clone().scatter(matched["row_index"].sort(), True)
    return rows.with_columns(clicked), by_file


def only_clicks(rows: pl.DataFrame) -> pl.DataFrame:
    """Drop the unclicked impressions that a click log with a `clicked` column also lists."""
    if "clicked" not in rows:
        return rows
    return rows.filter(pl.col("clicked") | pl.col("reason").is_not_null())
