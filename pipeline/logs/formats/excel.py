"""Excel workbooks.

The calamine readers are faster than openpyxl, but they round numbers or read an error as empty.
"""

import io
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any

import polars as pl

from pipeline.errors import InputError, suggest
from pipeline.logs.formats.format import Format
from pipeline.logs.formats.header import HEADER_ROWS, find_header, likeness
from pipeline.logs.formats.loose import as_column
from pipeline.logs.formats.table import Cells, Hints, RawTable, Wanted, damaged
from pipeline.logs.formats.text import unpacked
from pipeline.logs.source_file import SourceFile

_BATCH_ROWS = 50_000
_FULL_SHEET = 1_048_576


class Workbook(RawTable):
    def __init__(self, file: SourceFile, hints: Hints) -> None:
        super().__init__(file)
        headers: dict[str, tuple[int, list[str]]] = {}
        with self._open() as book:
            for sheet in book.worksheets:
                rows = [
                    ["" if cell is None else str(cell).strip() for cell in row]
                    for row in islice(_rows(sheet), HEADER_ROWS)
                ]
                if any(map(any, rows)):
                    index = find_header(rows, hints)
                    headers[sheet.title] = index + 1, rows[index]
        fits = {name: likeness(header, hints)[0] for name, (_, header) in headers.items()}
        self.sheet = self._choose(fits, hints)
        self.rows_above, self.header = headers[self.sheet]

    def _choose(self, fits: dict[str, int], hints: Hints) -> str:
        name = self.file.name
        if not fits:
            raise InputError(f"{name} is empty. Export it again, or leave it out.")
        if hints.sheet:
            if hints.sheet not in fits:
                raise InputError(
                    f"{name} has no sheet {hints.sheet!r}. {suggest(hints.sheet, fits)}"
                )
            return hints.sheet
        best, *rivals = (sheet for sheet in fits if fits[sheet] == max(fits.values()))
        if rivals and fits[best]:
            raise InputError(
                f"{name} has the same columns on sheets {best!r} and {rivals[0]!r}. Save each as "
                f"a file of its own{', or set sheet under [input]' * hints.configured}."
            )
        if len(fits) > 1:
            self.note(f"only the sheet {best!r} was read.")
        return best

    def batches(self, wanted: Wanted) -> Iterator[Cells]:
        label = next((index for index, name in enumerate(self.header) if name), 0)
        row = self.rows_above + 1
        with self._open() as book:
            rows = islice(_rows(book[self.sheet]), self.rows_above, None)
            while batch := list(islice(rows, _BATCH_ROWS)):
                columns = {
                    name: _column(batch, self.header.index(name), is_text)
                    for name, is_text in wanted.items()
                }
                numbers = pl.int_range(row, row := row + len(batch), eager=True)
                yield Cells(pl.DataFrame(columns), numbers, _column(batch, label, True))
        if row > _FULL_SHEET:
            self.note("the sheet has as many rows as Excel allows, so later ones may be lost.")

    @contextmanager
    def _open(self) -> Iterator[Any]:
        from openpyxl import load_workbook

        with unpacked(self.file) as stream:
            content = io.BytesIO(stream.read())
        try:
            with warnings.catch_warnings(action="ignore"):  # They are about styles.
                book = load_workbook(content, read_only=True, data_only=True)
            with closing(book):
                yield book
        except Exception as error:  # Damage shows as any of zipfile's, zlib's or XML's errors.
            raise damaged(self.file, error) from error


def _rows(sheet: Any) -> Iterator[tuple[object, ...]]:
    sheet.reset_dimensions()  # Some writers state a size that would cut the sheet short.
    yield from sheet.iter_rows(values_only=True)


def _column(rows: list[tuple[object, ...]], index: int, is_text: bool) -> pl.Series:
    cells = [row[index] if index < len(row) else None for row in rows]
    # A spreadsheet holds every number as a float, however many digits the file shows.
    floats = [float(cell) if type(cell) is int else cell for cell in cells]
    return as_column(floats, is_text=is_text)


EXCEL = Format(
    name="xlsx",
    suffixes=(".xlsx",),
    magic=(b"PK\x03\x04",),
    claims=lambda probe: probe.file.suffix == ".xlsx",
    open=lambda probe: Workbook(probe.file, probe.hints),
)
