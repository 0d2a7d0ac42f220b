"""Make days from copies, as `ingest` makes them from files."""

from collections.abc import Collection, Iterator, Sequence
from itertools import compress
from typing import Self

import polars as pl

from estimators.shards import Mapper
from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.assembly.conversions import pooled_among
from pipeline.logs.formats.table import Header
from pipeline.logs.ingest import store_days
from pipeline.logs.kept import extra_columns
from pipeline.logs.parsing.log_file import LogFile
from pipeline.logs.parsing.qualifiers import APPLIED
from pipeline.logs.parsing.reader import Reader
from pipeline.logs.provenance.reading import provenance_of
from pipeline.logs.source import Source
from pipeline.nightly.copies.copy import Copy, CopyFolder
from pipeline.schema import (
    AUCTION_LOG,
    CLICK_COUNT,
    CLICK_LOG,
    LATER_COLUMNS,
    SIMULATED,
    LogKind,
    their_name,
)
from pipeline.store.store import Day, InputFile, Provenance, Store
from pipeline.warnings.notice import Notice

_AD = ["auction_hash", "auction_id", "ad_id"]


def make_days(
    settings: Settings,
    store: Store,
    folder: CopyFolder,
    copies: Sequence[Copy],
    days: Collection[str],
    notes: Sequence[Notice],
    mapper: Mapper,
) -> list[Day]:
    """Store those of the `days` that have anything in them."""
    copies = sorted(copies, key=lambda copy: (copy.name, copy.arrival))
    logs = [copy for copy in copies if not copy.is_clicks and copy.rows]
    if not logs:  # Clicks that come before their auctions wait for them.
        return []
    _require_own_ids(logs)
    # A column that the config asks for only after a file was archived cannot be had for its days.
    extras = {
        name: column
        for name, column in extra_columns(settings).items()
        if all(copy.can_give(name, column) for copy in logs)
    }
    counted = CLICK_COUNT if any("click_count" in copy.columns for copy in logs) else {}
    log = _CopyReader(logs, folder, AUCTION_LOG.plus(extras | counted), settings)
    clicks = _CopyReader([copy for copy in copies if copy.is_clicks], folder, CLICK_LOG, settings)

    def describe() -> Provenance:
        source = provenance_of(settings, log, clicks, {}, log.unread | clicks.unread)
        source.notes += notes
        return source

    keys = [copy.key for copy in copies]
    return store_days(store, log, clicks, describe, mapper, days=days, copies=keys)


def _require_own_ids(logs: Sequence[Copy]) -> None:
    """Refuse a rewritten file that reuses auction ids, as its auctions would pass for revisions."""
    for new in logs:
        for old in logs:
            if reused := new.effect.reused_ids.get(old.key):
                raise InputError(
                    f"{new.name} was rewritten, and uses its auction ids again for other times, "
                    f"such as {reused!r}. If its ids restart, name the columns that tell auctions "
                    'apart, as in auction_id = ["date", "id"] under [columns].'
                )


def _header(copy: Copy) -> Header:
    header = Header(copy.name, [*copy.columns.values(), *copy.ignored_columns])
    header.omits_empty = copy.omits_empty
    header.metadata = {SIMULATED.encode(): b""} if copy.simulated else {}
    return header


class _CopyReader(Reader):
    def __init__(
        self, copies: Sequence[Copy], folder: CopyFolder, kind: LogKind, settings: Settings
    ) -> None:
        read = [name for name in kind.columns if settings.columns.get(name) != ""]
        first = [name for name in read if name not in LATER_COLUMNS]
        later = [copy.later_columns(settings) for copy in copies]
        self.unread = {name for columns in later for name in columns.unread}
        self.held = [
            {name: name for name in first if name in copy.columns} | dict(columns.held)
            for copy, columns in zip(copies, later, strict=True)
        ]
        """For each copy, its column that holds each of ours."""
        files = [
            LogFile(_header(copy), kind, {ours: copy.columns[name] for ours, name in held.items()})
            for copy, held in zip(copies, self.held, strict=True)
        ]
        super().__init__(files, kind, settings.input)
        self.copies, self.folder = copies, folder

    @property
    def sources(self) -> list[Source]:
        """No sources: the copies are in the store, which every worker can reach."""
        return []

    def _only(self, index: int, piece: LogFile) -> Self:
        reader = super()._only(index, piece)
        reader.copies, reader.held = [self.copies[index]], [self.held[index]]
        return reader

    def inputs(self) -> list[InputFile]:
        return [file for copy in self.copies for file in copy.files]

    def without_replaced(self, rows: pl.DataFrame, notes: set[Notice]) -> pl.DataFrame:
        """Drop an archived file's row if a later file has the same auction and ad.

        That is how a job overwrites a partition. Where bids may be revised, both rows count.
        The dropped row's conversions pass to the later one.
        """
        copies, names = self.copies, [copy.name for copy in self.copies]
        may_revise = self.kind is not CLICK_LOG and self.given.repeated_bids != "error"
        # An export of the last few days has many of the same rows each night, under one name.
        is_rolling = [names.count(name) > 1 for name in names]
        yields = [
            copy.is_archived and (rolls or not may_revise)
            for copy, rolls in zip(copies, is_rolling, strict=True)
        ]
        listings = [copy.listing for copy in copies]
        oldest = min(compress(listings, yields), default=None)
        if oldest is None or oldest == max(listings) or not len(rows):
            return rows
        # An id that comes again on another day is another auction's.
        date = pl.lit(0) if self.kind is CLICK_LOG else pl.col("timestamp").dt.epoch("d")
        keys = rows.select(
            *_AD, date=date.fill_null(0), listing=pl.Series(listings).gather(rows["file"])
        )
        key = [*_AD, "date"]
        later = keys.filter(pl.col("listing") > oldest).group_by(key).agg(last=pl.max("listing"))
        keys = keys.join(later, on=key, how="left", maintain_order="left")
        is_later = (keys["last"] > keys["listing"]).fill_null(False)
        is_replaced = pl.Series(yields).gather(rows["file"]) & is_later
        notes.update(
            Notice(
                "files-left-out",
                f"{self.files[index].name} has gone, and some of its rows gave way to those of a "
                "later file. Its other rows still count. If none should, run `auction-replay "
                "archived --forget` on it.",
            )
            for index in rows["file"].filter(is_replaced).unique()
            if not is_rolling[index]
        )
        if is_replaced.any():
            rows = rows.with_columns(date=keys["date"])
            rows = pooled_among(rows, keys["last"].is_not_null(), key).drop("date")
        return rows.filter(~is_replaced)

    def _typed(self, index: int) -> Iterator[pl.DataFrame]:
        copy, file = self.copies[index], self.files[index]
        self._require_one_currency(set(copy.currencies), file)
        held = {ours: name for ours, name in self.held[index].items() if ours not in APPLIED}
        for batch in self.folder.rows(copy):
            rows = batch.select("row", "reason", **held)
            yield rows.cast({name: self.columns[name].dtype for name in held if their_name(name)})
