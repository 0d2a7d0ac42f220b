"""The first rows of a log, with every column read in each way that it can be."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from pipeline.config import Settings
from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.logs.formats.detect import open_table, reading
from pipeline.logs.formats.table import Hints
from pipeline.logs.parsing.cells import Parser, tidy
from pipeline.logs.parsing.log_file import LogFile, header_of
from pipeline.logs.parsing.names import usual_names
from pipeline.logs.source_file import SourceFile
from pipeline.logs.sources.files import find_logs
from pipeline.schema import COLUMNS, LogKind

_ROWS = 20_000
_MOSTLY = 0.9


@dataclass(frozen=True)
class Sample:
    file: LogFile
    cells: pl.DataFrame
    """The first rows, under the file's own column names."""

    @classmethod
    def of(cls, settings: Settings) -> Self:
        source_files = sorted(
            find_logs(settings, None)[0], key=lambda source_file: source_file.has_unknown_suffix
        )
        for source_file in source_files:
            if len((sample := cls._from(source_file, settings.input)).cells):
                return sample
        raise InputError(
            f"{source_files[0].name} is empty: it has a header but no rows. Export it again."
        )

    @classmethod
    def of_clicks(cls, settings: Settings) -> Self | None:
        """The first click file that has rows and can be read. A run reports any that cannot."""
        for source_file in find_logs(settings, None)[1]:
            with suppress(InputError):
                sample = cls._from(source_file, Input(encoding=settings.input.encoding))
                if len(sample.cells) and not source_file.has_unknown_suffix:
                    return sample
        return None

    @classmethod
    def _from(cls, source_file: SourceFile, given: Input) -> Self:
        with reading(source_file):
            table = open_table(source_file, Hints(usual_names(), given.encoding, given.sheet, True))
        apart = table.in_other_lists(usual_names())
        names = [name for name in dict.fromkeys(header_of(table)) if name not in apart]
        # Numbered, as one of them may be called "row".
        columns = {str(number): name for number, name in enumerate(names)}
        file = LogFile(table, LogKind("log", (), dict.fromkeys(columns, COLUMNS["bid"])), columns)
        first = next(filter(len, file.batches()), pl.DataFrame(schema=list(columns)))
        return cls(file, first.head(_ROWS).select(list(columns)).rename(columns))

    def read(self, theirs: str, ours: str) -> pl.Series | None:
        """Parse their column as one of ours, or return None if too few of its cells fit."""
        cells, column = self.cells.get_column(theirs), COLUMNS[ours]
        kind = LogKind("log", (), {ours: column})
        file = replace(self.file, kind=kind, columns={ours: theirs})
        rows = pl.int_range(len(cells), eager=True)
        # Any reading of an ambiguous number or date will do to tell what the column is.
        for given in (
            Input(decimal_mark=".", date_order="dmy"),
            Input(decimal_mark=",", date_order="mdy"),
        ):
            with suppress(InputError):
                filled = tidy(cells, column)
                parsed = Parser(file, given).convert(ours, filled, rows)
                if parsed.count() and parsed.count() >= _MOSTLY * filled.count():
                    return parsed
        return None

    def examples(self, theirs: str) -> list[str]:
        cells = self.cells.get_column(theirs).drop_nulls().head(200)
        return list(filter(None, dict.fromkeys(str(cell)[:30] for cell in cells)))[:3]
