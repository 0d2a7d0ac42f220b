"""An open log file, whose cells are read in batches under our column names."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Self

import polars as pl

from pipeline.logs.formats.detect import reading
from pipeline.logs.formats.header import plain
from pipeline.logs.formats.table import TOTAL, Cells, RawTable
from pipeline.logs.parsing.condition import Filter, further
from pipeline.schema import SEVERAL, SIMULATED, LogKind
from pipeline.store.store import UnusedColumn
from pipeline.warnings.notice import Notice


@dataclass(frozen=True)
class LogFile:
    """A file's table, with its header matched to the columns of one kind of log."""

    table: RawTable
    kind: LogKind
    columns: dict[str, str]
    """The file's name for each of our columns that it has."""
    condition: Filter | None = None
    watched: list[str] = field(default_factory=list)
    """The unused columns that are read all the same, to see whether they matter."""
    unused: dict[str, UnusedColumn] = field(default_factory=dict)
    counts: Counter[str] = field(default_factory=Counter)
    """Counts of what reading did to rows, such as how many were filtered out."""
    part_of: RawTable | None = None
    """The whole file, if the table is only a piece of it."""

    @property
    def name(self) -> str:
        return self.table.file.name

    @property
    def notes(self) -> list[Notice]:
        """What has been assumed or passed over in reading it."""
        return self.table.notes

    @property
    def ignored(self) -> list[str]:
        used = self._used(spare=False)
        return [name for name in header_of(self.table) if name not in used]

    @property
    def used(self) -> dict[str, bool]:
        """The columns that the study needs, by the file's names, and whether each is text."""
        return self._used(spare=True)

    def _used(self, *, spare: bool) -> dict[str, bool]:
        used = dict(self.condition.wanted) if self.condition else {}
        for ours in (name for name in self.columns if spare or name not in self.kind.spare):
            for their in self.parts(ours).values():
                is_text = self.kind.columns[ours].kind == "text" or their != self.columns[ours]
                used[their] = used.get(their) or is_text
        return used

    def parts(self, ours: str) -> dict[str, str]:
        """The columns that make one of ours: each one's name in a batch, and in the file."""
        their = self.columns[ours]
        if SEVERAL not in their or their in self.table.header:
            return {ours: their}
        return {f"{ours} {number}": part for number, part in enumerate(their.split(SEVERAL))}

    @property
    def simulated(self) -> bool:
        return SIMULATED.encode() in self.table.metadata

    @property
    def is_piece(self) -> bool:
        return self.part_of not in (None, self.table)

    @property
    def whole(self) -> Self:
        return replace(self, table=self.part_of or self.table)

    def pieces(self, rows: int) -> list[Self]:
        """Parts of about `rows` rows that can be read apart. Each keeps its own counts."""
        kinds = self.kind.columns
        parsed = [
            their
            for ours in self.columns
            if kinds[ours].kind in ("number", "time") and not kinds[ours].is_lenient
            for their in self.parts(ours).values()
        ]
        return [
            replace(self, table=piece, unused={}, counts=Counter(), part_of=self.table)
            for piece in self.table.pieces(parsed, self.columns.get("timestamp"), rows)
        ]

    def where(self, row: int) -> str:
        return f"{self.name}, row {row}"

    def label(self, ours: str) -> str:
        their = self.columns.get(ours, ours)
        return f"column {their!r}" + ("" if their == ours else f" ({ours})")

    def batches(self) -> Iterator[pl.DataFrame]:
        """Cells that are not yet checked, the `row` of each, and any `reason` why it is bad.

        The columns of the condition, and those that are watched, are named by `further`.
        """
        table, folders = self.table, self.table.file.partitions
        others = [*(self.condition.wanted if self.condition else ()), *self.watched]
        names = {alias: their for ours in self.columns for alias, their in self.parts(ours).items()}
        names |= {further(their): their for their in others}
        wanted = dict.fromkeys(self.watched, True) | self.used
        wanted = {their: is_text for their, is_text in wanted.items() if their in table.header}
        with reading(table.file):
            for cells in table.batches(wanted or {table.header[0]: True}):
                fault = pl.lit(None, pl.String) if cells.faults is None else cells.faults
                batch = (
                    cells.rows.to_frame("row")
                    .with_columns(reason=fault)
                    .with_columns(
                        cells.columns[their].alias(alias)
                        if their in wanted
                        else pl.lit(folders.get(their), pl.String).alias(alias)
                        for alias, their in names.items()
                    )
                )
                yield self._without_non_data_rows(batch, cells)

    def _without_non_data_rows(self, batch: pl.DataFrame, cells: Cells) -> pl.DataFrame:
        """Drop rows of totals, and the header where joined files repeat it."""
        if cells.labels is None:
            return batch
        first = next(name for name in self.table.header if name)
        texts = [name for name in self.columns if self.kind.columns[name].kind == "text"]
        keys = [part for name in texts if name in self.kind.required for part in self.parts(name)]
        if (is_total := cells.labels.str.contains(TOTAL).fill_null(False)).any():
            # A keyword or an advertiser may well be "Total", but then its row has ids.
            ours = next((name for name in self.columns if self.columns[name] == first), None)
            if ours != "auction_id" and (ours is None or ours in texts):
                lacks = (
                    pl.col(name).cast(pl.String).fill_null("").str.contains(r"^\W*$")
                    for name in keys
                )
                is_total &= batch.select(pl.any_horizontal(False, *lacks)).to_series()
            if is_total.any():
                self.table.note("rows of totals were passed over.")
        is_header = cells.labels.str.ends_with(first).fill_null(False) & self.table.has_header
        if is_header.any():
            for name in cells.columns.select(pl.col(pl.String)).columns:
                is_header &= cells.columns[name].str.strip_chars(" \ufeff").eq_missing(name)
        return batch.filter(~is_total & ~is_header)


def header_of(table: RawTable) -> list[str]:
    """The table's columns, and those that folders such as `day=2026-01-31` give it."""
    own = {plain(name.rpartition(".")[2]) for name in table.header}
    given = [name for name in table.file.partitions if plain(name) not in own]
    return [*filter(None, table.header), *given]
