"""Evaluate a user's SQL expression on typed columns, with one result for each row."""

import polars as pl

from pipeline.sql.engine import SqlError, run
from pipeline.sql.row_wise import ROW, row_wise


def names_in(expression: str) -> frozenset[str]:
    """The names that may be columns, in lower case. It raises `SqlError` unless it is row-wise."""
    names = row_wise(_query(expression, "log")).names
    if names is None:
        raise SqlError("it has a *. Name each column")
    return names


def evaluated(expression: str, columns: list[pl.Series], rows: int, zone: str) -> pl.Series:
    table = pl.DataFrame([*columns, pl.int_range(rows, eager=True).alias(ROW)])
    result = run(_query(expression, "source"), table.to_arrow(), zone)
    if result.shape != (rows, 1):
        raise SqlError("it does not give one value for each row")
    return pl.Series(result[0])


def _query(expression: str, table: str) -> str:
    """Wrap an expression in a SELECT, ending the line first in case it ends in a comment."""
    return f"SELECT ({expression}\n) FROM {table}"
