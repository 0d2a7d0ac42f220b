"""Run a row-wise query on a table's rows, so that a row on which it fails spoils no other."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import Self

import pyarrow as pa

from pipeline.sql.engine import SqlError, quoted, run
from pipeline.sql.row_wise import ROW, RowWiseQuery

FAULT = "__fault"
"""The column of a result that says why the query failed on a row, or is null."""

_SLICE_BYTES = 4 << 20
# The most rows that one query may return. A slice that returns more is halved.
_MOST_ROWS = 1_000_000
_MOST_SALVAGED = 10_000


@dataclass(frozen=True)
class Reshaping:
    sql: str
    lenient_sql: str
    zone: str
    schema: pa.Schema
    """The schema of the result: the query's own columns, and `ROW`."""

    @classmethod
    def of(cls, query: RowWiseQuery, columns: str, no_rows: pa.Table, zone: str) -> Self:
        """Bind a query to a table's columns, and find the schema of its result.

        `columns` is the select list that makes the table `log` from rows with the types of
        `no_rows`.
        """
        sql, lenient_sql = (
            f"WITH log AS (SELECT {columns} FROM source) FROM ({select})"
            for select in (query.sql, query.lenient_sql)
        )
        return cls(sql, lenient_sql, zone, _limited(sql, no_rows, zone).schema)

    def results(self, rows: pa.Table) -> Iterator[tuple[pa.Table, pa.Table]]:
        """Yield the rows a slice at a time, each with its result. A bad row is a slice alone."""
        size = max(len(rows) * _SLICE_BYTES // (rows.nbytes + 1), 1)
        for start in range(0, len(rows), size):
            yield from self._halving(rows.slice(start, size))

    def empty_rows(self, numbers: pa.Array, fault: str) -> pa.Table:
        columns = {field.name: pa.nulls(len(numbers), field.type) for field in self.schema}
        return _with_fault(pa.table(columns | {ROW: numbers}).cast(self.schema), fault)

    def _halving(self, rows: pa.Table) -> Iterator[tuple[pa.Table, pa.Table]]:
        try:
            result = _with_fault(_limited(self.sql, rows, self.zone), None)
        except SqlError as error:
            if len(rows) > 1:
                yield from self._halving(rows[: len(rows) // 2])
                yield from self._halving(rows[len(rows) // 2 :])
                return
            result = self._salvaged(rows, f"input.reshape fails on it: {error}.")
        yield rows, result

    def _salvaged(self, row: pa.Table, fault: str) -> pa.Table:
        """Evaluate each column of a failing row alone, so that its auction can be rejected too."""
        rows = self.empty_rows(row[ROW].combine_chunks(), fault)
        with suppress(SqlError):
            if numbers := self._column(ROW, row):
                rows = self.empty_rows(numbers, fault)
        # DuckDB works out only the column that is asked for, so one that fails spoils no other.
        for place, field in enumerate(self.schema):
            with suppress(SqlError, pa.ArrowInvalid):
                rows = rows.set_column(place, field, self._column(field.name, row))
        return rows

    def _column(self, name: str, row: pa.Table) -> pa.Array:
        sql = "SELECT " + quoted(name, '"') + f" FROM ({self.lenient_sql})"
        return run(f"{sql} LIMIT {_MOST_SALVAGED}", row, self.zone)[0].combine_chunks()


def _limited(sql: str, rows: pa.Table, zone: str) -> pa.Table:
    result = run(f"{sql} LIMIT {_MOST_ROWS + 1}", rows, zone)
    if len(result) > _MOST_ROWS:
        raise SqlError(f"it gives over {_MOST_ROWS:,} rows, which is the limit")
    # A `*` with a table's name has brought another copy of the row's number.
    return result.drop_columns([name for name in result.column_names if name.startswith(f"{ROW}_")])


def _with_fault(rows: pa.Table, fault: str | None) -> pa.Table:
    return rows.append_column(FAULT, pa.repeat(pa.scalar(fault, pa.string()), len(rows)))
