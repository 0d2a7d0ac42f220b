"""Parquet, Arrow and ORC, and the reading of Arrow's batches that tables share with them."""

from abc import abstractmethod
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from typing import Self

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import ipc, parquet

from pipeline.errors import InputError
from pipeline.logs.formats import arrow_types
from pipeline.logs.formats.compression import seekable
from pipeline.logs.formats.format import Format, Probe
from pipeline.logs.formats.nesting import NO_CANDIDATES, Nested, Steps, require_shallow
from pipeline.logs.formats.table import Cells, RawTable, Wanted, damaged
from pipeline.logs.source import Source, SourceFile
from pipeline.schema import MAX_FIELD_CHARS
from pipeline.sql.row_wise import ROW

MOST_PIECES = 256

_BATCH_ROWS = 250_000
_END_OF_STREAM = b"\xff" * 4 + b"\0" * 4
_HIVE_ACID = {"operation", "originalTransaction", "rowId", "currentTransaction"}


class Columnar(Nested):
    """A source of Arrow's batches. A subclass gives their schema, and implements `_read`."""

    first_row = 1

    def __init__(self, file: Source, schema: pa.Schema) -> None:
        self.file, self.schema = file, schema
        leaves = list(self._leaves(pa.struct(schema), ()))
        super().__init__(file, (path for path, _ in leaves))
        self.types = dict(leaves)

    @abstractmethod
    def _read(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        """The top-level `columns`, in batches of about `rows` rows."""

    def beside(self, names: Collection[str]) -> list[str]:
        return [name for name in super().beside(names) if self._holds_cells(name)]

    def batches(self, wanted: Wanted) -> Iterator[Cells]:
        items, paths = self.locate(wanted)
        if odd := next((name for name in wanted if not self._holds_cells(name)), None):
            raise InputError(
                f"{self.file.name}: column {odd!r} has type {self.types[paths[odd]]}. Export a "
                "row for each candidate, with one value in each cell."
            )
        for batch, numbers in self._numbered(
            self.outer(wanted), _BATCH_ROWS // (25 if items else 1)
        ):
            yield self._cells_of(batch, numbers, wanted)

    def is_uuid(self, name: str) -> bool:
        return name in self.paths and bool(self.types[self.paths[name]] == pa.uuid())

    def whole_rows(self, names: Sequence[str], nulls: Collection[str]) -> Iterator[pa.RecordBatch]:
        for batch, numbers in self._numbered(list(names), _BATCH_ROWS // 25):
            yield batch.select(names).append_column(ROW, numbers)

    def no_rows(self, names: Sequence[str]) -> pa.Table:
        fields = [*map(self.schema.field, names), pa.field(ROW, pa.int64())]
        return pa.Table.from_batches([], pa.schema(fields))

    def _numbered(self, columns: list[str], rows: int) -> Iterator[tuple[pa.RecordBatch, pa.Array]]:
        row = self.first_row
        for batch in self._read(columns, rows):
            yield batch, pa.arange(row, row := row + len(batch))

    def _cells_of(self, batch: pa.RecordBatch, numbers: pa.Array, wanted: Wanted) -> Cells:
        (items, paths), root, cells = self.locate(wanted), batch.to_struct_array(), {}
        for name, path in paths.items():
            with self._as_utf8(name):
                cells[name] = arrow_types.as_series(_cells(root, path, items), is_text=wanted[name])
        rows = _spread(numbers, root, items)
        if items and pc.count_distinct(rows).as_py() < len(batch):
            self.note(NO_CANDIDATES)
        return Cells(pl.DataFrame(cells), pl.Series(rows))

    def _piece(self, first_row: int) -> Self:
        piece = copy(self)
        piece.first_row, piece.notes = first_row, []
        return piece

    def _has_text(self, names: Collection[str]) -> bool:
        kinds = (self.types[self.paths[name]] for name in names if name in self.paths)
        return not all(pa.types.is_primitive(kind) or pa.types.is_decimal(kind) for kind in kinds)

    def _holds_cells(self, name: str) -> bool:
        return arrow_types.holds_cells(self.types[self.paths[name]])

    @contextmanager
    def _as_utf8(self, name: str) -> Iterator[None]:
        try:
            yield
        except arrow_types.TooMuchTextError as error:
            raise InputError(
                f"{self.file.name}: column {name!r} repeats cells so long that it would fill the "
                f"memory. No cell may have over {MAX_FIELD_CHARS:,} characters, and most must have "
                "under 1,000. Shorten them."
            ) from error
        except pa.ArrowInvalid as error:
            if "UTF8" not in str(error):
                raise
            raise InputError(
                f"{self.file.name}: column {name!r} is marked as text, but its bytes are in "
                "another encoding than UTF-8, such as Latin-1. Convert it where it is written."
            ) from error

    def _leaves(self, kind: pa.DataType, path: Steps) -> Iterator[tuple[Steps, pa.DataType]]:
        require_shallow(self.file, len(path))
        kind = kind if kind == pa.uuid() else arrow_types.decoded_type(kind)
        if pa.types.is_struct(kind):
            for field in kind:
                yield from self._leaves(field.type, (*path, field.name))
        elif arrow_types.is_list(kind) and pa.types.is_struct(kind.value_type):
            yield from self._leaves(kind.value_type, (*path, None))
        else:
            yield path, kind


class Parquet(Columnar):
    file: SourceFile

    def __init__(self, file: SourceFile) -> None:
        with seekable(file) as source:
            table = parquet.ParquetFile(source)
            super().__init__(file, table.schema_arrow)
            self.metadata = table.metadata.metadata or {}
            groups = map(table.metadata.row_group, range(table.num_row_groups))
            self.row_groups = {number: group.num_rows for number, group in enumerate(groups)}
            self.rows, self.is_packed = table.metadata.num_rows, isinstance(source, pa.BufferReader)

    def pieces(self, parsed: Collection[str], time: str | None, rows: int) -> list[RawTable]:
        is_sound = sum(self.row_groups.values()) == self.rows
        if self.is_packed or self._has_text(parsed) or self.rows < 2 * rows or not is_sound:
            return [self]
        pieces, before = list[Parquet](), 0
        for number, size in self.row_groups.items():
            if not pieces or pieces[-1].rows >= max(rows, self.rows / MOST_PIECES):
                pieces.append(self._piece(before + 1))
                pieces[-1].row_groups, pieces[-1].rows = {}, 0
            pieces[-1].row_groups[number] = size
            pieces[-1].rows, before = pieces[-1].rows + size, before + size
        return [*pieces]

    def _read(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        with seekable(self.file) as source:
            metadata = parquet.read_metadata(source)
            groups = [metadata.row_group(number) for number in self.row_groups]
            texts = [
                chunk
                for group in groups
                for chunk in map(group.column, range(group.num_columns))
                if chunk.physical_type == "BYTE_ARRAY" and chunk.num_values
                if chunk.path_in_schema.partition(".")[0] in columns
            ]
            # Long cells are read a few at a time, and repeated ones are measured before they grow.
            longest = max((c.total_uncompressed_size // c.num_values for c in texts), default=0)
            rows = min(rows, arrow_types.MOST_TEXT_BYTES // (longest + 1) + 1)
            table = parquet.ParquetFile(
                source,
                metadata=metadata,
                read_dictionary={c.path_in_schema for c in texts if c.has_dictionary_page},
                buffer_size=1 << 20,
                pre_buffer=False,
                page_checksum_verification=True,
            )
            missing = self.rows
            for batch in table.iter_batches(rows, list(self.row_groups), columns):
                missing -= len(batch)
                yield batch
            if missing:
                raise damaged(self.file, f"{missing:,} of its rows are missing")


class Arrow(Columnar):
    file: SourceFile

    def __init__(self, file: SourceFile) -> None:
        with seekable(file) as source:
            self.is_stream = source.read_at(6, 0) != b"ARROW1"
            # A stream that is cut between two batches would otherwise read as whole.
            if self.is_stream and source.read_at(8, max(source.size() - 8, 0)) != _END_OF_STREAM:
                raise damaged(file, "it lacks the end of an Arrow stream")
            source.seek(0)
            reader = (ipc.open_stream if self.is_stream else ipc.open_file)(source)
            super().__init__(file, reader.schema)

    def _read(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        with seekable(self.file) as source:
            if self.is_stream:
                batches = ipc.open_stream(source)
            else:
                file = ipc.open_file(source)
                batches = map(file.get_batch, range(file.num_record_batches))
            for batch in batches:
                for name in columns:
                    with self._as_utf8(name):
                        batch[name].validate(full=True)
                yield from sliced(batch.select(columns), rows)


class Orc(Columnar):
    file: SourceFile

    def __init__(self, file: SourceFile) -> None:
        from pyarrow import orc

        with seekable(file) as source:
            schema = orc.ORCFile(source).schema
        if {*schema.names} >= _HIVE_ACID:
            raise InputError(
                f"{file.name} is part of a transactional Hive table, whose files keep deleted "
                "rows too. Export the table, or read it through its SQL engine."
            )
        super().__init__(file, schema)

    def _read(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        from pyarrow import orc

        with seekable(self.file) as source:
            table = orc.ORCFile(source)
            for stripe in range(table.nstripes):
                yield from sliced(table.read_stripe(stripe, columns), rows)


def sliced(batch: pa.RecordBatch, rows: int) -> Iterator[pa.RecordBatch]:
    return (batch.slice(start, rows) for start in range(0, len(batch), rows))


def _cells(outer: pa.Array, path: Steps, items: Steps) -> pa.Array:
    """The cells at `path`, one for each of the `items`."""
    while items and path[0] == items[0]:
        outer, path, items = _step(outer, path[0]), path[1:], items[1:]
    cells = outer
    for step in path:
        cells = _step(cells, step)
    return _spread(cells, outer, items)


def _spread(cells: pa.Array, outer: pa.Array, items: Steps) -> pa.Array:
    for step in items:
        if step is None:
            sizes = pc.list_value_length(arrow_types.decoded(outer)).fill_null(0).to_numpy()
            owners = np.repeat(np.arange(len(sizes)), sizes)
            cells = arrow_types.taken(arrow_types.decoded(cells), owners)
        outer = _step(outer, step)
    return cells


def _step(outer: pa.Array, step: str | None) -> pa.Array:
    outer = arrow_types.decoded(outer)
    if step is None:
        return outer.flatten()
    return outer.flatten()[outer.type.get_all_field_indices(step)[0]]


def _is_orc(probe: Probe) -> bool:
    """Whether a file is ORC, by its suffix or its first bytes.

    Text may also start with "ORC", so a zero byte must follow.
    """
    return probe.file.suffix == ".orc" or (probe.start.startswith(b"ORC") and b"\0" in probe.start)


PARQUET = Format(
    name="Parquet",
    suffixes=(".parquet", ".pq"),
    magic=(b"PAR1",),
    claims=lambda probe: probe.file.suffix in (".parquet", ".pq"),
    open=lambda probe: Parquet(probe.file),
)
ARROW = Format(
    name="Arrow",
    suffixes=(".arrow", ".arrows", ".feather", ".ipc"),
    magic=(b"ARROW1", b"\xff" * 4),
    claims=lambda probe: probe.file.suffix in (".arrow", ".feather"),
    open=lambda probe: Arrow(probe.file),
)
ORC = Format(
    name="ORC",
    suffixes=(".orc",),
    claims=_is_orc,
    open=lambda probe: Orc(probe.file),
)
