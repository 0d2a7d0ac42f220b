"""Columns from formats in which each cell has a type of its own."""

from collections.abc import Sequence

import polars as pl

_EXACT = 1e15  # A spreadsheet keeps 15 digits.


def as_column(cells: Sequence[object], *, is_text: bool) -> pl.Series:
    kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {str}:
        return pl.Series(cells, dtype=pl.String)
    if kinds == {bool} and not is_text:
        return pl.Series(cells, dtype=pl.Boolean)
    if float in kinds and kinds <= {int, float} and not is_text:
        return pl.Series(cells, dtype=pl.Float64, strict=False)
    return pl.Series([_spelt(cell, is_text) for cell in cells], dtype=pl.String)


def _spelt(cell: object, is_text: bool) -> str | None:
    if isinstance(cell, bool):
        return str(cell).lower()
    if not isinstance(cell, float):
        return None if cell is None else str(cell)
    if abs(cell) < _EXACT and (is_text or cell.is_integer()):
        return str(cell).removesuffix(".0")
    # With an exponent, a number reads alike under either decimal mark, and an id is refused.
    return f"{cell:.16E}"
