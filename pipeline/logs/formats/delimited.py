"""CSV and TSV."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice, pairwise

import polars as pl
import pyarrow as pa
from pyarrow import csv as arrow_csv

from pipeline.errors import InputError
from pipeline.logs.formats import dialects
from pipeline.logs.formats.dialects import Dialect
from pipeline.logs.formats.format import Format
from pipeline.logs.formats.header import (
    HEADER_ROWS,
    find_header,
    first_row_if_no_header,
    likeness,
    numbered,
)
from pipeline.logs.formats.table import TOTAL, Cells, Hints, RawTable, Wanted, damaged
from pipeline.logs.formats.text import Text
from pipeline.schema import MAX_LINE_CHARS

_SEPARATORS = ",;\t|\x01"
_NO_DATA = re.compile(r"[\W_]*|\(\d+ rows?( affected)?\)")
# In bytes. A larger file was likely written by a program, so a missing last line end is suspect.
_MACHINE_WRITTEN = 100_000


@dataclass(frozen=True)
class _Block:
    """Some lines, as one dialect reads them."""

    dialect: Dialect
    text: str
    rest: str | None
    """The start of a row that the next lines finish, or None if the leftover text is invalid."""
    cells: pl.DataFrame
    odd: list[arrow_csv.InvalidRow]
    """The rows that are not as wide as the header."""


class Delimited(RawTable):
    separator: str

    def __init__(self, text: Text, hints: Hints) -> None:
        super().__init__(text.file)
        self.text, self.notes, self.hints = text, text.notes, hints
        lines = text.head.split("\n", HEADER_ROWS)[:HEADER_ROWS]
        split = {mark: [_split(line, mark) for line in lines] for mark in _SEPARATORS}
        choices = []
        for separator, rows in split.items():
            index = find_header(rows, hints)
            choices.append((likeness(rows[index], hints), -index, separator, rows[index]))
        (known, _), index, self.separator, self.header = max(choices, key=lambda each: each[:2])
        self.lines_above = 1 - index
        self.is_spaced = f"{self.separator} " in lines[-index]
        self.has_quoted_header = lines[-index].startswith('"')
        if known < 2:
            self._look_for_no_header(split)
        self.dialects = dialects.dialects_of(self.separator)

    def _look_for_no_header(self, split: dict[str, list[list[str]]]) -> None:
        # Separators that are rare in ordinary text are tried first.
        for separator in reversed(_SEPARATORS):
            widths = Counter(len(row) for row in split[separator] if row)
            width, count = (widths.most_common(1) or [(0, 0)])[0]
            if width > 1 and count > widths.total() / 2:
                if (first := first_row_if_no_header(split[separator], self.hints)) is not None:
                    self.separator, self.header, self.lines_above = (
                        separator,
                        numbered(width),
                        first,
                    )
                    self.has_header = self.is_spaced = self.has_quoted_header = False
                return

    def batches(self, wanted: Wanted) -> Iterator[Cells]:
        positions = {name: str(self.header.index(name)) for name in wanted}
        needed = list(dict.fromkeys(["0", *positions.values()]))
        row = line = self.lines_above + 1
        rest, quoted = "", None
        for text, following in pairwise(chain(self._lines(), [None])):
            block = self._best(f"{rest}{text}", needed, quoted, is_last=following is None)
            self._require_no_data(block.odd, row)
            line += block.text.count("\n")
            if block.rest is None:
                raise InputError(
                    f"{self.file.name}, line {line} cannot be read: a quote opens a cell and does "
                    "not close it. If the file is not cut short, export it with its text quoted"
                    + ', or set dialect = "unquoted" under [input]' * self.hints.configured
                    + "."
                )
            if quoted is None and dialects.opens_a_quote(block.text, self.separator):
                quoted = block.dialect
                self._note_if_unquoted(quoted)
            rest, cells = block.rest, block.cells
            rows = pl.int_range(row, row + len(cells) + len(block.odd), eager=True)
            yield Cells(
                pl.DataFrame({name: cells[index] for name, index in positions.items()}),
                rows.filter(~rows.is_in([row + odd.number - 1 for odd in block.odd])),
                cells["0"],
            )
            row += len(rows)

    def _lines(self) -> Iterator[str]:
        """Blocks of whole lines, from the first row on."""
        above = self.lines_above
        for block in self.text.blocks():
            if not block.endswith("\n"):
                block, self.ends_mid_line = block + "\n", True
                if self.file.size > _MACHINE_WRITTEN:
                    self.note("the last line has no line end. Check that it was not cut short.")
            if above:
                *titles, block = block.split("\n", above)
                above -= len(titles)
            if self.is_spaced:
                block = block.replace(f'{self.separator} "', f'{self.separator}"')
            if block:
                yield block

    def _best(
        self, text: str, needed: list[str], quoted: Dialect | None, *, is_last: bool
    ) -> _Block:
        """Read the lines in the first dialect that fits them, or else in the likeliest.

        `quoted` is the dialect that read the file's first quote, if there has been one.
        """

        def read(dialect: Dialect) -> _Block:
            whole, rest = dialect.split(text)
            if rest and (is_last or len(rest) > MAX_LINE_CHARS):
                rest = None
            return _Block(dialect, whole, rest, *self._parse(dialect.as_standard(whole), needed))

        blocks = map(read, self._dialects_to_try(text, quoted))
        first = next(blocks)
        for block in chain([first], blocks):
            if block.rest is not None and not any(map(self._holds_data, block.odd)):
                # Two stray quotes make one cell of all the rows between them.
                has_long_cells = len(block.cells) + len(block.odd) < block.text.count("\n")
                may_be_stray = block.dialect.quoted and not (quoted or self.hints.dialect)
                if has_long_cells and may_be_stray:
                    literal = read(self.dialects["unquoted"])
                    return block if literal.odd else literal
                return block
        return first

    def _dialects_to_try(self, text: str, quoted: Dialect | None) -> Sequence[Dialect]:
        if self.hints.dialect:
            return [self.dialects[self.hints.dialect]]
        names = dialects.likeliest(text, self.separator, has_quoted_header=self.has_quoted_header)
        choices = [self.dialects[name] for name in dict.fromkeys(names)]
        if quoted is None:
            return choices
        alike = (each for each in choices if bool(each.quoted) == bool(quoted.quoted))
        return list(dict.fromkeys([quoted, *alike]))

    def _note_if_unquoted(self, dialect: Dialect) -> None:
        if not (dialect.quoted or self.hints.dialect):
            remedy = (
                'set dialect = "standard" under [input]' if self.hints.configured else "remove them"
            )
            self.note(f"its quotes were read as part of the cells. If they are not, {remedy}.")

    def _parse(
        self, block: str, positions: list[str]
    ) -> tuple[pl.DataFrame, list[arrow_csv.InvalidRow]]:
        """The rows that are as wide as the header, and the others. Polars would pad those."""
        odd: list[arrow_csv.InvalidRow] = []

        def set_aside(line: arrow_csv.InvalidRow) -> str:
            odd.append(line)
            return "skip"

        if not block:
            return pl.DataFrame(schema=dict.fromkeys(positions, pl.String)), odd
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

    def _is_total(self, line: arrow_csv.InvalidRow) -> bool:
        return bool(re.match(TOTAL, line.text.split(self.separator)[0]))

    def _holds_data(self, line: arrow_csv.InvalidRow) -> bool:
        return not (self._is_total(line) or _NO_DATA.fullmatch(line.text.strip()))

    def _require_no_data(self, odd: list[arrow_csv.InvalidRow], first_row: int) -> None:
        """Refuse a row of the wrong width, whose auction is unknown, unless it holds no data."""
        for line in odd:
            if self._is_total(line):
                self.note("rows of totals were passed over.")
            elif self._holds_data(line):
                others = "the header has" if self.has_header else "other rows have"
                raise InputError(
                    f"{self.file.name}, row {first_row + line.number - 1} cannot be read: it has "
                    f"{line.actual_columns} cells and {others} {line.expected_columns}: "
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
