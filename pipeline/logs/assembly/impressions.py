"""Turn an auction that is logged once, with a count of impressions, into that many auctions."""

from collections.abc import Iterator

import polars as pl

from pipeline.logs.assembly.hashing import HASH_RANGE, auction_hashes

MOST_COPIES = 1000
"""An auction that ran more often is sampled, and its copies are weighted."""

_PIECE_ROWS = 1_000_000
_RUNS = pl.col("impressions").max().over("auction")


def miscounted(rows: pl.DataFrame) -> pl.DataFrame:
    """The rows whose counts cannot be those of one auction, with a reason."""
    count = pl.col("impressions").fill_null(0)
    clicks = pl.col("click_count") if "click_count" in rows else pl.lit(0)
    reason = (
        pl.when(clicks > count)
        .then(pl.lit("it has more clicks than impressions."))
        .when((count != _RUNS) & ((count > 0) | (pl.col("position") > 0)))
        .then(
            pl.lit(
                "its ad has fewer impressions than another of its auction. Give each page, with "
                "its own ads in their own order, its own auction_id."
            )
        )
    )
    return rows.with_columns(reason=reason)


def repeated(rows: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """The copies of the auctions, in pieces. Each ad's clicks fall on them independently."""
    runs = _RUNS.fill_null(1).clip(1)
    rows = rows.with_columns(runs=runs, copies=runs.clip(upper_bound=MOST_COPIES))
    piece = (pl.col("copies").cum_sum() // _PIECE_ROWS).min().over("auction")
    for _, part in rows.group_by(piece.alias("piece"), maintain_order=True):
        yield _copies(part.drop("piece", strict=False))


def _copies(rows: pl.DataFrame) -> pl.DataFrame:
    copy, share = pl.col("copy"), pl.col("copies") / pl.col("runs")

    def uniform(*parts: str) -> pl.Series:
        text = rows.select(pl.concat_str(parts, separator="\0")).to_series()
        return auction_hashes(text) / HASH_RANGE

    clicks = pl.col("click_count") if "click_count" in rows else pl.col("clicked").cast(pl.Int64)
    rows = rows.with_row_index("row_index").with_columns(
        # Rounded at random, so that a sample has the right clicks on average.
        kept_clicks=(clicks * share + uniform("auction_id", "ad_id")).floor(),
        copy=pl.int_ranges("copies"),
    )
    rows = rows.explode("copy")
    rows = rows.with_columns(order=uniform("auction_id", "ad_id", "copy"))
    order = pl.col("order").rank("ordinal").over("row_index")
    rows = rows.with_columns(clicked=order <= pl.col("kept_clicks"))
    if "converted" in rows:
        each = pl.col("converted") * share
        on_clicks = pl.when("clicked").then(each / pl.col("kept_clicks")).otherwise(each * 0)
        spread = pl.when(clicks > 0).then(on_clicks).otherwise(each / pl.col("copies"))
        rows = rows.with_columns(converted=spread)
    weight = pl.col("weight") if "weight" in rows else pl.lit(1.0)
    return rows.sort("auction", "copy", maintain_order=True).with_columns(
        auction_id=pl.when(copy > 0)
        .then(pl.format("{}#{}", "auction_id", copy + 1))
        .otherwise("auction_id"),
        # Neighbouring hashes keep the copies in order, and in the same half of the log.
        auction_hash=(pl.col("auction_hash") + copy).clip(upper_bound=HASH_RANGE - 1),
        weight=weight.fill_null(1.0) / share,
    )
