"""One version of one log file, kept as typed rows."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from uuid import uuid4

import polars as pl
import pyarrow as pa
from pyarrow import parquet
from pydantic import BaseModel, Field

from pipeline.config import Settings
from pipeline.config.input import money_unit
from pipeline.errors import InputError
from pipeline.logs.assembly.clicks import only_clicks
from pipeline.logs.assembly.hashing import with_hashes
from pipeline.logs.formats.detect import content_digest
from pipeline.logs.formats.header import plain
from pipeline.logs.kept import extra_columns
from pipeline.logs.parsing.names import renames_of
from pipeline.logs.parsing.opening import open_log, why_passed_over
from pipeline.logs.parsing.reader import Reader
from pipeline.logs.provenance.reading import reading_settings
from pipeline.logs.source import Source, SourceFile
from pipeline.logs.sources.calendar import NO_ROWS
from pipeline.logs.sources.tables import TablePart
from pipeline.nightly.copies import older_copies
from pipeline.nightly.copies.later_columns import LaterColumns, later_columns
from pipeline.schema import (
    AUCTION_LOG,
    CLICK_LOG,
    COLUMNS,
    CONVERSIONS,
    LATER_COLUMNS,
    QUALIFIERS,
    Column,
    LogKind,
    only,
    with_all,
)
from pipeline.store import atomic
from pipeline.store.store import EDITION, InputFile
from pipeline.store.stored_names import table_from_store, table_to_store

_BATCH_ROWS = 500_000
_CLICK_READING = {
    "encoding",
    "dialect",
    "date_order",
    "time_format",
    "time_zone",
    "null_values",
    *CLICK_LOG.columns,
}


class Effect(BaseModel):
    """What a copy does to earlier versions of its file, which are named by their keys."""

    replaces: list[str] = []
    shortens: list[str] = []
    """The replaced copies that count again if this one stops, as it may be half-written."""
    days: list[str] = []
    """The days of the replaced copies on which this one has no rows, but which it still changes."""
    doubts: dict[str, int] = {}
    """The copies that still count though this one lacks rows of them, with how many auctions."""
    reused_ids: dict[str, str] = {}
    """The copies whose auction ids this one reuses at other times, each with one such id."""

    def follow_cut(self, key: str, parts: Iterable[str]) -> None:
        """Once the copy `key` is cut into `parts`, list the parts wherever it is listed."""
        for part in parts:
            for keys in (self.replaces, self.shortens):
                keys += [part] * (key in keys)
            self.reused_ids |= {part: self.reused_ids[key]} if key in self.reused_ids else {}


class Copy(BaseModel):
    key: str = Field(default_factory=lambda: uuid4().hex)
    files: list[InputFile]
    """The file that was copied. Rows recovered from a stored day may belong to several jointly."""
    is_clicks: bool
    content: str = ""
    """A digest of the file's bytes, by which it is known under another name."""
    touched: int = 0
    """The file's change time (ctime) when it was last seen to have that content."""
    revision: str = ""
    recovered_day: str | None = None
    """The stored day that its rows were taken from, if they were not read from a file."""
    table: str | None = None
    """The table that it is a part of, if it is no file."""
    is_part: bool = False
    """Whether it has only some days of its version of the file."""
    cut_from: list[str] = []
    """The keys that its rows had before, by which stored days may still know them."""
    is_checked: bool = False
    null_marks: list[str] = []
    float_ids: list[str] = []
    """Whether the copy was checked for `\\N` cells and float ids, and the columns with each."""
    uuids: list[str] = []
    """The columns that are typed as UUIDs. An older copy learns of them from a newer one."""

    reading: dict[str, str]
    extras: dict[str, str] = {}
    """The kind of each extra column."""
    columns: dict[str, str] = {}
    ignored_columns: list[str] = []
    currencies: list[str] = []
    omits_empty: bool = False
    used_zone: bool = True
    simulated: bool = False
    rows: int = 0
    bad_rows: int = 0
    stored_bytes: int = 0

    days: list[str] = []
    """The days that cannot be made without it."""
    own_days: list[str] = []
    """The days of its own timestamps."""
    auctions: dict[str, int] = {}
    """How many of its auctions start on each day."""

    arrival: int = 0
    """Copies are numbered as they come, from 1. A recovered one has 0."""
    listing: int = 0
    """The scan in which the copy arrived. Later scans have higher numbers."""
    is_archived: bool = False
    """Whether its file is no longer listed, for whatever reason."""
    effect: Effect = Effect()
    is_redundant: bool = False
    """Whether a later version has all of its rows, so that deleting this copy loses none."""
    set_aside_at: datetime | None = None
    """When the copy was first found to be no longer in use."""
    is_accepted: bool = False
    """Whether the user has said that its rows stand beside a later version that lacks them."""
    is_restored: bool = False
    """Whether the user has brought it back, after which no later version withdraws it."""
    is_forgotten: bool = False
    is_dropped: bool = False
    """Whether its rows are gone, under `keep_days` or by accident."""

    @property
    def name(self) -> str:
        return " or ".join(file.path for file in self.files)

    @property
    def code(self) -> str:
        """A short id by which the user can name the copy, as several can have one file name."""
        return self.key[:8]

    @property
    def changed_days(self) -> set[str]:
        return {*self.days, *self.effect.days}

    @property
    def bare_uuids(self) -> list[str]:
        """The columns of UUIDs that an earlier release spelt without their dashes."""
        return [] if self.files[0].edition else self.uuids

    @property
    def mended_columns(self) -> set[str]:
        return {*self.null_marks, *self.float_ids, *self.bare_uuids}

    @property
    def is_filtered(self) -> bool:
        return "where" in self.reading and not self.is_clicks

    @property
    def holds_lost_rows(self) -> bool:
        """Whether deleting this copy would lose rows that no later version has."""
        return bool(self.rows) and not (self.is_redundant or self.is_dropped)

    def take_over(
        self, old: "Copy", *, is_same_file: bool = False, may_be_half_written: bool = False
    ) -> None:
        """Replace an earlier copy, and with it the copies that it had replaced for good."""
        ours, theirs = self.effect, old.effect
        kept = [key for key in theirs.replaces if is_same_file or key not in theirs.shortens]
        ours.replaces = sorted({*ours.replaces, old.key, *kept})
        ours.shortens += [old.key] * (may_be_half_written and not old.is_redundant)
        if is_same_file:
            ours.shortens += theirs.shortens
            old.is_restored = False

    def as_now(self, source: SourceFile) -> SourceFile:
        """Return `source`, marked as a new revision if only its bytes show that it changed."""
        if self.touched and self.content and self.touched != (touched := source.touched):
            if (content := content_digest(source)) != self.content:
                return replace(source, revision=content)
            self.touched = touched
        return source

    def changed_keys(self, settings: Settings) -> list[str]:
        """The settings under which its file would now give other rows."""
        now = reading_settings(settings, self.name)
        return sorted(
            key
            for key in {*now, *self.reading}
            if now.get(key) != self.reading.get(key) and self._depends_on(key, settings)
        )

    def is_misread(self, settings: Settings) -> bool:
        """Whether its rows rest on other settings, and its file is not there to be read again."""
        has_rows = self.rows and not self.is_dropped
        return bool(self.is_archived and has_rows and self.changed_keys(settings))

    def has_extras(self, settings: Settings) -> bool:
        wanted = {(name, column.kind) for name, column in extra_columns(settings).items()}
        return self.is_clicks or wanted <= self.extras.items()

    def can_give(self, name: str, column: Column) -> bool:
        """Whether it has an extra column. One that was stored as a number will do as text."""
        return self.extras.get(name) in (column.kind, "number" if column.kind == "text" else "")

    def later_columns(self, settings: Settings) -> LaterColumns:
        kinds = {name: column.kind for name, column in COLUMNS.items()} | self.extras
        texts = [name for name in self.columns if kinds.get(name) == "text"]
        # A stored day lists only what the auction log ignored.
        ignored = [] if self.is_clicks and self.recovered_day else self.ignored_columns
        return later_columns(
            self.columns, ignored, texts, renames_of(settings), is_clicks=self.is_clicks
        )

    def is_as_good_as_file(self, settings: Settings) -> bool:
        """Whether nothing would be gained by reading its file again."""
        names = CONVERSIONS if self.is_clicks else LATER_COLUMNS
        return (
            not self.changed_keys(settings)
            and self.has_extras(settings)
            and not (self.is_filtered and not self.files[0].edition)
            and all(self.reading.get(name) == settings.columns.get(name) for name in names)
            and not self.later_columns(settings).unread
            and self.later_columns(settings).qualifiers <= self.columns.keys()
        )

    def _depends_on(self, key: str, settings: Settings) -> bool:
        if key in ("repeated_bids", "files", "unobserved.clicked") or (
            key == "time_zone" and not self.used_zone
        ):
            return False
        if key in QUALIFIERS and not settings.columns.get(key):
            return key in self.columns
        if key == "clicks_where":
            return self.is_clicks
        if key == "exchange_rates":
            return "currency" in self.columns
        if key.startswith("unobserved."):
            return key.removeprefix("unobserved.") in self.columns
        if key in LATER_COLUMNS:
            return self._is_rematched(key, settings)
        if key.startswith("units."):
            was, now = _units(self.reading), settings.input.for_file(self.name).units
            # A later column may take its unit from another's.
            names = {key.removeprefix("units."), *LATER_COLUMNS} & self.columns.keys()
            return any(money_unit(was, name) != money_unit(now, name) for name in names)
        if self.is_clicks:
            has_numbers = not self.columns.keys().isdisjoint(CONVERSIONS)
            return key in _CLICK_READING or (key == "decimal_mark" and has_numbers)
        return key != "first_position" or "position" in self.columns

    def _is_rematched(self, name: str, settings: Settings) -> bool:
        """Whether a changed `[columns]` entry for the optional column `name` invalidates the rows.

        Merely adding or ignoring the column does not.
        """
        later = self.later_columns(settings)
        if later.held.get(name) == name and later.in_file.get(name) != self.columns[name]:
            return True
        # `conversion_value = "value"` takes that column away from `value`.
        entries = {plain(given.get(name, "")) for given in (self.reading, settings.columns)}
        others = (CLICK_LOG if self.is_clicks else AUCTION_LOG).columns.keys() - LATER_COLUMNS
        if not self.is_clicks:  # Under `bid = "paced_bid"`, `max_bid = "bid"` takes nothing away.
            others -= self.reading.keys() & settings.columns.keys()
        return name != "campaign_id" and not entries.isdisjoint(map(plain, others))


@dataclass(frozen=True)
class CopyFolder:
    """Each copy has a Parquet file of its rows, and an index of its auctions' hashes and times."""

    path: Path

    def copy_file(self, source: Source, settings: Settings, *, is_clicks: bool) -> Copy:
        extras, kind = (
            {} if is_clicks else extra_columns(settings),
            kind_of(settings, is_clicks=is_clicks),
        )
        copy = Copy(
            files=[
                InputFile(
                    path=source.name,
                    bytes=source.size,
                    fingerprint=source.fingerprint,
                    snapshot=source.snapshot,
                    edition=EDITION,
                )
            ],
            is_clicks=is_clicks,
            table=source.table.name if isinstance(source, TablePart) else None,
            is_checked=True,
            reading=reading_settings(settings, source.name),
            extras={name: column.kind for name, column in extras.items()},
        )
        if isinstance(source, SourceFile):
            copy.touched, copy.revision = source.touched, source.revision
        if source.version == NO_ROWS or why_passed_over(source, kind, settings):
            return copy
        file = open_log(source, kind, settings)
        reader = Reader([file], kind, settings.input)
        self.write(copy, (batch.drop("file") for batch in reader.batches()))
        copy.files, copy.content = reader.inputs(), content_digest(source)
        copy.columns, copy.ignored_columns = file.columns, file.ignored
        copy.uuids = [ours for ours, name in file.columns.items() if file.table.is_uuid(name)]
        copy.currencies, copy.used_zone = sorted(reader.currencies), reader.used_zone
        copy.omits_empty, copy.simulated = file.table.omits_empty, file.simulated
        return copy

    def write(self, copy: Copy, batches: Iterable[pl.DataFrame]) -> None:
        """Store its rows, each with its `row` and `reason`, and count them."""
        writers: dict[str, parquet.ParquetWriter] = {}
        with atomic.staged(self.path) as staging, ExitStack() as stack:
            for batch in filter(len, batches):
                rows = batch.cast({"row": pl.Int64})
                copy.rows += len(rows)
                copy.bad_rows += rows["reason"].count()
                for part, frame in (("rows", rows), ("index", _index(copy, rows))):
                    table = table_to_store(frame).to_arrow()
                    if part not in writers:
                        path = staging / self._path(copy, part).name
                        writer = parquet.ParquetWriter(path, table.schema, compression="zstd")
                        writers[part] = stack.enter_context(writer)
                    writers[part].write_table(table)
        copy.stored_bytes = self._size(copy)

    def rows(self, copy: Copy) -> Iterator[pl.DataFrame]:
        batches = self._batches(copy, "rows")
        faults = copy.null_marks, copy.float_ids, copy.bare_uuids
        return (older_copies.mended(rows, *faults) for rows in batches)

    def check(self, copy: Copy) -> None:
        copy.null_marks, copy.float_ids = older_copies.faults(self.rows(copy), copy.columns)
        copy.is_checked = True

    def index(self, copy: Copy) -> Iterator[pl.DataFrame]:
        if "auction_id" in copy.mended_columns:
            return (_index(copy, rows) for rows in self.rows(copy))
        return self._batches(copy, "index")

    def cut(self, copy: Copy, ids: pl.Series) -> Copy:
        """Write a new copy with only the auctions in `ids`. An empty id selects rows with none."""
        part = copy.model_copy(deep=True, update={"key": uuid4().hex, "rows": 0, "bad_rows": 0})
        part.is_part, part.cut_from = True, [*copy.cut_from, copy.key]
        is_wanted = pl.col("auction_id").fill_null("").is_in(ids.implode())
        self.write(part, (rows.filter(is_wanted) for rows in self.rows(copy)))
        return part

    def is_whole(self, copy: Copy) -> bool:
        return copy.is_dropped or self._size(copy) == copy.stored_bytes

    def keep_only(self, copies: Iterable[Copy]) -> None:
        keys = {copy.key for copy in copies}
        for path in self.path.glob("*.parquet"):
            if path.name.partition("-")[0] not in keys:
                path.unlink()

    def _size(self, copy: Copy) -> int:
        paths = (self._path(copy, part) for part in ("rows", "index"))
        return sum(path.stat().st_size for path in paths if path.exists())

    def _path(self, copy: Copy, part: str) -> Path:
        return self.path / f"{copy.key}-{part}.parquet"

    def _batches(self, copy: Copy, part: str) -> Iterator[pl.DataFrame]:
        if copy.rows and not copy.is_dropped:
            path = self._path(copy, part)
            try:
                with parquet.ParquetFile(path) as file:
                    for batch in file.iter_batches(_BATCH_ROWS):
                        yield table_from_store(pl.DataFrame(batch))
            except (OSError, pa.ArrowException) as error:
                raise InputError(
                    f"{path}, the store's copy of {copy.name}, is damaged. Remove it, and it is "
                    "made again from that file or from the stored days."
                ) from error


def kind_of(settings: Settings, *, is_clicks: bool) -> LogKind:
    return CLICK_LOG if is_clicks else AUCTION_LOG.plus(extra_columns(settings))


def _units(reading: Mapping[str, str]) -> dict[str, str]:
    return {key.removeprefix("units."): reading[key] for key in reading if key.startswith("units.")}


def _index(copy: Copy, rows: pl.DataFrame) -> pl.DataFrame:
    rows = with_all(only_clicks(rows) if copy.is_clicks else rows, only("timestamp"))
    if rows["auction_id"].has_nulls():  # Such a row is in no auction, and has a hash of its own.
        alone = pl.format("\0{}\0{}", pl.lit(copy.key), "row")
        rows = rows.with_columns(pl.col("auction_id").fill_null(alone))
    index = with_hashes(rows).select("auction_hash", "timestamp")
    return index if copy.is_clicks else index.group_by("auction_hash").min()
