"""Make whole auctions out of validated rows: one row for each ad, with its click, in tie order."""

from collections import Counter
from collections.abc import Sequence
from datetime import timedelta

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.files import LogFile
from pipeline.logs.schema import COLUMNS

_CANDIDATE = ["auction_id", "ad_id"]
_LONG = timedelta(hours=1)


def assemble(
    rows: pl.DataFrame, clicks: pl.DataFrame | None, files: Sequence[LogFile], repeated_bids: str
) -> tuple[pl.DataFrame, Counter[str]]:
    """The auctions in `rows`, which must hold all of each, and a count of each kind of repair."""
    rows = rows.with_columns(
        *(
            pl.lit(None, column.dtype).alias(name)
            for name, column in COLUMNS.items()
            if name not in rows
        )
    ).with_columns(
        pl.col("keyword").fill_null(""),
        pl.col("advertiser_id").fill_null(pl.col("ad_id")),
        pl.col("position").fill_null(0),
        pl.col("clicked").fill_null(False),
    )
    counts: Counter[str] = Counter()
    for name in ("keyword", "weight"):
        differs = pl.col(name) != pl.col(name).first().over("auction_id")
        if rows.select(differs.any()).item():
            clash = rows.filter(differs.any().over("auction_id")).unique(
                ["auction_id", name], keep="first"
            )
            raise InputError(
                f"{_name_pair(clash, ['auction_id'], files)} has more than one {name}. "
                f"Give each auction its own auction_id, and one {name}."
            )

    if rows.select(pl.col("timestamp").is_not_null().any()).item():
        spans = rows.group_by("auction_id").agg(
            span=pl.col("timestamp").max() - pl.col("timestamp").min()
        )
        counts["long_auctions"] = int((spans["span"] > _LONG).sum())
    rows = rows.with_columns(start=pl.col("timestamp").min().over("auction_id"))
    rows = _one_row_per_ad(rows, files, repeated_bids, counts)
    if clicks is not None:
        rows = _add_clicks(rows, clicks, counts)

    # Ties go to the better logged position, then the smaller ad_id.
    rank = pl.when(pl.col("position") > 0).then("position")
    rows = rows.sort("lot", "auction_id", rank, "ad_id", nulls_last=True)
    same_auction = pl.col("auction_id") == pl.col("auction_id").shift()
    if rows.select((same_auction & (rank == rank.shift())).any()).item():
        clash = rows.filter(pl.col("position") > 0, pl.len().over("auction_id", "position") > 1)
        raise InputError(
            f"{_name_pair(clash, ['auction_id', 'position'], files)} holds two ads. "
            "Give each page its own auction_id, and each shown ad its own position."
        )
    return rows.with_columns(timestamp="start").select(
        *COLUMNS, pl.col("^extra:.*$"), "lot"
    ), counts


def _one_row_per_ad(
    rows: pl.DataFrame, files: Sequence[LogFile], repeated_bids: str, counts: Counter[str]
) -> pl.DataFrame:
    is_repeat = rows.select(pl.len().over(_CANDIDATE) > 1).to_series()
    if not is_repeat.any():
        return rows
    repeats = rows.filter(is_repeat).sort("file", "row")
    distinct = repeats.unique(list(COLUMNS), keep="last", maintain_order=True)
    counts["duplicate_rows"] = len(repeats) - len(distinct)

    clash = distinct.filter(pl.len().over(_CANDIDATE) > 1)
    if len(clash) and repeated_bids == "error":
        raise InputError(
            f"{_name_pair(clash, _CANDIDATE, files)} has several different rows. If bids are "
            'revised within an auction, set repeated_bids = "highest" or "last" under [input].'
        )
    if repeated_bids == "highest":
        # Every column takes part, so that among equal bids the choice does not rest on row order.
        shown_highest = pl.when(pl.col("position") > 0).then(-pl.col("position"))
        distinct = distinct.sort(
            "bid", shown_highest, "clicked", *(c for c in COLUMNS if c not in ("bid", "clicked"))
        )
    else:
        distinct = distinct.sort("timestamp", "file", "row")
    kept = distinct.with_columns(pl.col("clicked").any().over(_CANDIDATE)).unique(
        _CANDIDATE, keep="last"
    )
    counts["superseded_bids"] = len(distinct) - len(kept)
    return pl.concat([rows.filter(~is_repeat), kept])


def _add_clicks(rows: pl.DataFrame, clicks: pl.DataFrame, counts: Counter[str]) -> pl.DataFrame:
    distinct = clicks.select(_CANDIDATE).unique().with_columns(in_click_log=True)
    rows = rows.join(distinct, on=_CANDIDATE, how="left")
    counts["repeated_clicks"] = len(clicks) - len(distinct)
    counts["matched_clicks"] = int(rows["in_click_log"].sum())
    counts["unmatched_clicks"] = len(distinct) - counts["matched_clicks"]
    return rows.with_columns(clicked=pl.col("clicked") | pl.col("in_click_log").is_not_null())


def _name_pair(clash: pl.DataFrame, key: list[str], files: Sequence[LogFile]) -> str:
    """Where the first two rows that share a key are, and the key."""
    clash = clash.sort("file", "row")
    pair = clash.join(clash.head(1), on=key, how="semi", maintain_order="left").head(2).to_dicts()
    places = " and ".join(files[row["file"]].where(row["row"]) for row in pair)
    return f"{places}: " + ", ".join(f"{name} {pair[0][name]!r}" for name in key)
