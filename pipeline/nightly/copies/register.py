"""The list of the store's copies, kept in step with the log's files."""

import re
import time
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path

from filelock import FileLock
from pydantic import BaseModel

from estimators.shards import Mapper, on_threads
from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.source import Source, SourceFile
from pipeline.logs.sources.find import find_logs
from pipeline.logs.sources.workers import read_on_workers
from pipeline.nightly.copies import recovery, versions
from pipeline.nightly.copies.comparison import Comparer
from pipeline.nightly.copies.copy import Copy, CopyFolder, Effect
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
    rewrites: str | None = None
    """The `nightly.rewrites` setting under which they were worked out, if it was recorded."""
    time_zone: str | None = None
    """The time zone of the copies' days, or None if the days must be worked out again."""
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
            for source in tables.of(self._as_now(sources, is_clicks), is_clicks=is_clicks)
        }
        for copy in self.copies:
            is_gone = tables.is_archived(copy) if copy.table else _version(copy) not in listed
            copy.is_archived = is_gone or not _is_as_read(copy)
        errors = dict(tables.emptied)
        self._discard_damaged()
        newest = {(copy.name, copy.is_clicks): copy for copy in self.current()}
        held = {_version(c) for c in newest.values() if _is_as_read(c) and self._will_do(c, needed)}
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
            if time.monotonic() - saved > _SAVE_SECONDS:  # A long scan may be cut off.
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
        """Delete the copies that are no longer used, but keep withdrawn rows `set_aside_days`."""
        stored, counted = self.in_stored_days(), {copy.key: copy for copy in self.current()}
        now, keep = datetime.now(UTC), stored | counted.keys()
        for copy in self.copies:
            is_in_use = copy.key in counted or copy.key in stored
            copy.set_aside_at = None if is_in_use else copy.set_aside_at or now
            if copy.holds_lost_rows and now < (self.kept_until(copy) or now):
                keep.add(copy.key)
            # Until a new version has been stored, the earlier one is what there is to go back to.
            if copy.key in counted and copy.key not in stored:
                keep.update(copy.effect.replaces)
        # A forgotten copy goes last, or the versions that it replaced would count again.
        self.document.copies = [
            copy
            for copy in self.copies
            if copy.key in keep or (copy.is_forgotten and keep.intersection(copy.effect.replaces))
        ]
        left = {copy.key for copy in self.copies}
        for copy in self.copies:
            copy.effect.replaces = [key for key in copy.effect.replaces if key in left]
        self._free_space()

    def kept_until(self, copy: Copy) -> datetime | None:
        days = timedelta(self.settings.nightly.set_aside_days)
        return copy.set_aside_at and copy.set_aside_at + days

    def save(self) -> None:
        record = self.document.model_dump(mode="json", exclude_defaults=True)
        write_document(_path(self.store), record)

    def _as_now(self, sources: Sequence[Source], is_clicks: bool) -> list[Source]:
        known = {_version(copy): copy for copy in self.copies}
        revisions = {copy.name: copy.revision for copy in self.copies}

        def as_now(source: SourceFile) -> SourceFile:
            last = replace(source, revision=revisions.get(source.name, ""))
            copy = known.get((last.fingerprint, is_clicks))
            return copy.as_now(last) if copy else source

        return [as_now(each) if isinstance(each, SourceFile) else each for each in sources]

    def _discard_damaged(self) -> None:
        """Discard copies of the wrong size, to be remade from their files or stored days."""
        if damaged := [copy for copy in self.copies if not self.folder.is_whole(copy)]:
            stored = self.in_stored_days()
            for copy in damaged:
                if copy.is_archived and copy.key not in stored:
                    copy.is_dropped = True  # Its days must not be made without it.
                else:
                    self.copies.remove(copy)
                    for other in self.copies:  # Its other parts must not pass for the whole.
                        other.cut_from = [key for key in other.cut_from if key not in copy.cut_from]

    def _check_older_copies(self) -> None:
        for copy in self.copies:
            if not copy.is_checked:
                self.folder.check(copy)
                if "auction_id" in copy.mended_columns:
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
        for old in self.copies if copy.uuids else ():
            if not old.files[0].edition:
                old.uuids = sorted({*old.uuids, *copy.uuids} & old.columns.keys())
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
        read = [copy for copy in self.copies if _is_as_read(copy) and not copy.is_dropped]
        for day in days:
            copies = recovery.recover(self.store, day, read, self.folder)
            self.copies[:0] = [copy for copy in copies if not copy.arrival]
            self.document.recovered[_stamp(day)] = [copy.key for copy in copies]
            self.document.time_zone = self.document.rewrites = None

    def _place(self) -> None:
        """Work out the days of the copies, and what each new one does to earlier versions."""
        document, settings = self.document, self.settings
        wanted = settings.input.time_zone, settings.nightly.rewrites
        if (document.time_zone, document.rewrites) == wanted:
            return
        if document.rewrites != settings.nightly.rewrites:
            self._forget_effects()
        if document.time_zone != settings.input.time_zone:
            self._set_days()
        count, comparer = len(self.copies), Comparer(self.folder, self.copies, wanted[0])
        for new in [copy for copy in self.copies if copy.arrival > document.placed]:
            # The newest go first, since what they replaced for good needs no comparing.
            for old in self.copies[::-1]:
                is_earlier = old.arrival < new.arrival and old.is_clicks == new.is_clicks
                if is_earlier and old.key not in new.effect.replaces:
                    self._put_in_place(old, versions.apply_version(new, old, comparer, settings))
        if len(self.copies) > count:
            self._set_days()
        in_use = {copy.key: copy.days for copy in self.copies if not copy.set_aside_at}
        for new in self.copies:
            if new.arrival > document.placed:
                days = {day for key in new.effect.replaces for day in in_use.get(key, ())}
                new.effect.days = sorted(days - {*new.days})
        document.placed, (document.time_zone, document.rewrites) = document.arrivals, wanted

    def _forget_effects(self) -> None:
        self.document.placed = 0
        recovered = [copy for copy in self.copies if copy.recovered_day and copy.rows]
        days = Counter(_version(copy) for copy in recovered)
        for copy in recovered:
            copy.is_part |= days[_version(copy)] > 1
        for copy in self.copies:
            copy.effect, copy.is_redundant = Effect(), False

    def _set_days(self) -> None:
        with_rows = [copy for copy in self.copies if not copy.is_dropped]
        set_days(with_rows, self.folder, self.settings.input.time_zone)

    def _put_in_place(self, old: Copy, parts: Sequence[Copy]) -> None:
        if parts:
            index = self.copies.index(old)
            self.copies[index : index + 1] = parts
            for copy in self.copies:
                copy.effect.follow_cut(old.key, [part.key for part in parts])

    def keys_of(self, day: Day) -> list[str] | None:
        """Return the keys of the copies that hold the day's rows, or None if any is lacking."""
        keys: list[str] = []
        present = {copy.key for copy in self.copies}
        for key in self.document.recovered.get(_stamp(day), day.copies):
            if key in present:
                keys.append(key)
            elif parts := [copy for copy in self.copies if key in copy.cut_from]:
                of_day = [part for part in parts if day.day in part.changed_days]
                keys += [part.key for part in of_day or parts]
            else:
                return None
        return keys or None


@contextmanager
def open_register(settings: Settings, store: Store) -> Iterator[Register]:
    """Open the register under a lock that the sensor and runs share, and save it on success."""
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


def _is_as_read(copy: Copy) -> bool:
    """Whether the copy is a whole reading of its file, and not recovered, cut or restored."""
    return bool(copy.arrival) and not (copy.is_part or copy.is_restored)


def _stamp(day: Day) -> str:
    return f"{day.day} {day.digest[:20]} {day.source.read_at.isoformat()}"


def _named_day(name: str) -> list[str]:
    """The last date in a file's name, as a list of one or none. It dates an unreadable file."""
    return ["-".join(parts) for parts in _DATE.findall(name)[-1:]]
