"""The list of the store's copies, kept in step with the log's files."""

import re
import time
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from filelock import FileLock
from pydantic import BaseModel

from estimators.shards import Mapper, on_threads
from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.source import Source
from pipeline.logs.sources.find import find_logs
from pipeline.logs.sources.workers import read_on_workers
from pipeline.nightly.copies import recovery, versions
from pipeline.nightly.copies.copy import Copy, CopyFolder
from pipeline.nightly.copies.coverage import set_days
from pipeline.nightly.copies.tables import TableParts
from pipeline.nightly.window import current_window
from pipeline.store.documents import read_document, write_document
from pipeline.store.store import UNDATED, Day, Store

_DATE = re.compile(r"(?<!\d)(20\d\d)[-_/]?(0[1-9]|1[0-2])[-_/]?([0-2]\d|3[01])(?!\d)")
_SAVE_SECONDS = 10


class _Document(BaseModel):
    copies: list[Copy] = []
    arrivals: int = 0
    placed: int = 0
    """The last arrival whose days and earlier versions have been worked out."""
    time_zone: str | None = None
    """That of the copies' days, or None if they must be worked out again."""
    recovered: dict[str, list[str]] = {}
    """The keys of the copies of each day that was stored without any, by its `_stamp`."""


@dataclass(frozen=True)
class Unreadable:
    days: list[str]
    error: str


@dataclass
class Register:
    settings: Settings
    store: Store
    document: _Document
    unreadable: list[Unreadable] = field(default_factory=list)

    @property
    def folder(self) -> CopyFolder:
        return CopyFolder(self.store.folder / "copies")

    @property
    def copies(self) -> list[Copy]:
        return self.document.copies

    def current(self, without: Collection[str] = ()) -> list[Copy]:
        return versions.current(self.copies, self.settings, without)

    def in_stored_days(self) -> set[str]:
        return {key for day in self.store.all_days() for key in self.keys_of(day) or ()}

    def scan(self, out: Path, needed: Collection[str] = (), mapper: Mapper = on_threads) -> None:
        """Copy the files that are new or changed, and dropped ones that the `needed` days lack."""
        if self.settings.input.first_day or self.settings.input.last_day:
            raise InputError(
                "first_day and last_day under [input] are for a single run. Remove them: a nightly "
                "study takes the last window_days under [nightly]."
            )
        stored = self.store.all_days()
        had = {"clicks" if copy.is_clicks else "logs" for copy in self.copies}
        had |= {key for key in ("logs", "clicks") for day in stored if getattr(day.source, key)}
        logs, clicks = find_logs(self.settings, out, may_be_empty=had)
        tables = TableParts(
            self.settings, self.current(), [*needed, *current_window(self.store, self.settings)]
        )
        listed = {
            (source.fingerprint, is_clicks): source
            for is_clicks, sources in ((False, logs), (True, clicks))
            for source in tables.of(sources, is_clicks=is_clicks)
        }
        for copy in self.copies:
            is_gone = not copy.arrival or _version(copy) not in listed
            copy.is_archived = tables.is_archived(copy) if copy.table else is_gone
        errors = dict(tables.emptied)
        self._discard_damaged()
        held = {_version(copy) for copy in self.current() if self._will_do(copy, needed)}
        listing, saved = self.document.arrivals + 1, time.monotonic()
        # A file that could not be read is tried each time, as the fault may have been passing.
        new = [(source, version[1]) for version, source in listed.items() if version not in held]
        if new:  # A task that made the folder would remove it if its own file had no rows.
            self.folder.path.mkdir(exist_ok=True)
        copy_file = partial(_copied, CopyFolder(self.folder.path.resolve()), self.settings)
        made = read_on_workers(mapper, copy_file, new, lambda task: task[:1])
        for (source, _), result in zip(new, made, strict=True):
            if isinstance(result, InputError):
                errors[source.name] = str(result)
            else:
                self._add(result, listing)
            if time.monotonic() - saved > _SAVE_SECONDS:  # A sensor's tick may be cut off.
                self.save()
                saved = time.monotonic()
        self._recover([day for day in stored if self.keys_of(day) is None])
        self._check_older_copies()
        self._place()
        self.unreadable = self._unreadable(errors)

    def drop_before(self, earliest: str) -> None:
        """Free the rows of the copies that affect only earlier days."""
        for copy in self.copies:
            if (dated := [day for day in copy.days if day != UNDATED]) and dated[-1] < earliest:
                copy.is_dropped, copy.days = True, dated
        self._free_space()

    def prune(self) -> None:
        """Remove the versions that have been replaced in every stored day."""
        stored, counted = self.in_stored_days(), self.current()
        # Until a new version has been stored, the earlier one is what there is to go back to.
        spare = {key for copy in counted if copy.key not in stored for key in copy.replaces}
        keep = stored | spare | {copy.key for copy in counted}
        # A forgotten copy goes last, or the versions that it replaced would count again.
        kept = [
            c for c in self.copies if c.key in keep or (c.is_forgotten and keep & {*c.replaces})
        ]
        if len(kept) < len(self.copies):
            self.document.copies = kept
        self._free_space()

    def save(self) -> None:
        write_document(_path(self.store), self.document.model_dump(exclude_defaults=True))

    def _discard_damaged(self) -> None:
        """Such a copy is made again, from its file or from the days that were made from it."""
        if damaged := [copy for copy in self.copies if not self.folder.is_whole(copy)]:
            stored = self.in_stored_days()
            for copy in damaged:
                if copy.is_archived and copy.key not in stored:
                    copy.is_dropped = True  # Its days must not be made without it.
                else:
                    self.copies.remove(copy)

    def _check_older_copies(self) -> None:
        for copy in self.copies:
            if not copy.is_checked:
                self.folder.check(copy)
                if "auction_id" in (*copy.null_marks, *copy.float_ids):
                    self.document.time_zone = None

    def _free_space(self) -> None:
        self.save()
        self.folder.keep_only(copy for copy in self.copies if not copy.is_dropped)

    def _will_do(self, copy: Copy, needed: Collection[str]) -> bool:
        if copy.is_dropped:
            return not any(day in needed for day in copy.days)
        return copy.is_as_good_as_file(self.settings)

    def _add(self, copy: Copy, listing: int) -> None:
        copy.arrival = self.document.arrivals = self.document.arrivals + 1
        copy.listing = listing
        self.copies.append(copy)
        self.document.time_zone = None

    def _unreadable(self, errors: dict[str, str]) -> list[Unreadable]:
        """List the files that cannot be read or were emptied, with the days that they hold up."""
        counted = self.current()

        def last_days(name: str) -> list[str]:
            named = [c for c in counted if c.rows and any(file.path == name for file in c.files)]
            return sorted({day for c in named if c.arrival == named[-1].arrival for day in c.days})

        emptied = {
            copy.name: f"{copy.name} had rows, and is now empty. Export it again, or remove it."
            for copy in counted
            if not (copy.rows or copy.is_clicks or copy.is_archived or copy.table)
            and last_days(copy.name)
        }
        # A day may well have no clicks yet, so that only warns.
        quiet = [
            f"{copy.name} had clicks, and is now empty. They still count. If they should not, run "
            "`auction-replay archived --forget` on it."
            for copy in counted
            if copy.is_clicks
            and not (copy.rows or copy.is_archived or copy.table)
            and last_days(copy.name)
        ]
        return [
            Unreadable(last_days(name) or _named_day(name), error)
            for name, error in (errors | emptied).items()
        ] + [Unreadable([], warning) for warning in quiet]

    def _recover(self, days: Sequence[Day]) -> None:
        read = [copy for copy in self.copies if copy.arrival and not copy.is_dropped]
        for day in days:
            copies = recovery.recover(self.store, day, read, self.folder)
            self.copies[:0] = [copy for copy in copies if not copy.arrival]
            self.document.recovered[_stamp(day)] = [copy.key for copy in copies]
            self.document.time_zone, self.document.placed = None, 0

    def _place(self) -> None:
        document, zone = self.document, self.settings.input.time_zone
        if document.time_zone == zone:
            return
        set_days([copy for copy in self.copies if not copy.is_dropped], self.folder, zone)
        for index, copy in enumerate(self.copies):
            if copy.arrival > document.placed:
                copy.replaces = versions.replaced_by(copy, self.copies[:index], self.folder)
                earlier = (old for old in self.copies[:index] if old.key in copy.replaces)
                copy.replaced_days = sorted({day for old in earlier for day in old.days})
        document.placed, document.time_zone = document.arrivals, zone

    def keys_of(self, day: Day) -> list[str] | None:
        """Return the keys of the copies that hold the day's rows, or None if any is lacking."""
        keys = self.document.recovered.get(_stamp(day), day.copies)
        return keys if keys and {*keys} <= {copy.key for copy in self.copies} else None


@contextmanager
def open_register(settings: Settings, store: Store) -> Iterator[Register]:
    """The sensor and a run take turns at it. Changes are saved if all goes well."""
    try:
        store.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(
            f"Cannot write to {store.folder}: {error.strerror}. Choose another folder."
        ) from error
    with FileLock(store.folder / ".files.lock"):
        stored = read_document(_path(store)) or {}
        register = Register(settings, store, _Document.model_validate(stored))
        yield register
        if register.document != _Document.model_validate(stored):
            register.save()
            if register.document.recovered:
                recovery.remove_old_index(store)


def _copied(folder: CopyFolder, settings: Settings, task: tuple[Source, bool]) -> Copy | InputError:
    try:
        return folder.copy_file(task[0], settings, is_clicks=task[1])
    except InputError as error:
        return error


def _path(store: Store) -> Path:
    return store.folder / "copies.json"


def _version(copy: Copy) -> tuple[str, bool]:
    return copy.files[0].fingerprint, copy.is_clicks


def _stamp(day: Day) -> str:
    return f"{day.day} {day.digest[:20]} {day.source.read_at.isoformat()}"


def _named_day(name: str) -> list[str]:
    """All that an unreadable file can say of its day."""
    return ["-".join(parts) for parts in _DATE.findall(name)[-1:]]
