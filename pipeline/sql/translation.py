"""Translate a condition from SQLite's dialect to DuckDB's, and find how to read each column."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import sqlglot
from sqlglot import exp

from pipeline.sql.engine import SqlError, value_of
from pipeline.sql.readings import NUMBERS, Reading, Use
from pipeline.sql.row_wise import row_wise

_TYPES = {
    "text": "VARCHAR",
    "whole": "HUGEINT",
    "number": "DOUBLE",
    "flag": "BOOLEAN",
    "time": "TIMESTAMP",
}
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ]\d|$)")
_NUMBER = re.compile(r"-?\d+(\.\d*)?")
# These give one of their arguments, whose type is thus set by what is done with the result.
_CHOOSING = exp.Paren | exp.Coalesce | exp.Nullif | exp.Greatest | exp.Least | exp.Case | exp.If
_EQUALITY = exp.EQ | exp.NEQ | exp.In | exp.NullSafeEQ | exp.NullSafeNEQ
_ORDERING = exp.GT | exp.GTE | exp.LT | exp.LTE | exp.Between
# SQLite gives NULL for an argument outside their domain, and DuckDB would stop.
_PARTIAL = exp.Sqrt | exp.Ln | exp.Log | exp.Pow | exp.Asin | exp.Acos


def translated(text: str) -> tuple[str, list[Use]]:
    """Translate a condition to DuckDB's SQL, and return it with the uses of its columns.

    Columns are replaced by terms: `c2_0` is the first term of the third use.
    """
    try:
        # SQLite's dialect takes a name in any kind of quotes.
        tree = exp.paren(sqlglot.parse_one(text, "sqlite", into=exp.Condition), copy=False)
        if tree.find(exp.Query):
            raise SqlError("it cannot hold a query")
        for node in reversed(list(tree.walk())):
            _mend(node)
        row_wise(f"SELECT {tree.sql('duckdb')} FROM log")
        uses = _Uses()
        for node in reversed(list(tree.walk())):  # Operands come before what is done with them.
            uses.add_operands_of(node)
        uses.add_tests([tree])
        if not any(use.columns for use in uses.numbers):
            raise SqlError("it names no column")
        if _kind(tree) != "flag":
            raise SqlError("it is not true or false")
        return tree.sql("duckdb"), list(uses.numbers)
    except (sqlglot.errors.SqlglotError, RecursionError) as error:
        raise SqlError("it is not a SQL condition") from error


def _mend(node: Any) -> None:
    """Rewrite what DuckDB would take otherwise than SQLite does, or than a text file allows."""
    if isinstance(node, exp.Add | exp.Sub | exp.Mul | exp.Div):
        for operand in list(node.iter_expressions()):
            if isinstance(operand.unnest(), exp.Predicate | exp.Connector | exp.Not):
                operand.replace(exp.cast(operand, "INT"))
    elif isinstance(node, exp.Cast) and node.to.is_type("DECIMAL") and not node.to.expressions:
        node.set("to", exp.DataType.build("DOUBLE"))  # DuckDB would keep only three decimals.
    elif isinstance(node, exp.Cast) and node.to.is_type(*exp.DataType.INTEGER_TYPES):
        whole = exp.func("TRUNC", node.this) if _columns([node.this]) else node.this
        node.replace(exp.TryCast(this=whole, to=exp.DataType.build("INT128")))
    elif isinstance(node, exp.Date | exp.TsOrDsToTimestamp):
        node.replace(exp.cast(node.this, "DATE" if isinstance(node, exp.Date) else "TIMESTAMP"))
    elif isinstance(node, _PARTIAL):
        node.replace(exp.Try(this=node.copy()))
    elif isinstance(node, exp.Case) and (subject := node.this):
        node.set("this", None)
        for branch in node.args["ifs"]:
            branch.set("this", exp.EQ(this=subject.copy(), expression=branch.this))


class _Uses:
    """Replaces the columns of a tree, and the literals that are read with them, by their terms."""

    def __init__(self) -> None:
        self.numbers: dict[Use, int] = {}

    def add_operands_of(self, node: Any) -> None:
        operands = list(node.iter_expressions())
        if isinstance(node, exp.Connector | exp.Not | exp.If):
            self.add_tests([node.this] if isinstance(node, exp.If) else operands)
        elif isinstance(node, _EQUALITY | _ORDERING | exp.Is):
            self._add_compared(node, operands)
        elif isinstance(node, exp.Cast):
            reading = _kind(exp.Cast(this=exp.null(), to=node.to.copy()))
            self._add_each(_columns(operands), NUMBERS if reading == "number" else (reading,))
            if reading == "time" and node.this.is_string and _DATE.match(node.this.name):
                self._add([], [node.this], ("time",))
        elif not isinstance(node, _CHOOSING) and (columns := _columns(operands)):
            self._add_each(columns, _accepted_by(node, columns))

    def add_tests(self, operands: Sequence[Any]) -> None:
        self._add_each(_columns(operands), ("flag",))

    def _add_compared(self, node: Any, operands: Sequence[Any]) -> None:
        if isinstance(node, _ORDERING):
            operands = _with_numbers_unquoted(operands)
        if not (columns := _columns(operands)):
            return
        others = [term for term in _terms(operands) if not _is_untyped(term)]
        others = [term for term in others if not isinstance(term, exp.Null)]
        texts = [term for term in others if term.is_string]
        kinds = {_kind(term) for term in others if not term.is_string}
        if "number" in kinds:
            self._add_each(columns, NUMBERS, is_equality=isinstance(node, _EQUALITY))
        elif kinds:
            self._add_each(columns, (kinds.pop(),))
        elif texts and all(_DATE.match(text.name) for text in texts):
            self._add(columns, texts, ("time", "text"))
        elif texts and all(text.name.lower() in ("true", "false") for text in texts):
            self._add(columns, texts, ("flag", "text"))
        elif texts or len(columns) == 1:
            # An empty cell of a text file is a null, and should still equal ''.
            is_blank = any(not text.name for text in texts)
            for column in columns:
                [term] = self._add([column], [], ("text",))
                if is_blank:
                    term.replace(exp.Coalesce(this=term.copy(), expressions=[exp.convert("")]))
        else:
            self._add(columns, [], (*NUMBERS, "time", "text"))

    def _add_each(self, columns: Sequence[Any], readings: tuple[Reading, ...], **how: bool) -> None:
        for column in columns:
            self._add([column], [], readings, **how)

    def _add(
        self,
        columns: Sequence[Any],
        literals: Sequence[Any],
        readings: tuple[Reading, ...],
        is_equality: bool = False,
    ) -> list[Any]:
        names = tuple(".".join(part.name for part in column.parts) for column in columns)
        use = Use(names, tuple(text.name for text in literals), readings, is_equality)
        number, terms = self.numbers.setdefault(use, len(self.numbers)), []
        for place, node in enumerate([*columns, *literals]):
            terms.append(node.replace(exp.column(f"c{number}_{place}")))
            terms[-1].meta["reading"] = readings[0]
        return terms


def _with_numbers_unquoted(operands: Sequence[Any]) -> list[Any]:
    """Turn quoted numbers into numbers, as in `bid > '9.5'`, unless they are compared with text."""

    def is_quoted(term: Any) -> bool:
        return bool(term.is_string and _NUMBER.fullmatch(term.name))

    others = (term for term in _terms(operands) if not (is_quoted(term) or _is_untyped(term)))
    if not any(map(is_quoted, operands)) or any(_kind(term) != "number" for term in others):
        return list(operands)
    return [x.replace(exp.Literal.number(x.name)) if is_quoted(x) else x for x in operands]


def _accepted_by(function: Any, columns: Sequence[Any]) -> tuple[Reading, ...]:
    """The first readings of these arguments for which DuckDB has the function."""
    choices: list[tuple[Reading, ...]] = [("text",), NUMBERS, ("time",)]
    for readings in choices:
        for column in columns:
            column.meta["reading"] = readings[0]
        with suppress(SqlError):
            _kind(function)
            return readings
    return ("text",)  # The whole condition then fails, with DuckDB's own reason.


def _kind(node: Any) -> Reading:
    """Ask DuckDB for the type of an expression whose columns all have a reading."""
    if node.is_number:
        return "number"

    def typed(term: Any) -> Any:
        is_column = isinstance(term, exp.Column)
        return (
            exp.cast(exp.null(), _TYPES[term.meta["reading"]], dialect="duckdb")
            if is_column
            else term
        )

    name = value_of(f"typeof({node.transform(typed).sql('duckdb')})")
    if name.startswith(("DATE", "TIMESTAMP")):
        return "time"
    return "text" if name == "VARCHAR" else "flag" if name == "BOOLEAN" else "number"


def _columns(operands: Sequence[Any]) -> list[Any]:
    """The columns, among these operands and their choices, that have no reading yet."""
    return list(filter(_is_untyped, _terms(operands)))


def _is_untyped(node: Any) -> bool:
    return isinstance(node, exp.Column) and "reading" not in node.meta


def _terms(operands: Sequence[Any]) -> Iterator[Any]:
    """Each operand, or for one that chooses among values, each of those."""
    for operand in operands:
        if isinstance(operand, _CHOOSING):
            test = operand.this if isinstance(operand, exp.If) else None
            yield from _terms([each for each in operand.iter_expressions() if each is not test])
        else:
            yield operand
