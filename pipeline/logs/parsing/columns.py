"""Open log files, and read them in batches under our column names."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import polars as pl

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.formats.detect import open_table, reading
from pipeline.logs.formats.table import TOTAL, Cells, Hints, RawTable
from pipeline.logs.formats.text import unpacked
from pipeline.logs.parsing.names import match, plain
from pipeline.logs.sources.files import SourceFile, find_files
from pipeline.schema import LogKind

SIMULATED = "auction_replay.simulated"
"""The key in a Parquet file's metadata that marks simulated data."""


@dataclass(frozen=True)
class LogFile:
    table: RawTable
    kind: LogKind
    columns: dict[str, str]
    """The file's name for each of our columns that it has."""

    @property
    def name(self) -> str:
        return self.table.file.name

    @property
    def notes(self) -> list[str]:
        """What has been assumed or passed over in reading it."""
        return self.table.notes

    @property
    def ignored(self) -> list[str]:
        return [name for name in header_of(self.table) if name not in self.columns.values()]

    @property
    def simulated(self) -> bool:
        return SIMULATED.encode() in self.table.metadata

    def where(self, row: int) -> str:
        return f"{self.name}, row {row}"

    def label(self, ours: str) -> str:
        their = self.columns.get(ours, ours)
        return f"column {their!r}" + ("" if their == ours else f" ({ours})")

    def batches(self) -> Iterator[pl.DataFrame]:
        """Cells that are not yet checked, and the `row` of each."""
        table, wanted = self.table, dict[str, bool]()
        for ours, their in self.columns.items():
            if their in table.header:
                wanted[their] = wanted.get(their) or self.kind.columns[ours].kind == "text"
        with reading(table.file):
            for cells in table.batches(wanted or {table.header[0]: True}):
                batch = cells.rows.to_frame("row").with_columns(
                    cells.columns[their].alias(ours)
                    if their in wanted
                    else pl.lit(table.file.partitions[their], pl.String).alias(ours)
                    for ours, their in self.columns.items()
                )
                yield self._without_non_data_rows(batch, cells)

    def _without_non_data_rows(self, batch: pl.DataFrame, cells: Cells) -> pl.DataFrame:
        """Drop rows of totals, and the header where joined files repeat it."""
        if cells.labels is None:
            return batch
        first = next(name for name in self.table.header if name)
        texts = [name for name in self.columns if self.kind.columns[name].kind == "text"]
        keys = [name for name in texts if name in self.kind.required]
        if (is_total := cells.labels.str.contains(TOTAL).fill_null(False)).any():
            # A keyword or an advertiser may well be "Total", but then its row has ids.
            ours = next((name for name in self.columns if self.columns[name] == first), None)
            if ours != "auction_id" and (ours is None or ours in texts):
                lacks = (pl.col(name).fill_null("").str.contains(r"^\W*$") for name in keys)
                is_total &= batch.select(pl.any_horizontal(False, *lacks)).to_series()
            if is_total.any():
                self.table.note("rows of totals were passed over.")
        is_header = cells.labels.str.ends_with(first).fill_null(False)
        if is_header.any():
            for name in cells.columns.select(pl.col(pl.String)).columns:
                is_header &= cells.columns[name].str.strip_chars(" \ufeff").eq_missing(name)
        return batch.filter(~is_total & ~is_header)


def header_of(table: RawTable) -> list[str]:
    """Its own columns, and those that its folders give it."""
    own = {plain(name.rpartition(".")[2]) for name in table.header}
    given = [name for name in table.file.partitions if plain(name) not in own]
    return [*filter(None, table.header), *given]


def open_log(source_file: SourceFile, kind: LogKind, settings: Settings) -> LogFile:
    """Read a file's header, and match it to the columns of `kind`."""
    given, renames = settings.input, settings.columns
    expected = frozenset(plain(name) for name in (*kind.columns, *renames.values()))
    sheet = None if kind.shares_renames else given.sheet
    with reading(source_file):
        table = open_table(source_file, Hints(expected, given.encoding, sheet, kind.configured))
    return LogFile(table, kind, match(source_file.name, header_of(table), kind, renames))


def find_logs(
    settings: Settings, output: Path | None, may_be_empty: Collection[str] = ()
) -> tuple[list[SourceFile], list[SourceFile]]:
    """The auction log's files, and the click log's. Folders are searched apart from `output`.

    `may_be_empty` names the keys, of "logs" and "clicks", whose paths need not have any file.
    """
    given = settings.input
    if not given.logs:
        raise InputError(
            'No log was given. Name one, or set logs = ["..."] under [input] in the config.'
        )
    find = partial(find_files, skip=output, s3_endpoint=given.s3_endpoint)
    clicks = find(given.clicks or [], may_be_empty="clicks" in may_be_empty)
    source_files = find(given.logs, may_be_empty="logs" in may_be_empty)
    click_paths = {source_file.path for source_file in clicks}
    if source_files and not (
        source_files := [
            source_file for source_file in source_files if source_file.path not in click_paths
        ]
    ):
        raise InputError(
            f"{clicks[0].name} is given as both the log and the click log. Leave out the clicks."
        )
    return source_files, clicks


def is_non_log_file(source_file: SourceFile, kind: LogKind, settings: Settings) -> bool:
    """Whether it is a note or the like that lies in a log's folder, and names no auctions."""
    if not source_file.has_unknown_suffix:
        return False
    with reading(source_file), unpacked(source_file) as stream:
        start = stream.read(1 << 16)
    if start.startswith((b"PAR1", b"ARROW1", b"\xff" * 4, b"PK")):
        return False
    text = plain(start.replace(b"\0", b"").decode(errors="ignore"))
    key = kind.required[0]
    names = (key, settings.columns.get(key, key).rpartition(".")[2])
    return not any(plain(name) in text for name in names)


def open_all(
    source_files: Sequence[SourceFile], kind: LogKind, settings: Settings
) -> list[LogFile]:
    logs = [
        source_file
        for source_file in source_files
        if not is_non_log_file(source_file, kind, settings)
    ]
    return [open_log(source_file, kind, settings) for source_file in logs or source_files]
