"""`input.reshape`: a table whose rows are what a SELECT makes of another table's."""

from collections.abc import Collection, Iterator
from copy import copy
from typing import Self

import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from pipeline.errors import InputError
from pipeline.logs.formats.arrow_types import as_series, holds_cells
from pipeline.logs.formats.columnar import Columnar
from pipeline.logs.formats.table import Cells, RawTable, Wanted
from pipeline.logs.parsing.unused import role_of, shut_out
from pipeline.sql.engine import SqlError, quoted
from pipeline.sql.reshaping import FAULT, Reshaping
from pipeline.sql.row_wise import ROW, row_wise

DROPPED = ("reshaped_away", "dropped_capped_rows")
"""The names of the counts of rows that the query left out.

An empty row that has one of these as its fault adds 1 to that count.
"""

_SURELY_WRONG = 100  # If this many rows fail before any passes, the fault is the query's.


class Reshaped(Columnar):
    def __init__(self, raw: RawTable, text: str, zone: str, null_values: Collection[str]) -> None:
        self.raw, self.null_values = raw, null_values
        header = raw.outer(filter(None, raw.header))
        folders = [
            f"{'NULL' if cell is None else quoted(cell)}::VARCHAR AS " + quoted(name, '"')
            for name, cell in raw.file.partitions.items()
            if name not in header
        ]
        try:
            query = row_wise(text)
            named = [name for name in header if query.names is None or name.lower() in query.names]
            self.names = named or header[:1]
            columns = ", ".join([raw.as_sql(self.names), *folders])
            self.reshaping = Reshaping.of(query, columns, raw.no_rows(self.names), zone)
        except SqlError as error:
            raise InputError(
                f"{raw.file.name}: input.reshape cannot be used: {error}. It must be a SELECT FROM "
                f"log, whose columns are {', '.join(map(repr, header[:30]))}. The cells of a text "
                "file are text, so cast them, as in bid::DOUBLE."
            ) from error
        super().__init__(raw.file, pa.schema(f for f in self.reshaping.schema if f.name != ROW))
        # DuckDB numbers the second column of a name, which must not pass for an unused one.
        numbered = (name for name in self.header if name not in text and name not in raw.header)
        self.header += [
            name[:-2] for name in numbered if name[-2:] == "_1" and name[:-2] in self.paths
        ]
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
        rows, faults = (pl.Series(batch[name]).gather(cells.rows) for name in (ROW, FAULT))
        return Cells(cells.columns, rows.cast(pl.Int64), faults=faults)

    def _read(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        parts, size = [], 0
        for part in self._results():
            parts.append(part.select([*columns, ROW, FAULT]))
            if (size := size + len(part)) >= rows:
                yield from pa.concat_tables(parts).combine_chunks().to_batches()
                parts, size = [], 0
        yield from pa.concat_tables(parts).combine_chunks().to_batches() if parts else ()

    def _results(self) -> Iterator[pa.Table]:
        failures, has_passed = 0, False
        for batch in self.raw.whole_rows(self.names, self.null_values):
            for raw, result in self.reshaping.results(pa.table(batch)):
                is_bad = result[FAULT].null_count < len(result)
                failures, has_passed = failures + is_bad, has_passed or not is_bad
                if failures == _SURELY_WRONG and not has_passed:
                    raise InputError(f"{self.file.name}, row {raw[ROW][0]}: {result[FAULT][0]}")
                yield from self._dropped(raw, result)
                yield result

    def _dropped(self, raw: pa.Table, result: pa.Table) -> Iterator[pa.Table]:
        """Yield a placeholder for each input row that the query dropped, so that it is counted."""
        raw = raw.filter(pc.invert(pc.is_in(raw[ROW], result[ROW].combine_chunks())))
        statuses = {
            field.name: as_series(raw[field.name].combine_chunks(), is_text=True)
            for field in raw.schema
            if role_of(field.name) and holds_cells(field.type)
        }
        numbers, is_capped = pl.Series(raw[ROW]), shut_out(statuses, len(raw))
        for count, row_numbers in zip(DROPPED, (numbers, numbers.filter(is_capped)), strict=True):
            if len(row_numbers):
                yield self.reshaping.empty_rows(row_numbers.to_arrow(), count)
