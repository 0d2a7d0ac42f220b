"""The interface that every format implements: a header, and batches of cells."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import polars as pl
import pyarrow as pa
from pyarrow import fs

from pipeline.errors import InputError
from pipeline.logs.source import Source, SourceFile
from pipeline.sql.row_wise import ROW
from pipeline.warnings.notice import Notice

TOTAL = r"(?i)^\W*((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt)\W*(:.*)?$"

Wanted = Mapping[str, bool]
"""Columns by the file's names, and whether each is text, whose digits must all be kept."""


@dataclass(frozen=True)
class Hints:
    """What the config and the kind of log say about how to read a file."""

    expected: frozenset[str]
    """Plain names of columns, by which a header is told from a title."""
    encoding: str | None
    sheet: str | None
    configured: bool
    """Whether `[input]` applies to the file, so that a message may suggest one of its keys."""
    dialect: str | None = None


@dataclass(frozen=True)
class Cells:
    """A batch of rows, with the wanted columns under the file's own names."""

    columns: pl.DataFrame
    rows: pl.Series
    """Each row's number, counted from 1 as a spreadsheet or an editor would."""
    labels: pl.Series | None = None
    """The first column of a sheet, where a row of totals says so."""
    faults: pl.Series | None = None
    """For each row, the reason why it is bad whatever its cells are, or null."""


class RawTable(ABC):
    """An open file. A subclass sets `header` when it is made, and implements `batches`."""

    header: list[str]
    separator: str | None = None
    metadata: Mapping[bytes, bytes] = {}
    ends_mid_line = False
    has_header = True
    """Whether the file has a header. If not, its columns are named by their numbers, from 1."""
    omits_empty = False
    """Whether a column that is empty throughout may be missing from the header."""

    def __init__(self, file: Source) -> None:
        self.file = file
        self.notes: list[Notice] = []

    @abstractmethod
    def batches(self, wanted: Wanted) -> Iterator[Cells]:
        """Read the wanted columns from the first row on. It may be called more than once."""

    def beside(self, names: Collection[str]) -> list[str]:
        """The columns that can be read along with these, and would leave the rows as they are."""
        return self.header

    def outer(self, names: Iterable[str]) -> list[str]:
        """The top-level columns that hold these."""
        return list(dict.fromkeys(names))

    def is_uuid(self, name: str) -> bool:
        """Whether a column holds UUIDs as bytes."""
        return False

    def whole_rows(self, names: Sequence[str], nulls: Collection[str]) -> Iterator[pa.RecordBatch]:
        """These top-level columns, with nothing unpacked, and each row's number as `ROW`."""
        for cells in self.batches(dict.fromkeys(names, True)):
            texts = cells.columns.cast(pl.String).select(pl.all().replace(["", *nulls], None))
            rows = texts.with_columns(cells.rows.alias(ROW))
            rows = rows.filter(texts.select(pl.any_horizontal(pl.all().is_not_null())).to_series())
            yield from rows.rechunk().to_arrow().to_batches()

    def no_rows(self, names: Sequence[str]) -> pa.Table:
        """An empty table with the types that `whole_rows` gives."""
        return pa.schema({**dict.fromkeys(names, pa.string()), ROW: pa.int64()}).empty_table()

    def as_sql(self, names: Sequence[str]) -> str:
        """The select list that makes these columns, and `ROW`, of what `whole_rows` gives."""
        return "*"

    def pieces(self, parsed: Collection[str], time: str | None, rows: int) -> list["RawTable"]:
        """Tables of about `rows` rows that can be read apart, and that together have all its rows.

        `parsed` are the columns of numbers and times. If they are text, the whole file decides
        how they are written, and it is not split.
        """
        return [self]

    def note(self, text: str, code: str = "file-note") -> None:
        """Tell the user, once, of something that was assumed or passed over in this file."""
        if text not in self.notes:
            self.notes.append(Notice(code, text))


class Header(RawTable):
    """What messages and checks need to know of a file that is no longer read."""

    def __init__(self, name: str, header: list[str]) -> None:
        super().__init__(SourceFile(name, "", 0, 0, fs.LocalFileSystem()))
        self.header = header

    def batches(self, wanted: Wanted) -> Iterator[Cells]:
        raise TypeError("A header has no cells.")


def empty(file: Source) -> InputError:
    return InputError(f"{file.name} is empty. Export it again, or leave it out.")


def mostly_blank(file: Source) -> InputError:
    return InputError(f"{file.name} has a vast number of blank rows. Export it without them.")


def damaged(file: Source, cause: object) -> InputError:
    return InputError(
        f"{file.name} cannot be read: {ascii(str(cause)[:300])[1:-1].rstrip('.')}. It may be cut "
        "short or corrupt. Export it again."
    )
