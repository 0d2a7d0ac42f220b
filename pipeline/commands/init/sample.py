"""The first rows of a log, with every column read in each way that it can be."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from pipeline.config import Settings
from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.logs.formats.header import plain
from pipeline.logs.formats.table import RawTable
from pipeline.logs.parsing.cells import Parser
from pipeline.logs.parsing.log_file import LogFile, header_of
from pipeline.logs.parsing.names import NAMES_CLICKS, likeliest, resemblance, usual_names
from pipeline.logs.parsing.opening import open_source, why_passed_over
from pipeline.logs.parsing.text_cells import tidy
from pipeline.logs.source import Source, SourceFile
from pipeline.logs.sources.find import find_logs
from pipeline.schema import AUCTION_LOG, COLUMNS, LogKind, only

_ROWS = 20_000
_MOSTLY = 0.9
_MOST_CLICK_FILES = 40


@dataclass(frozen=True)
class Sample:
    file: LogFile
    cells: pl.DataFrame
    """The first rows, under the file's own column names."""

    @classmethod
    def of(cls, settings: Settings) -> Self:
        def doubt(source: Source) -> tuple[bool, bool]:
            """Whether its name or emptiness rules a file out, and if its suffix is unknown."""
            why = why_passed_over(source, AUCTION_LOG, settings) or "column"
            return "column" not in why, _has_unknown_suffix(source)

        first, *_ = sources = sorted(find_logs(settings, None)[0], key=doubt)
        for source in sources:
            if (source is first or not doubt(source)[0]) and len(
                (sample := cls._from(source, settings.input)).cells
            ):
                return sample
        raise InputError(f"{first.name} is empty: it has a header but no rows. Export it again.")

    @classmethod
    def of_clicks(cls, settings: Settings) -> Self | None:
        """The first click file that has rows and can be read. A run reports any that cannot."""
        for source in find_logs(settings, None)[1]:
            with suppress(InputError):
                sample = cls._from(source, Input(encoding=settings.input.encoding))
                if len(sample.cells) and not _has_unknown_suffix(source):
                    return sample
        return None

    @classmethod
    def _from(cls, source: Source, given: Input) -> Self:
        table = open_source(source, usual_names(), given, configured=True)
        readable = {*_beside_candidates(table), *source.partitions}
        names = [name for name in dict.fromkeys(header_of(table)) if name in readable]
        # Numbered, as one of them may be called "row".
        columns = {str(number): name for number, name in enumerate(names)}
        file = LogFile(table, LogKind("log", (), dict.fromkeys(columns, COLUMNS["bid"])), columns)
        first = next(filter(len, file.batches()), pl.DataFrame(schema=list(columns)))
        return cls(file, first.head(_ROWS).select(list(columns)).rename(columns))

    def read(self, theirs: str, ours: str) -> pl.Series | None:
        """Parse their column as one of ours, or return None if too few of its cells fit."""
        cells, column = self.cells.get_column(theirs), only(ours)[ours]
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

    def text(self, theirs: str) -> pl.Series:
        return tidy(self.cells.get_column(theirs), COLUMNS["keyword"]).cast(pl.String, strict=False)

    def examples(self, theirs: str) -> list[str]:
        cells = self.text(theirs).drop_nulls().head(200)
        return list(filter(None, dict.fromkeys(str(cell)[:30] for cell in cells)))[:3]


def click_files(settings: Settings) -> list[str]:
    """The few files among the logs that are named for clicks, and have no bids."""
    sources = find_logs(settings, None)[0]
    named = [source for source in sources if NAMES_CLICKS.search(source.name)]
    found = []
    for source in named if len(named) < min(len(sources), _MOST_CLICK_FILES) else ():
        with suppress(InputError):
            table = open_source(source, usual_names(), settings.input, configured=True)
            if likeliest("bid", header_of(table)) is None:
                found.append(source.name)
    return found


def _has_unknown_suffix(source: Source) -> bool:
    return isinstance(source, SourceFile) and source.has_unknown_suffix


def _beside_candidates(table: RawTable) -> list[str]:
    """The columns to sample: the flat ones, and those of the nested list likeliest to hold bids."""
    usual, flat = usual_names(), table.beside([])
    choices = dict.fromkeys(
        tuple(table.beside([name])) for name in table.header if name not in flat
    )

    def merit(names: tuple[str, ...]) -> tuple[bool, int]:
        inner = [name for name in names if name not in flat]
        has_bid = any(resemblance("bid", name) is not None for name in inner)
        return has_bid, sum(plain(name.rpartition(".")[2]) in usual for name in inner)

    best = max(choices, key=merit, default=())
    is_flat_log = any(resemblance("bid", name) is not None for name in flat)
    return flat if not best or (is_flat_log and not merit(best)[0]) else list(best)
