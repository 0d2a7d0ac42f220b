"""Run a row-wise query on a table's rows, so that a row on which it fails spoils no other."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Self

import pyarrow as pa

from pipeline.sql.engine import SqlError, run
from pipeline.sql.row_wise import ROW, RowWiseQuery

FAULT = "__fault"
"""The column of a result that says why the query failed on a row, or is null."""

_SLICE_BYTES = 4 << 20
_MOST_ROWS = 1_000_000  # That one run may give. A slice that gives more is halved.


@dataclass(frozen=True)
class Reshaping:
    sql: str
    zone: str
    schema: pa.Schema
    """Of the query's own columns, and `ROW`."""

    @classmethod
    def of(cls, query: RowWiseQuery, columns: str, no_rows: pa.Table, zone: str) -> Self:
        """`columns` is the select list that makes `log` of rows with the types of `no_rows`."""
        sql = f"WITH log AS (SELECT {columns} FROM source) FROM ({query.sql})"
        return cls(sql, zone, _limited(sql, no_rows, zone).schema)

    def results(self, rows: pa.Table) -> Iterator[tuple[pa.Table, pa.Table]]:
        """Yield the rows a slice at a time, each with its result. A bad row is a slice alone."""
        size = max(len(rows) * _SLICE_BYTES // (rows.nbytes + 1), 1)
        for start in range(0, len(rows), size):
            yield from self._halving(rows.slice(start, size))

    def empty_rows(self, numbers: Iterable[int], fault: str) -> pa.Table:
        rows = pa.Table.from_pylist([{ROW: number} for number in numbers], self.schema)
        return _with_fault(rows, fault)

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
        """What can be had of a bad row, so that its auction is known and is left out with it."""
        try:
            # DuckDB writes every cast of the query in this form.
            result = _limited(re.sub(r"\bCAST\(", "TRY_CAST(", self.sql), row, self.zone)
        except SqlError:
            result = self.schema.empty_table()
        return _with_fault(result, fault) or self.empty_rows(row[ROW].to_pylist(), fault)


def _limited(sql: str, rows: pa.Table, zone: str) -> pa.Table:
    result = run(f"{sql} LIMIT {_MOST_ROWS + 1}", rows, zone)
    if len(result) > _MOST_ROWS:
        raise SqlError(f"it gives over {_MOST_ROWS:,} rows, which is the limit")
    # Each `*` has brought another copy of the row's number.
    return result.drop_columns([name for name in result.column_names if name.startswith(f"{ROW}_")])


def _with_fault(rows: pa.Table, fault: str | None) -> pa.Table:
    return rows.append_column(FAULT, pa.repeat(pa.scalar(fault, pa.string()), len(rows)))
