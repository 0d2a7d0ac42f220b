"""Copies that were made when `104.0` and `\\N` were read as they stand, and UUIDs as bytes.

Their files may have gone, so their rows are mended each time that they are read.
"""

from collections.abc import Iterable, Sequence

import polars as pl

from pipeline.logs.formats.arrow_types import with_dashes
from pipeline.logs.parsing.text_cells import (
    are_whole_numbers,
    has_float_ids,
    without_zero_fractions,
)
from pipeline.schema import COLUMNS

_NULL = "\\N"


def faults(batches: Iterable[pl.DataFrame], columns: dict[str, str]) -> tuple[list[str], list[str]]:
    """The columns that have `\\N`, and those whose ids are floats."""
    nulls, floats, others = set[str](), set[str](), set[str]()
    for rows in batches:
        for cells in rows.drop("reason").select(pl.col(pl.String)).iter_columns():
            name, filled = cells.name, cells.filter(cells != _NULL)
            nulls.update([name] * (len(filled) < cells.count()))
            if name in COLUMNS and (name != "keyword" or columns[name].lower().endswith("id")):
                floats.update([name] * has_float_ids(filled))
                others.update([name] * (not are_whole_numbers(filled)))
    return sorted(nulls), sorted(floats - others)


def mended(
    rows: pl.DataFrame, nulls: Sequence[str], floats: Sequence[str], uuids: Sequence[str]
) -> pl.DataFrame:
    rows = rows.with_columns(with_dashes(rows[name]) for name in uuids)
    rows = rows.with_columns(pl.col(nulls).replace(_NULL, None))
    return rows.with_columns(without_zero_fractions(rows[name]) for name in floats)
