"""Keep an impression's conversions, whichever of its rows or clicks reports them.

Conversions arrive late, so a row may be exported first without them and then with them. The
largest count is therefore taken, and never the sum.
"""

from collections.abc import Sequence

import polars as pl

from pipeline.schema import CONVERSIONS, only, with_all

_COUNT, _VALUE = map(pl.col, CONVERSIONS)


def pooled(rows: pl.DataFrame, key: Sequence[str]) -> pl.DataFrame:
    """Give the rows of each key its largest `converted`, and the value that came with that."""
    if not (names := [name for name in CONVERSIONS if name in rows]):
        return rows
    of_most = pl.when(_COUNT > 0, pl.col("most") == _COUNT).then(_VALUE)
    shared = with_all(rows.select(*key, *names), only(*CONVERSIONS))
    shared = shared.with_columns(most=_COUNT.max().over(key)).select(
        converted="most",
        conversion_value=pl.coalesce(of_most.max().over(key), _VALUE, _VALUE.max().over(key)),
    )
    return rows.with_columns(shared.select(names))


def pooled_among(rows: pl.DataFrame, is_repeated: pl.Series, key: Sequence[str]) -> pl.DataFrame:
    """Pool only the rows that may share their key, as they are usually few."""
    names = [name for name in CONVERSIONS if name in rows]
    if not names:
        return rows
    return _written(rows, is_repeated.arg_true(), pooled(rows.filter(is_repeated), key)[names])


def with_conversions(rows: pl.DataFrame, clicks: pl.DataFrame) -> pl.DataFrame:
    """Add the conversions of the clicks, each of which has the `row_index` of its impression."""
    names = [name for name in CONVERSIONS if name in clicks]
    if not names:
        return rows
    clicks = with_all(pooled(clicks, ["row_index"]), only(*CONVERSIONS))
    clicks = clicks.group_by("row_index").agg(count=_COUNT.max(), value=_VALUE.max())
    clicks = clicks.sort("row_index")
    own = with_all(rows.select(names)[clicks["row_index"]], only(*CONVERSIONS))
    count, value = pl.col("count"), pl.col("value")
    # A click that did not convert often has a value of 0, which must not displace a predicted one.
    is_weaker = (count == 0) | (count < _COUNT)
    merged = own.hstack(clicks).select(
        converted=pl.max_horizontal(_COUNT, count),
        conversion_value=pl.coalesce(pl.when(is_weaker).then(_VALUE), value, _VALUE),
    )
    return _written(rows, clicks["row_index"], merged[names])


def _written(rows: pl.DataFrame, index: pl.Series, cells: pl.DataFrame) -> pl.DataFrame:
    return rows.with_columns(rows[new.name].clone().scatter(index, new) for new in cells)
