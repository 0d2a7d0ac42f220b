"""Excel workbooks.

The calamine readers are faster than openpyxl, but they round numbers or read an error as empty.
"""

import io
import re
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from typing import Any
from zipfile import ZipFile

import polars as pl

from pipeline.errors import InputError, suggest
from pipeline.logs.formats.compression import unpacked
from pipeline.logs.formats.format import Format
from pipeline.logs.formats.header import (
    HEADER_ROWS,
    find_header,
    first_row_if_no_header,
    likeness,
    numbered,
)
from pipeline.logs.formats.loose import as_column
from pipeline.logs.formats.table import Cells, Hints, RawTable, Wanted, damaged, empty
from pipeline.logs.source import SourceFile

_BATCH_ROWS = 50_000
_FULL_SHEET = 1_048_576


class Workbook(RawTable):
    file: SourceFile

    def __init__(self, file: SourceFile, hints: Hints) -> None:
        super().__init__(file)
        headers: dict[str, tuple[int, list[str]]] = {}
        unheaded = set[str]()
        with self._open() as book:
            for sheet in book.worksheets:
                rows = [
                    ["" if cell is None else str(cell).strip() for cell in row]
                    for row in islice(_rows(sheet), HEADER_ROWS)
                ]
                if (first := first_row_if_no_header(rows, hints)) is not None:
                    headers[sheet.title] = first, numbered(max(map(len, rows)))
                    unheaded.add(sheet.title)
                elif any(map(any, rows)):
                    index = find_header(rows, hints)
                    headers[sheet.title] = index + 1, rows[index]
        fits = {name: likeness(header, hints)[0] for name, (_, header) in headers.items()}
        self.sheet = self._choose(fits, hints)
        self.rows_above, self.header = headers[self.sheet]
        self.has_header = self.sheet not in unheaded

    def _choose(self, fits: dict[str, int], hints: Hints) -> str:
        name = self.file.name
        if not fits:
            raise empty(self.file)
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
        self._require_saved_values(wanted)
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

    def _require_saved_values(self, wanted: Wanted) -> None:
        """Refuse formulas that no spreadsheet has worked out, which read as empty or as 0."""
        with self._as_damage(), ZipFile(self._content()) as archive:
            sheets = (name for name in archive.namelist() if "worksheets/" in name)
            if not any(re.search(rb"<(\w+:)?f[ >/]", archive.read(name)) for name in sheets):
                return
            books = (name for name in archive.namelist() if name.endswith("workbook.xml"))
            is_unopened = any(b'fullCalcOnLoad="1"' in archive.read(name) for name in books)
        indices = {name: self.header.index(name) for name in wanted}
        lacking, zeros, others = set[str](), set[str](), set[str]()
        with self._open() as values, self._open(values=False) as formulas:
            both = (_rows(book[self.sheet], values_only=False) for book in (values, formulas))
            for saved, written in zip(*both, strict=True):
                for name, index in indices.items():
                    if index < len(written) and written[index].data_type == "f":
                        cell = saved[index]
                        is_lacking = cell.value is None and cell.data_type == "n"
                        (lacking if is_lacking else zeros if cell.value == 0 else others).add(name)
        if names := lacking | (zeros - others if is_unopened else set()):
            raise InputError(
                f"{self.file.name}: column {min(names)!r} has formulas with no saved values. Open "
                "the workbook in a spreadsheet and save it, or export the values."
            )

    def _content(self) -> io.BytesIO:
        with unpacked(self.file) as stream:
            return io.BytesIO(stream.read())

    @contextmanager
    def _open(self, *, values: bool = True) -> Iterator[Any]:
        from openpyxl import load_workbook

        with self._as_damage():
            with warnings.catch_warnings(action="ignore"):  # openpyxl's warnings are about styles.
                book = load_workbook(self._content(), read_only=True, data_only=values)
            with closing(book):
                yield book

    @contextmanager
    def _as_damage(self) -> Iterator[None]:
        try:
            yield
        except InputError:
            raise
        except Exception as error:  # Damage shows as any of zipfile's, zlib's or XML's errors.
            raise damaged(self.file, error) from error


def _rows(sheet: Any, *, values_only: bool = True) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some writers state a size that would cut the sheet short.
    yield from sheet.iter_rows(values_only=values_only)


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
