"""What all formats share."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.parsing.names import plain
from pipeline.logs.sources.files import SourceFile

HEADER_ROWS = 100
"""How far down a sheet the header may be."""
TOTAL = r"(?i)^\W*((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt)\W*(:.*)?$"

Wanted = Mapping[str, bool]
"""Columns by the file's names, and whether each is text, whose digits must all be kept."""


@dataclass(frozen=True)
class Hints:
    expected: frozenset[str]
    """Plain names of columns, by which a header is told from a title."""
    encoding: str | None
    sheet: str | None
    configured: bool


@dataclass(frozen=True)
class Cells:
    columns: pl.DataFrame
    rows: pl.Series
    """Counted as a spreadsheet or an editor would, from 1."""
    labels: pl.Series | None = None
    """The first column of a sheet, where a row of totals says so."""


class RawTable(ABC):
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
    def batches(self, wanted: Wanted) -> Iterator[Cells]: ...

    def in_other_lists(self, expected: frozenset[str]) -> set[str]:
        """The columns that cannot be read beside the list that has most of these plain names."""
        return set()

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def likeness(row: Sequence[str], hints: Hints) -> tuple[int, int]:
    """How like a header a row is: by the names that we expect, then by its different words."""
    names = {plain(cell) for cell in row if any(map(str.isalpha, cell))}
    return len(names & hints.expected), len(names)


def find_header(rows: Sequence[Sequence[str]], hints: Hints) -> int:
    known, words = zip(*(likeness(row, hints) for row in rows), strict=True)
    if max(known) > 1:
        return known.index(max(known))
    return next(index for index, count in enumerate(words) if count >= 0.75 * max(words))


def damaged(file: SourceFile, cause: object) -> InputError:
    return InputError(
        f"{file.name} cannot be read: {ascii(str(cause)[:300])[1:-1].rstrip('.')}. It may be cut "
        "short or corrupt. Export it again."
    )
