"""What Delta and Iceberg tables share: their logs say which files may hold which times."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import datetime
from itertools import accumulate, pairwise
from operator import attrgetter
from typing import Any

import polars as pl
import pyarrow as pa

from pipeline.logs.formats.columnar import MOST_PIECES, Columnar, sliced
from pipeline.logs.formats.table import RawTable
from pipeline.logs.sources.tables import Span, Table, TablePart
from pipeline.warnings.notice import Notice

# A table is not split if that would scan each row more times than this, on average. A file on the
# border of two spans is scanned for both.
_MOST_SCANS = 2.5


@dataclass(frozen=True)
class DataFile:
    version: str
    """Its path, and whatever deletes rows from it."""
    least: Any
    most: Any
    """Bounds on one column. None where the log does not say."""
    nulls: int | None
    rows: int | None
    has_deletes: bool
    """Whether rows have been deleted from it, which its bounds and counts still cover."""

    @property
    def has_values(self) -> bool:
        return self.nulls is None or self.nulls != self.rows

    @property
    def has_bounds(self) -> bool:
        return self.least is not None and self.most is not None

    @property
    def has_exact_bounds(self) -> bool:
        return self.has_bounds and not self.has_deletes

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
    notes: Sequence[Notice] = ()
    is_portable = True
    identity: str
    """An id that tells the table from an earlier one of the same name and snapshot names."""

    def __getstate__(self) -> dict[str, Any]:
        """Pickle without the open table or secrets, as a worker uses its own credentials."""
        dropped = ("table", "secrets", "_actions", "_tasks")
        return {name: held for name, held in vars(self).items() if name not in dropped}

    @abstractmethod
    def scan(self, columns: list[str], span: Span | None) -> Iterator[pa.RecordBatch]:
        """The rows that have not been deleted."""

    @abstractmethod
    def files(self, column: str) -> list[DataFile]: ...

    @abstractmethod
    def definition(self, column: str) -> str:
        """A text that identifies the data behind a column's name. A rename changes it."""

    def open(self, part: TablePart) -> Columnar:
        return _LakeRows(part, self)

    def extent(self, column: str) -> tuple[Any, Any]:
        with self.errors():
            files = [file for file in self.files(column) if file.has_values]
            bounds = [end for f in files if f.has_exact_bounds for end in (f.least, f.most)]
            # Only rows beyond the exact bounds need to be read.
            beyond = [Span(column)]
            if bounds:
                beyond = [Span(column, end=min(bounds)), Span(column, start=max(bounds))]
            for span in beyond:
                if any(file.may_hold(span) for file in files if not file.has_exact_bounds):
                    bounds += self._scanned_bounds(span)
        return min(bounds, default=None), max(bounds, default=None)

    def latest(self, column: str, before: Any) -> Any:
        with self.errors():
            files = [file for file in self.files(column) if file.may_hold(Span(column, end=before))]
            known = [file.most for file in files if file.has_exact_bounds and file.most < before]
            span = Span(column, max(known, default=None), before)
            unknown = (f for f in files if not (f.has_exact_bounds and f.most < before))
            if any(file.may_hold(span) for file in unknown):
                known += self._scanned_bounds(span)
        return max(known, default=None)

    def versions(self, spans: Sequence[Span | None], columns: Sequence[str]) -> list[str | None]:
        with self.errors():
            files = self.files(spans[0].column if spans[0] else columns[0])
            columns = list(map(self.definition, columns))
        held = (sorted(file.version for file in files if file.may_hold(span)) for span in spans)
        return [repr([columns, versions]) if versions else None for versions in held]

    def _scanned_bounds(self, span: Span) -> list[Any]:
        columns = (pl.Series(batch[0]) for batch in self.scan([span.column], span))
        return [bound for cells in columns if cells.count() for bound in (cells.min(), cells.max())]


class _LakeRows(Columnar):
    def __init__(self, part: TablePart, table: LakeTable) -> None:
        super().__init__(part, table.schema)
        self.table, self.span, self.notes = table, part.span, list(table.notes)

    def pieces(self, parsed: Collection[str], time: str | None, rows: int) -> list[RawTable]:
        """Spans of time, if the table's files are so ordered that each span needs few of them."""
        if self._has_text(parsed) or time is None or self.paths.get(time) != (time,):
            return [self]
        if not (pa.types.is_temporal(kind := self.types[time,]) or pa.types.is_integer(kind)):
            return [self]
        whole = self.span or Span(time, has_nulls=True)
        with self.table.errors():
            files = [file for file in self.table.files(time) if file.may_hold(whole)]
        if any(file.rows is None for file in files):
            return [self]
        total = sum(file.rows or 0 for file in files)
        spans = _spans(whole, files, max(rows, total // MOST_PIECES))
        sizes = [sum(file.rows or 0 for file in files if file.may_hold(span)) for span in spans]
        if len(spans) < 2 or sum(sizes) > _MOST_SCANS * total:
            return [self]
        pieces = [self._piece(first) for first in accumulate(sizes[:-1], initial=1)]
        for piece, span in zip(pieces, spans, strict=True):
            piece.span = span
        return [*pieces]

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


def _spans(whole: Span, files: Sequence[DataFile], rows: int) -> list[Span]:
    """Cut a span where a file starts, each time that the files before it have `rows` rows."""
    cuts, held = [whole.start], 0
    for file in sorted((file for file in files if file.has_bounds), key=attrgetter("least")):
        # Cut at a whole second, as some writers round a file's bounds to the millisecond.
        cut = file.least.replace(microsecond=0) if isinstance(file.least, datetime) else file.least
        is_inside = (cuts[-1] is None or cut > cuts[-1]) and (whole.end is None or cut < whole.end)
        if held >= rows and is_inside:
            cuts, held = [*cuts, cut], 0
        held += file.rows or 0
    return [
        replace(whole, start=start, end=end, has_nulls=whole.has_nulls and not number)
        for number, (start, end) in enumerate(pairwise([*cuts, whole.end]))
    ]
