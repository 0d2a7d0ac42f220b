"""Columns from formats in which each cell has a type of its own."""

from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import polars as pl

_EXACT = 1e15  # A spreadsheet keeps 15 digits.


def as_column(cells: Sequence[Any], *, is_text: bool) -> pl.Series:
    kinds = set(map(type, cells)) - {type(None)}
    if kinds <= {str}:
        return pl.Series(cells, dtype=pl.String)
    if kinds == {bool} and not is_text:
        return pl.Series(cells, dtype=pl.Boolean)
    if kinds <= {bytes, memoryview}:
        return pl.Series(_each(bytes, cells), dtype=pl.Binary)
    if kinds == {int}:
        with suppress(OverflowError, TypeError):
            return pl.Series(cells, dtype=pl.Int64)
    elif kinds <= {int, float, Decimal} and not is_text:
        with suppress(OverflowError):
            numbers = cells if kinds == {float} else _each(float, cells)
            return pl.Series(numbers, dtype=pl.Float64, strict=False)
    return pl.Series([_spelt(cell, is_text) for cell in cells], dtype=pl.String)


def _each(kind: type, cells: Sequence[Any]) -> list[Any]:
    return [None if cell is None else kind(cell) for cell in cells]


def _spelt(cell: object, is_text: bool) -> str | None:
    if isinstance(cell, bool):
        return str(cell).lower()
    if isinstance(cell, Decimal):
        whole, _, fraction = f"{cell:f}".partition(".")
        return f"{whole}.{fraction.rstrip('0')}".rstrip(".")
    if not isinstance(cell, float):
        return None if cell is None else str(cell)
    if abs(cell) < _EXACT and (is_text or cell.is_integer()):
        return str(cell).removesuffix(".0")
    # With an exponent, a number reads alike under either decimal mark, and an id is refused.
    return f"{cell:.16E}"
