"""`input.where`: a SQL condition on a log's own columns.

The cells of a text file have no type, so each use of a column takes the type of what it is compared
with. Files and tables then agree on which rows pass.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, Self

import polars as pl

from pipeline.errors import InputError, suggest
from pipeline.logs.formats.header import plain
from pipeline.logs.formats.table import RawTable

Kind = Literal["text", "number", "flag", "time", "any"]
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d|$)")


def further(their: str) -> str:
    """The name in a batch of a column that is none of ours."""
    return f"further:{their}"


@dataclass(frozen=True)
class _Term:
    text: str
    """A column's name, or a time that is written out."""
    kind: Kind
    is_column: bool = True


@dataclass(frozen=True)
class Condition:
    test: pl.Expr
    terms: tuple[_Term, ...]
    """What the test calls `c0`, `c1` and so on."""

    @classmethod
    def of(cls, text: str, table: RawTable, header: Sequence[str]) -> Self:
        test, terms = _parsed(text)
        found = (
            _Term(_their_name(term.text, table, header), term.kind) if term.is_column else term
            for term in terms
        )
        return cls(test, tuple(found))

    @property
    def wanted(self) -> dict[str, bool]:
        """Its columns, and whether each is needed as text."""
        texts = {term.text for term in self.terms if term.kind == "text"}
        return {term.text: term.text in texts for term in self.terms if term.is_column}

    def holds(self, raw: pl.DataFrame, typed: Callable[[pl.Series, Kind], pl.Series]) -> pl.Series:
        """True, false, or null where a cell is empty or is not of the type that is needed."""
        columns = {
            f"c{number}": typed(
                raw[further(term.text)]
                if term.is_column
                else pl.repeat(term.text, len(raw), eager=True),
                term.kind,
            )
            for number, term in enumerate(self.terms)
        }
        return _evaluated(pl.DataFrame(columns), self.test)


def _evaluated(cells: pl.DataFrame, test: pl.Expr) -> pl.Series:
    try:
        passes = cells.with_columns(passes=test)["passes"]
    except pl.exceptions.PolarsError as error:
        raise _refusal(str(error).partition("\n")[0]) from error
    if passes.dtype != pl.Boolean:
        raise _refusal("it is not true or false")
    return passes


def _refusal(cause: str) -> InputError:
    return InputError(
        f"input.where cannot be used: {cause.rstrip('.')}. Write a SQL condition on the log's own "
        """columns, such as status <> 'blocked'. Text takes 'single' quotes, and names "double"."""
    )


@lru_cache
def _parsed(text: str) -> tuple[pl.Expr, tuple[_Term, ...]]:
    import sqlglot
    from sqlglot import exp

    try:
        # SQLite's dialect takes a name in any kind of quotes.
        tree = exp.paren(sqlglot.parse_one(text, "sqlite", into=exp.Condition))
    except (sqlglot.errors.SqlglotError, RecursionError) as error:
        raise _refusal("it is not a SQL condition") from error
    if tree.find(exp.Query, exp.Star):
        raise _refusal("it cannot hold a query")
    tree = tree.transform(_as_meant)
    terms, replacements = list[_Term](), list[tuple[Any, Any]]()
    for node in tree.find_all(exp.Column, exp.Literal):
        name = exp.column(f"c{len(terms)}")
        if isinstance(node, exp.Column):
            terms.append(_Term(".".join(part.name for part in node.parts), _kind(node)))
            # An empty cell of a text file is a null, and should still equal ''.
            is_blank = any(other.is_string and not other.name for other in _others(node))
            replacements.append((node, exp.func("COALESCE", name, "''") if is_blank else name))
        elif _is_time(node) and not isinstance(node.parent, exp.Like | exp.ILike):
            terms.append(_Term(node.name, "time", is_column=False))
            replacements.append((node, name))
    if not any(term.is_column for term in terms):
        raise _refusal("it names no column")
    for node, replacement in replacements:
        node.replace(replacement)
    try:
        test = pl.sql_expr(tree.sql("postgres"))
    except pl.exceptions.PolarsError as error:
        raise _refusal(str(error)) from error
    return test, tuple(terms)


def _as_meant(node: Any) -> Any:
    """A database would take '2' for a number and 'true' for a flag. A text file cannot say."""
    from sqlglot import exp

    if isinstance(node, exp.Date):
        return exp.cast(node.this, "DATE")
    if isinstance(node, exp.Literal) and node.is_string:
        is_ordered = isinstance(node.parent, exp.GT | exp.GTE | exp.LT | exp.LTE | exp.Between)
        if is_ordered and re.fullmatch(r"-?\d+(\.\d*)?", node.name):
            return exp.Literal.number(node.name)
        if isinstance(node.parent, exp.EQ | exp.NEQ) and node.name.lower() in ("true", "false"):
            return exp.Boolean(this=node.name.lower() == "true")
    return node


def _operation(node: Any) -> tuple[Any, Any]:
    """The node, with any brackets or COALESCE around it, and what is done with that."""
    from sqlglot import exp

    while node.parent.parent and isinstance(node.parent, exp.Paren | exp.Coalesce):
        node = node.parent
    return node, node.parent


def _others(column: Any) -> list[Any]:
    """What the column is compared with."""
    node, operation = _operation(column)
    return [other.unnest() for other in operation.iter_expressions() if other is not node]


def _kind(column: Any) -> Kind:
    from sqlglot import exp

    operation, others = _operation(column)[1], _others(column)
    arithmetic = exp.Add | exp.Sub | exp.Mul | exp.Div | exp.Mod | exp.Neg | exp.Abs | exp.Round
    is_test = isinstance(operation, exp.Connector | exp.Not | exp.Paren)
    if is_test or any(isinstance(other, exp.Boolean) for other in others):
        return "flag"
    if isinstance(operation, exp.Is):
        return "any"
    if isinstance(operation, exp.Cast):
        if operation.to.is_type(*exp.DataType.TEMPORAL_TYPES):
            return "time"
        return "text" if operation.to.is_type(*exp.DataType.TEXT_TYPES) else "number"
    if isinstance(operation, exp.Extract):
        return "time"
    if isinstance(operation, arithmetic):
        return "number"
    if not isinstance(operation, exp.Predicate) or isinstance(operation, exp.Like | exp.ILike):
        return "text"
    if any(_is_time(literal) for other in others for literal in other.find_all(exp.Literal)):
        return "time"
    if any(other.is_string for other in others):
        return "text"
    if not isinstance(operation, exp.EQ | exp.NEQ | exp.In | exp.NullSafeEQ | exp.NullSafeNEQ):
        return "number"
    numbers = [other for other in others if other.is_number or isinstance(other, arithmetic)]
    if any(re.fullmatch(r"\d{16,}", number.name) for number in numbers):
        raise _refusal("a number of over 15 digits would be rounded, so put it in quotes")
    return "number" if numbers else "text"


def _is_time(literal: Any) -> bool:
    return bool(literal.is_string and _DATE.match(literal.name))


def _their_name(name: str, table: RawTable, header: Sequence[str]) -> str:
    alike = [
        each for each in header if plain(name) in (plain(each), plain(each.rpartition(".")[2]))
    ]
    if name in header or (table.omits_empty and not alike):
        return name
    if len(alike) != 1:
        raise InputError(
            f"{table.file.name} has {len(alike) or 'no'} columns named {name!r}, which input.where "
            f"uses. {suggest(name, alike or header[:50])}"
        )
    return alike[0]
