"""The store: each day's shards, and the result of each step. It holds no pickle."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Iterable, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from datetime import datetime
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

import polars as pl
from pydantic import BaseModel

from pipeline.errors import InputError
from pipeline.schema import COLUMNS, LABELS, LATER_COLUMNS, extra, their_name
from pipeline.store import atomic, stored_names
from pipeline.store.documents import FORMAT_VERSION, read_document, readable
from pipeline.store.manifest import Manifest
from pipeline.warnings.notice import Notice, WithNotices

STORE = "store"
"""The store's folder, inside an output folder."""
UNDATED = "undated"
"""The day of a log with no timestamps, and of rejects and clicks that have no usable one."""
CHANGES = "changes.json"
"""What rewritten files did to the stored days, if the store is a nightly one."""
EDITION = 1
"""Of the code that reads files. Before 1, `where` could keep other rows than SQL does."""


class UnusedColumn(BaseModel):
    cells: dict[str, int] = {}
    """How often its first few values occur. Empty cells count as one value."""
    varies_in_auctions: bool = False
    is_other_currency: bool = False
    """Whether it names a currency that is not that of its row's bid."""


class InputFile(WithNotices):
    path: str
    bytes: int
    fingerprint: str = ""
    edition: int = 0
    """The `EDITION` that read it."""
    notes: list[Notice] = []
    """What was assumed or passed over in reading it."""
    snapshot: str | None = None
    """The state of the table that was read."""
    counts: dict[str, int] = {}
    """Rows that were left out or repaired before they had a day."""
    unused: dict[str, UnusedColumn] = {}
    """The columns that were not used, and whose names suggest that they matter."""


class Provenance(WithNotices):
    """The reading of the logs that a day came from."""

    read_at: datetime
    reading: dict[str, str]
    logs: list[InputFile]
    clicks: list[InputFile]
    ignored_columns: list[str]
    extras: list[str]
    simulated: bool
    counts: dict[str, int]
    """The day's own repairs and rejects."""
    notes: list[Notice] = []
    """Warnings about the logs as a whole."""
    log_columns: list[str] = []
    click_columns: list[str] = []
    """The later columns that were read from each log."""
    text_columns: list[str] = []
    """The columns that a frame typed as text, which stay text however their cells look."""
    unread_columns: list[str] = []
    """The later columns that some archived file had, and that were not kept when it was read."""


class Day(BaseModel):
    """A stored day's manifest: its files, its counts and a digest of its rows."""

    format_version: int = FORMAT_VERSION
    day: str
    auctions: int
    rows: int
    shards: list[str]
    rejects: list[str] = []
    capped: list[str] = []
    """Files of the rows that a cap, a budget or pacing kept out. `rows` does not count them."""
    digest: str
    source: Provenance
    copies: list[str] = []
    """The keys of the copies of files that it was made from, if a nightly run made it."""
    last_auction: datetime | None = None


class ChangeWarnings(WithNotices):
    """The part of `CHANGES` that a report shows."""

    warnings: list[Notice] = []


class ShardFile(NamedTuple):
    """A shard that has been written, and is not yet part of a day."""

    path: Path
    auctions: int
    rows: int
    last_auction: datetime | None


@dataclass(frozen=True)
class Store:
    folder: Path

    @property
    def results(self) -> Path:
        return self.folder / "results"

    @property
    def studied(self) -> Path:
        """The days of the last finished study that have since been replaced or removed."""
        return self.folder / "studied"

    def day_folder(self, day: str) -> Path:
        return self.folder / "days" / day

    def scratch(self) -> AbstractContextManager[Path]:
        return atomic.scratch(self.folder)

    def write_day(self, day: str, shards: Iterable[pl.DataFrame], source: Provenance) -> Day:
        """Replace a day with these shards, each of whole auctions."""
        with self.scratch() as scratch:
            return self.put_day(day, [write_shard(rows, scratch) for rows in shards], source)

    def put_day(
        self,
        day: str,
        shards: Sequence[ShardFile],
        source: Provenance,
        rejects: Sequence[Path] = (),
        copies: Iterable[str] = (),
        capped: Sequence[Path] = (),
    ) -> Day:
        """Replace a day with shards and other rows that were written in the store's scratch."""
        manifest = Day(
            day=day,
            auctions=sum(shard.auctions for shard in shards),
            rows=sum(shard.rows for shard in shards),
            shards=[f"part-{index:05}.parquet" for index in range(len(shards))],
            rejects=[f"rejects-{index:05}.parquet" for index in range(len(rejects))],
            capped=[f"capped-{index:05}.parquet" for index in range(len(capped))],
            digest=_digest(source, (shard.path for shard in shards)),
            source=source,
            copies=list(copies),
            last_auction=max(filter(None, (shard.last_auction for shard in shards)), default=None),
        )
        paths = [*(shard.path for shard in shards), *rejects, *capped]
        names = [*manifest.shards, *manifest.rejects, *manifest.capped]
        self._keep_if_studied(day)
        with atomic.staged(self.folder / "days") as staging:
            (staging / day).mkdir()
            for path, name in zip(paths, names, strict=True):
                shutil.move(path, staging / day / name)
            (staging / day / "manifest.json").write_text(
                manifest.model_dump_json(indent=2), "utf-8"
            )
        return manifest

    def is_whole(self, day: Day) -> bool:
        """Whether the day's files are still those that were written."""
        is_same = _digest(day.source, self.shards(day)) == day.digest
        return is_same and all(map(Path.exists, self.rejects(day) + self.capped(day)))

    def has_day(self, day: str) -> bool:
        return (self.day_folder(day) / "manifest.json").exists()

    def remove_day(self, day: str) -> None:
        if (folder := self.day_folder(day)).exists():
            self._keep_if_studied(day)
            with self.scratch() as scratch:
                folder.rename(scratch / day)

    def days(self) -> list[Day]:
        """The stored days that have auctions, earliest first."""
        return [day for day in self.all_days() if day.rows]

    def all_days(self) -> list[Day]:
        """Every stored day, including those that have only rejects or stray clicks."""
        paths = sorted(self.folder.glob("days/[!.]*/manifest.json"))
        return [self.day(path.parent.name) for path in paths]

    def day(self, day: str) -> Day:
        path = self.day_folder(day) / "manifest.json"
        return Day.model_validate(readable(json.loads(path.read_bytes()), path))

    def warnings(self) -> list[Notice]:
        """What any report on these days should say of how they came to be as they are."""
        return ChangeWarnings.model_validate(read_document(self.folder / CHANGES) or {}).warnings

    def rejects(self, day: Day) -> list[Path]:
        return [self.day_folder(day.day) / name for name in day.rejects]

    def capped(self, day: Day) -> list[Path]:
        return [self.day_folder(day.day) / name for name in day.capped]

    def shards(self, day: Day) -> list[Path]:
        return [self.day_folder(day.day) / name for name in day.shards]

    def _keep_if_studied(self, day: str) -> None:
        """Before a day is replaced or removed, keep it if the last study was fitted on it."""
        with suppress(InputError, OSError, ValueError):  # What is damaged need not be kept.
            manifest = Manifest.require(self.folder)
            if manifest.day_digests:
                is_studied = manifest.day_digests.get(day) == self.day(day).digest
            else:
                is_studied = day in manifest.days and not (self.studied / day).exists()
            if is_studied:
                with atomic.staged(self.studied) as staging:
                    link_tree(self.day_folder(day), staging / day)


def link_tree(source: Path, target: Path) -> None:
    """Stored files are replaced and never changed, so two stores may link to the same ones."""

    def link_or_copy(old: str, new: str) -> None:
        try:
            os.link(old, new)
        except OSError:
            shutil.copy2(old, new)

    shutil.copytree(source, target, ignore=shutil.ignore_patterns(".*"), copy_function=link_or_copy)


def _digest(source: Provenance, shards: Iterable[Path]) -> str:
    digest = hashlib.sha256(json.dumps(source.counts, sort_keys=True).encode())
    for path in shards:
        digest.update(path.read_bytes())
    return digest.hexdigest()


def write_shard(rows: pl.DataFrame, folder: Path) -> ShardFile:
    """Write whole auctions, under a name that no other writer to the folder takes."""
    path, last = folder / f"{uuid.uuid4().hex}.parquet", rows["timestamp"].max()
    # In one chunk, so that the same rows always give the same bytes.
    stored = stored_names.table_to_store(_without_empty_later_columns(rows)).rechunk()
    stored.write_parquet(path, compression_level=1)
    auctions = len(rows["auction_id"].rle())
    return ShardFile(path, auctions, len(rows), last if isinstance(last, datetime) else None)


def read_shard(path: Path, columns: list[str] | None = None) -> pl.DataFrame:
    """Read a shard, with every column of the schema and in its order, whichever were stored."""
    table = stored_names.table_from_store(
        pl.scan_parquet(path, glob=False, hive_partitioning=False)
    )
    stored = table.collect_schema()
    absent = {
        name: pl.col(extra(name))
        if name in LABELS and stored.get(extra(name)) == pl.String
        else pl.lit(None, column.dtype)
        for name, column in COLUMNS.items()
        if name not in stored
    }
    for name in columns or ():  # Earlier releases stored a kept column in one form alone.
        if name not in stored and (theirs := their_name(name)) and name == extra(theirs, "number"):
            absent[name] = pl.col(extra(theirs)).cast(pl.Float64, strict=False)
    leading = takewhile(lambda name: name not in COLUMNS, stored)
    every = list(dict.fromkeys([*leading, *COLUMNS, *stored]))
    return table.with_columns(**absent).select(columns or every).collect()


def _without_empty_later_columns(shard: pl.DataFrame) -> pl.DataFrame:
    """A log that has none of them then gives the bytes and the digest that it always did."""
    return shard.drop(name for name in LATER_COLUMNS if name in shard and not shard[name].count())
