"""Turn a flag on the winners into positions."""

import polars as pl

from pipeline.errors import InputError

_AUCTION = ["auction_hash", "auction_id"]
_NO_RANK = "it is shown and has no position, though another shown ad has. Give all a position."


def with_winners_placed(
    rows: pl.DataFrame, flagged: list[int], *, flags_losers: bool
) -> pl.DataFrame:
    """Number each auction's winners from 1, by their ranks or else by bid × quality.

    `flagged` has the indices of the files that say who was shown. The new column `is_unranked`
    marks the winners whose order had to be assumed.
    """
    rows = rows.with_row_index("row_index")
    has_flag = pl.col("file").is_in(flagged)
    if flags_losers:  # An auction with no flag at all is from before the column was added.
        has_flag &= pl.col("shown").is_not_null().any().over(_AUCTION)
    rank = pl.when(pl.col("position") >= 0).then("position")
    scores = [pl.col(name).fill_null(1.0) for name in ("bid", "quality") if name in rows]
    score = (
        -pl.fold(pl.lit(1.0), lambda product, factor: product * factor, scores)
        if scores
        else pl.lit(0)
    )
    has_ranks = rank.is_not_null().any().over(_AUCTION)
    winners = rows.filter(has_flag & pl.col("shown")).select(
        "row_index",
        place=pl.when(has_ranks)
        .then(rank.rank("dense").over(_AUCTION))
        .otherwise(pl.struct(score=score, ad="ad_id").rank("dense").over(_AUCTION))
        .cast(pl.Int64),
        fault=pl.when(has_ranks & rank.is_null()).then(pl.lit(_NO_RANK)),
        is_unranked=~has_ranks & (pl.col("ad_id").n_unique().over(_AUCTION) > 1),
    )
    if not scores and winners["is_unranked"].any():
        raise InputError(
            "Several ads are shown at once, and nothing orders them. Add their position."
        )
    rows = rows.join(winners, on="row_index", how="left", maintain_order="left")
    return rows.with_columns(
        pl.col("reason").fill_null(pl.col("fault")),
        position=pl.when(has_flag).then("place").otherwise("position"),
    ).drop("row_index", "place", "fault")
