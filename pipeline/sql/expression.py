"""Evaluate a user's SQL expression on typed columns, with one result for each row."""

import re
from functools import lru_cache

import polars as pl

from pipeline.sql.engine import SqlError, run
from pipeline.sql.row_wise import ROW, Node, as_sql, nodes_of, parsed, row_wise


@lru_cache(maxsize=1024)
def columns_in(expression: str) -> tuple[str, ...]:
    """The names that may be columns, as spelt. It raises `SqlError` unless it is row-wise."""
    if row_wise(_query(expression, "log")).names is None:
        raise SqlError("it has a *. Name each column")
    return columns_of(parsed_expression(expression))


def names_in(expression: str) -> frozenset[str]:
    """The names that may be columns, in lower case."""
    return frozenset(map(str.lower, columns_in(expression)))


def columns_of(node: Node) -> tuple[str, ...]:
    return tuple(sorted({name for each in nodes_of(node) for name in each.get("column_names", ())}))


def parsed_expression(expression: str) -> Node:
    """DuckDB's parse tree of an expression."""
    selected: list[Node] = _selected(parsed(_query(expression, "log")))
    if len(selected) != 1:
        raise SqlError("it does not give one value for each row")
    return selected[0]


def sql_of(node: Node) -> str:
    _selected(query := parsed("SELECT 1"))[:] = [node]
    return as_sql(query).removeprefix("SELECT ")


def _selected(query: Node) -> list[Node]:
    return query["statements"][0]["node"].get("select_list", [])  # type: ignore[no-any-return]


def evaluated(expression: str, columns: list[pl.Series], rows: int, zone: str) -> pl.Series:
    table = pl.DataFrame([*columns, pl.int_range(rows, eager=True).alias(ROW)])
    result = run(_query(expression, "source"), table.to_arrow(), zone)
    if result.shape != (rows, 1):
        raise SqlError("it does not give one value for each row")
    return pl.Series(result[0])


def _query(expression: str, table: str) -> str:
    """Wrap an expression in a SELECT, ending the line first in case it ends in a comment."""
    return f"SELECT ({expression}\n) FROM {table}"


def literals_in(expression: str) -> list[str]:
    """The texts that an expression quotes."""
    return [text.replace("''", "'") for text in re.findall(r"'((?:[^']|'')*)'", expression)]
