"""CSV and TSV."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import polars as pl
import pyarrow as pa
from pyarrow import csv as arrow_csv

from pipeline.errors import InputError
from pipeline.logs.formats.format import Format
from pipeline.logs.formats.header import HEADER_ROWS, find_header, likeness
from pipeline.logs.formats.table import TOTAL, Cells, Hints, RawTable, Wanted, damaged
from pipeline.logs.formats.text import Text
from pipeline.schema import MAX_LINE_CHARS

_SEPARATORS = ",;\t|\x01"
_NO_DATA = re.compile(r"[\W_]*|\(\d+ rows?( affected)?\)")
_MACHINE_WRITTEN = 100_000  # Bytes. People leave off the last line end, and programs seldom do.


class Delimited(RawTable):
    separator: str

    def __init__(self, text: Text, hints: Hints) -> None:
        super().__init__(text.file)
        self.text, self.notes = text, text.notes
        if "\0\0" in text.head[:1000]:
            raise damaged(self.file, "it is not text")
        lines = text.head.split("\n", HEADER_ROWS)[:HEADER_ROWS]
        choices = []
        for separator in _SEPARATORS:
            rows = [_split(line, separator) for line in lines]
            index = find_header(rows, hints)
            choices.append((likeness(rows[index], hints), -index, separator, rows[index]))
        _, index, self.separator, self.header = max(choices, key=lambda choice: choice[:2])
        self.lines_above = 1 - index
        self.is_spaced = f"{self.separator} " in lines[-index]

    def batches(self, wanted: Wanted) -> Iterator[Cells]:
        row = self.lines_above + 1
        positions = {name: str(self.header.index(name)) for name in wanted}
        for block in self._records():
            cells, odd = self._parse(block, list(dict.fromkeys(["0", *positions.values()])))
            rows = pl.int_range(row, row + len(cells) + len(odd), eager=True)
            if odd:
                self._require_no_data(odd, row)
            yield Cells(
                pl.DataFrame({name: cells[index] for name, index in positions.items()}),
                rows.filter(~rows.is_in([row + line.number - 1 for line in odd])),
                cells["0"],
            )
            row += len(rows)

    def _records(self) -> Iterator[str]:
        """Blocks of whole rows, though a quoted cell may hold line breaks."""
        mark = f"\\x{ord(self.separator):02x}"
        bare = f'[^"{mark}\\n][^{mark}\\n]*'
        cell = f'(?:"(?:[^"]|"")*" *|"(?:[^"\\n]|"")*"{bare}|{bare}|)'
        whole_rows = f"\\A(?:{cell}(?:{mark}{cell})*\\n)*"
        rest, above, line = "", self.lines_above, 1
        for block in self.text.blocks():
            if not block.endswith("\n"):
                block, self.ends_mid_line = block + "\n", True
                if self.file.size > _MACHINE_WRITTEN:
                    self.note("the last line has no line end. Check that it was not cut short.")
            if above:
                *titles, block = block.split("\n", above)
                above, line = above - len(titles), line + len(titles)
            if self.is_spaced:
                block = block.replace(f'{self.separator} "', f'{self.separator}"')
            block, rest = rest + block, ""
            if '"' in block:
                whole = pl.Series([block]).str.extract_all(whole_rows)[0][0]
                block, rest = whole, block[len(whole) :]
            if block:
                yield block
            line += block.count("\n")
            if len(rest) > MAX_LINE_CHARS:
                break
        if rest:
            raise InputError(
                f"{self.file.name}, line {line} cannot be read: a quote opens a cell and does "
                "not close it. If the file is not cut short, export it with its text quoted."
            )

    def _parse(
        self, block: str, positions: list[str]
    ) -> tuple[pl.DataFrame, list[arrow_csv.InvalidRow]]:
        """The rows that are as wide as the header, and the others. Polars would pad those."""
        odd: list[arrow_csv.InvalidRow] = []

        def set_aside(line: arrow_csv.InvalidRow) -> str:
            odd.append(line)
            return "skip"

        data = block.encode()
        table = arrow_csv.read_csv(
            pa.py_buffer(data),
            arrow_csv.ReadOptions(
                column_names=list(map(str, range(len(self.header)))),
                block_size=len(data) + 1,
                use_threads=False,
            ),
            arrow_csv.ParseOptions(
                delimiter=self.separator,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            arrow_csv.ConvertOptions(
                column_types=dict.fromkeys(positions, pa.string()),
                include_columns=positions,
                check_utf8=False,
            ),
        )
        if b"\0" * 64 in data:
            raise damaged(self.file, "it has a run of zero bytes")
        return pl.DataFrame(table), odd

    def _require_no_data(self, odd: list[arrow_csv.InvalidRow], first_row: int) -> None:
        """Refuse a row of the wrong width, whose auction is unknown, unless it holds no data."""
        for line in odd:
            if re.match(TOTAL, line.text.split(self.separator)[0]):
                self.note("rows of totals were passed over.")
            elif not _NO_DATA.fullmatch(line.text.strip()):
                raise InputError(
                    f"{self.file.name}, row {first_row + line.number - 1} cannot be read: it has "
                    f"{line.actual_columns} cells and the header has {line.expected_columns}: "
                    f"{line.text[:80]!r}. If the file is not cut short, quote the cells that "
                    f"hold {self.separator!r}, or remove the row."
                )


def _split(line: str, separator: str) -> list[str]:
    reader = csv.reader(
        io.StringIO(line[: csv.field_size_limit()]), delimiter=separator, skipinitialspace=True
    )
    return [cell.strip() for row in islice(reader, 1) for cell in row]


DELIMITED = Format(
    name="CSV or TSV",
    suffixes=(".csv", ".tsv"),
    claims=lambda probe: True,
    open=lambda probe: Delimited(probe.text, probe.hints),
)
