"""Parquet and Arrow."""

from abc import abstractmethod
from collections.abc import Iterator

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import ipc, parquet

from pipeline.logs.formats.format import Format
from pipeline.logs.formats.nesting import NO_CANDIDATES, Nested, Steps, require_shallow
from pipeline.logs.formats.table import Cells, Wanted, damaged
from pipeline.logs.formats.text import unpacked
from pipeline.logs.source_file import SourceFile

_BATCH_ROWS = 250_000
_END_OF_STREAM = b"\xff" * 4 + b"\0" * 4


class _Columnar(Nested):
    def __init__(self, file: SourceFile, schema: pa.Schema) -> None:
        self.file = file
        super().__init__(file, self._paths(pa.struct(schema), ()))

    @abstractmethod
    def _read(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]: ...

    def batches(self, wanted: Wanted) -> Iterator[Cells]:
        items, paths = self.locate(wanted)
        outer = list(dict.fromkeys(str(path[0]) for path in paths.values()))
        row = 1
        for batch in self._read(outer, _BATCH_ROWS // (25 if items else 1)):
            numbers = pa.arange(row, row + len(batch))
            row += len(batch)
            root = batch.to_struct_array()
            cells = {name: _cells(root, path, items) for name, path in paths.items()}
            rows = _spread(numbers, root, items)
            if items and pc.count_distinct(rows).as_py() < len(batch):
                self.note(NO_CANDIDATES)
            yield Cells(pl.DataFrame(pa.table(cells)), pl.Series(rows))

    def _paths(self, kind: pa.DataType, path: Steps) -> Iterator[Steps]:
        require_shallow(self.file, len(path))
        if pa.types.is_struct(kind):
            for field in kind:
                yield from self._paths(field.type, (*path, field.name))
        elif isinstance(kind, pa.ListType | pa.LargeListType | pa.FixedSizeListType) and (
            pa.types.is_struct(kind.value_type)
        ):
            yield from self._paths(kind.value_type, (*path, None))
        else:
            yield path


class Parquet(_Columnar):
    def __init__(self, file: SourceFile) -> None:
        with _seekable(file) as source:
            table = parquet.ParquetFile(source)
            super().__init__(file, table.schema_arrow)
            self.metadata = table.metadata.metadata or {}

    def _read(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        with _seekable(self.file) as source:
            table = parquet.ParquetFile(
                source, buffer_size=1 << 20, pre_buffer=False, page_checksum_verification=True
            )
            missing = table.metadata.num_rows
            for batch in table.iter_batches(rows, columns=columns):
                missing -= len(batch)
                yield batch
            if missing:
                raise damaged(self.file, f"{missing:,} of its rows are missing")


class Arrow(_Columnar):
    def __init__(self, file: SourceFile) -> None:
        with _seekable(file) as source:
            self.is_stream = source.read_at(6, 0) != b"ARROW1"
            # A stream that is cut between two batches would otherwise read as whole.
            if self.is_stream and source.read_at(8, max(source.size() - 8, 0)) != _END_OF_STREAM:
                raise damaged(file, "it lacks the end of an Arrow stream")
            source.seek(0)
            reader = (ipc.open_stream if self.is_stream else ipc.open_file)(source)
            super().__init__(file, reader.schema)

    def _read(self, columns: list[str], rows: int) -> Iterator[pa.RecordBatch]:
        with _seekable(self.file) as source:
            if self.is_stream:
                batches = ipc.open_stream(source)
            else:
                file = ipc.open_file(source)
                batches = map(file.get_batch, range(file.num_record_batches))
            for batch in batches:
                batch.validate(full=True)
                for start in range(0, len(batch), rows):
                    yield batch.select(columns).slice(start, rows)


def _seekable(file: SourceFile) -> pa.NativeFile:
    with unpacked(file) as stream:
        return file.open() if stream.seekable() else pa.BufferReader(stream.read())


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
            sizes = pl.Series(pc.list_value_length(outer)).fill_null(0).to_numpy()
            cells = pl.Series(cells).gather(np.repeat(np.arange(len(sizes)), sizes)).to_arrow()
        outer = _step(outer, step)
    return cells


def _step(outer: pa.Array, step: str | None) -> pa.Array:
    return outer.flatten() if step is None else outer.flatten()[outer.type.get_field_index(step)]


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
