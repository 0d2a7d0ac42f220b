"""The interface that every format implements: a header, and batches of cells."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.source_file import SourceFile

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


@dataclass(frozen=True)
class Cells:
    """A batch of rows, with the wanted columns under the file's own names."""

    columns: pl.DataFrame
    rows: pl.Series
    """Each row's number, counted from 1 as a spreadsheet or an editor would."""
    labels: pl.Series | None = None
    """The first column of a sheet, where a row of totals says so."""


class RawTable(ABC):
    """An open file. A subclass sets `header` when it is made, and implements `batches`."""

    header: list[str]
    separator: str | None = None
    metadata: Mapping[bytes, bytes] = {}
    ends_mid_line = False
    omits_empty = False
    """Whether a column that is empty throughout may be missing from the header."""

    def __init__(self, file: SourceFile) -> None:
        self.file = file
        self.notes: list[str] = []

    @abstractmethod
    def batches(self, wanted: Wanted) -> Iterator[Cells]:
        """Read the wanted columns from the first row on. It may be called more than once."""

    def in_other_lists(self, expected: frozenset[str]) -> set[str]:
        """The columns that cannot be read beside the list that has most of these plain names."""
        return set()

    def note(self, text: str) -> None:
        """Tell the user, once, of something that was assumed or passed over in this file."""
        if text not in self.notes:
            self.notes.append(text)


def damaged(file: SourceFile, cause: object) -> InputError:
    return InputError(
        f"{file.name} cannot be read: {ascii(str(cause)[:300])[1:-1].rstrip('.')}. It may be cut "
        "short or corrupt. Export it again."
    )
