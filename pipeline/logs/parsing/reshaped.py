"""`input.reshape`: a table whose rows are what a SELECT makes of another table's."""

import re
from collections.abc import Collection, Iterable, Iterator
from copy import copy
from typing import Self

import polars as pl
import pyarrow as pa

from pipeline.errors import InputError
from pipeline.logs.formats.columnar import Columnar, sliced
from pipeline.logs.formats.table import Cells, RawTable, Wanted
from pipeline.logs.parsing.unused import Role, role_of, shut_out
from pipeline.sql.engine import SqlError, quoted, run
from pipeline.sql.row_wise import ROW, row_wise

DROPPED_THOUGH_CAPPED = "dropped"
"""The fault of an empty row that stands for one which a cap shut out, and the query left out."""

_FAULT = "__fault"
_SLICE_BYTES = 4 << 20
_MOST_ROWS = 1_000_000  # That one query may give. A slice that gives more is split.
_SURELY_WRONG = 100  # If this many rows fail before any passes, the fault is the query's.


class Reshaped(Columnar):
    def __init__(self, raw: RawTable, query: str, zone: str, null_values: Collection[str]) -> None:
        self.raw, self.zone, self.null_values = raw, zone, null_values
        try:
            checked = row_wise(query)
            header = raw.outer(filter(None, raw.header))
            named = [n for n in header if checked.names is None or n.lower() in checked.names]
            self.names = named or header[:1]
            log = raw.as_sql(self.names) + "".join(
                f", {'NULL' if cell is None else quoted(cell)}::VARCHAR AS {quoted(name, chr(34))}"
                for name, cell in raw.file.partitions.items()
                if name not in header
            )
            self.sql = f"WITH log AS (SELECT {log} FROM source) FROM ({checked.sql})"
            self.shape = self._run(self.sql, raw.no_rows(self.names)).schema
        except SqlError as error:
            raise InputError(
                f"{raw.file.name}: input.reshape cannot be used: {error}. It must be a SELECT FROM "
                f"log, whose columns are {', '.join(map(repr, raw.outer(raw.header)[:30]))}. The "
                "cells of a text file are text, so cast them, as in bid::DOUBLE."
            ) from error
        super().__init__(raw.file, pa.schema(field for field in self.shape if field.name != ROW))
        self.notes, self.metadata, self.separator = raw.notes, raw.metadata, raw.separator

    def pieces(self, parsed: Collection[str], time: str | None, rows: int) -> list[RawTable]:
        parts = [] if self._has_text(parsed) else self.raw.pieces((), None, rows)
        return [self._over(part) for part in parts] if len(parts) > 1 else [self]

    def _over(self, raw: RawTable) -> Self:
        piece = copy(self)
        piece.raw, piece.notes = raw, raw.notes
        return piece

    def _cells_of(self, batch: pa.RecordBatch, numbers: pa.Array, wanted: Wanted) -> Cells:
        cells = super()._cells_of(batch, pa.arange(0, len(batch)), wanted)
        rows, faults = (pl.Series(batch[name]).gather(cells.rows) for name in (ROW, _FAULT))
        return Cells(cells.columns, rows.cast(pl.Int64), faults=faults)

    def _read(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        failures, has_passed = 0, False
        for raw in self.raw.whole_rows(self.names, self.null_values):
            parts = []
            for some in sliced(raw, max(len(raw) * _SLICE_BYTES // (raw.nbytes + 1), 1)):
                for part in self._results(pa.table(some)):
                    is_bad = len(part) > 0 and part[_FAULT][0].as_py() not in (
                        None,
                        DROPPED_THOUGH_CAPPED,
                    )
                    failures, has_passed = failures + is_bad, has_passed or not is_bad
                    if failures == _SURELY_WRONG and not has_passed:
                        raise InputError(f"{self.file.name}, row {part[ROW][0]}: {part[_FAULT][0]}")
                    parts.append(part.select([*columns, ROW, _FAULT]))
                    if sum(map(len, parts)) >= rows:
                        yield from pa.concat_tables(parts).combine_chunks().to_batches()
                        parts = []
            yield from pa.concat_tables(parts).combine_chunks().to_batches() if parts else ()

    def _results(self, raw: pa.Table) -> Iterator[pa.Table]:
        """What the query makes of these rows. Those on which it fails are found by halving."""
        try:
            shaped = self._run(self.sql, raw)
            if dropped := self._dropped_though_capped(raw, shaped):
                yield self._empty_rows(dropped, DROPPED_THOUGH_CAPPED)
        except SqlError as error:
            if len(raw) > 1:
                yield from self._results(raw[: len(raw) // 2])
                yield from self._results(raw[len(raw) // 2 :])
                return
            yield self._salvaged(raw, f"input.reshape fails on it: {error}.")
        else:
            yield _with_fault(shaped, None)

    def _dropped_though_capped(self, raw: pa.Table, shaped: pa.Table) -> set[int]:
        names = [name for name in raw.column_names if role_of(name) in (Role.STATUS, Role.CAPPED)]
        rows = pl.DataFrame(raw.select([*names, ROW]))
        capped = set(rows.filter(shut_out(rows))[ROW])
        return capped and capped - set(shaped[ROW].to_pylist())

    def _empty_rows(self, rows: Iterable[int], fault: str) -> pa.Table:
        return _with_fault(pa.Table.from_pylist([{ROW: row} for row in rows], self.shape), fault)

    def _salvaged(self, raw: pa.Table, fault: str) -> pa.Table:
        """What can be had of a bad row, so that its auction is known and is left out with it."""
        try:
            # DuckDB writes every cast of the query in this form.
            shaped = self._run(re.sub(r"\bCAST\(", "TRY_CAST(", self.sql), raw)
        except SqlError:
            shaped = self.shape.empty_table()
        return _with_fault(shaped, fault) or self._empty_rows(raw[ROW].to_pylist(), fault)

    def _run(self, sql: str, raw: pa.Table) -> pa.Table:
        shaped = run(f"{sql} LIMIT {_MOST_ROWS + 1}", raw, self.zone)
        if len(shaped) > _MOST_ROWS:
            raise SqlError(f"it gives over {_MOST_ROWS:,} rows, which is the limit")
        # Each `*` has brought another copy of the row's number.
        return shaped.drop_columns([n for n in shaped.column_names if n.startswith(f"{ROW}_")])


def _with_fault(rows: pa.Table, fault: str | None) -> pa.Table:
    return rows.append_column(_FAULT, pa.repeat(pa.scalar(fault, pa.string()), len(rows)))
