"""What Delta and Iceberg tables share: their logs say which files may hold which times."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import polars as pl
import pyarrow as pa

from pipeline.logs.formats.columnar import Columnar, sliced
from pipeline.logs.sources.tables import Span, Table, TablePart


@dataclass(frozen=True)
class DataFile:
    version: str
    """Its path, and whatever deletes rows from it."""
    least: Any
    most: Any
    """Bounds on one column. None where the log does not say."""
    nulls: int | None
    rows: int | None

    @property
    def has_values(self) -> bool:
        return self.nulls is None or self.nulls != self.rows

    @property
    def has_bounds(self) -> bool:
        return self.least is not None and self.most is not None

    def may_hold(self, span: Span | None) -> bool:
        if span is None or (span.has_nulls and self.nulls != 0):
            return True
        if not (span.has_times and self.has_values):
            return False
        return not self.has_bounds or (
            (span.start is None or self.most >= span.start)
            and (span.end is None or self.least < span.end)
        )


class LakeTable(Table):
    schema: pa.Schema
    notes: Sequence[str] = ()

    @abstractmethod
    def scan(self, columns: list[str], span: Span | None) -> Iterator[pa.RecordBatch]:
        """The rows that have not been deleted."""

    @abstractmethod
    def files(self, column: str) -> list[DataFile]: ...

    def open(self, part: TablePart) -> Columnar:
        return _Rows(part, self)

    def extent(self, column: str) -> tuple[Any, Any]:
        with self.errors():
            files = [file for file in self.files(column) if file.has_values]
            if all(file.has_bounds for file in files):
                bounds = [bound for file in files for bound in (file.least, file.most)]
            else:
                bounds = self._scanned_bounds(Span(column))
        return min(bounds, default=None), max(bounds, default=None)

    def latest(self, column: str, before: Any) -> Any:
        with self.errors():
            files = [file for file in self.files(column) if file.may_hold(Span(column, end=before))]
            known = [file.most for file in files if file.has_bounds and file.most < before]
            if len(known) < len(files):
                known += self._scanned_bounds(Span(column, max(known, default=None), before))
        return max(known, default=None)

    def versions(self, spans: Sequence[Span | None], columns: Sequence[str]) -> list[str | None]:
        with self.errors():
            files = self.files(spans[0].column if spans[0] else columns[0])
        held = (sorted(file.version for file in files if file.may_hold(span)) for span in spans)
        return [repr([columns, versions]) if versions else None for versions in held]

    def _scanned_bounds(self, span: Span) -> list[Any]:
        columns = (pl.Series(batch[0]) for batch in self.scan([span.column], span))
        return [bound for cells in columns if cells.count() for bound in (cells.min(), cells.max())]


class _Rows(Columnar):
    def __init__(self, part: TablePart, table: LakeTable) -> None:
        super().__init__(part, table.schema)
        self.table, self.span, self.notes = table, part.span, list(table.notes)

    def _read(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        held: list[pa.RecordBatch] = []
        with self.table.errors():
            # The libraries give a few thousand rows at a time, which would be slow to parse.
            for batch in self.table.scan(columns, self.span):
                if held and (sum(map(len, held)) >= rows or batch.schema != held[0].schema):
                    yield from sliced(pa.concat_batches(held), 2 * rows)
                    held = []
                held.append(batch)
            yield from sliced(pa.concat_batches(held), 2 * rows) if held else ()
