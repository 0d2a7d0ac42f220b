"""Set aside the rows that a cap, a budget or pacing kept out, to be stored apart."""

import uuid
from pathlib import Path

import polars as pl

from pipeline.logs.assembly.tally import Tally, day_name
from pipeline.schema import COLUMNS, SHUT_OUT, their_name


def without_capped(
    rows: pl.DataFrame, tally: Tally, folder: Path, *, is_timed: bool
) -> tuple[pl.DataFrame, list[tuple[str, Path]]]:
    """Return the rows that competed, and for each day a file of those that a cap kept out.

    A row that was kept out need not have a bid.
    """
    if not (flags := [name for name in SHUT_OUT if name in rows]):
        return rows, []
    has_day = pl.col("day").is_not_null() | (not is_timed)
    is_out = pl.any_horizontal(flags).fill_null(False) & has_day
    # A flagged row that was shown stays, to be rejected as bad.
    is_out &= pl.col("position").fill_null(0) <= 0
    capped = rows.filter(is_out).unique(["auction", "ad_id"], keep="first", maintain_order=True)
    names = [name for name in rows.columns if name in COLUMNS or their_name(name)]
    files = []
    for day_rows in capped.with_columns(timestamp="start").partition_by("day"):
        tally.count("capped_rows", day_rows)
        path = folder / f"{uuid.uuid4().hex}.parquet"
        day_rows.select(*names, *flags, "auction_hash").write_parquet(path, compression_level=1)
        files.append((day_name(day_rows["day"][0]), path))
    return rows.filter(~is_out), files
