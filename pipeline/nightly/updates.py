"""Bring stored days into line with the copies of their files, and never lose one in doing so."""

import hashlib
import json
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence

from pydantic import BaseModel

from estimators.shards import Mapper, on_threads
from pipeline.errors import InputError
from pipeline.logs.kept import extra_columns
from pipeline.logs.provenance.reading import reading_settings
from pipeline.nightly.copies.copy import Copy
from pipeline.nightly.copies.reader import make_days
from pipeline.nightly.copies.register import Register
from pipeline.schema import QUALIFIERS
from pipeline.store.documents import read_document, write_document
from pipeline.warnings.notice import Notice

_COMMAND = "auction-replay archived"


class Attempt(BaseModel):
    """The record of the last attempt to build a stored day from its copies."""

    inputs: list[str]
    """The fingerprints of its files and of the settings."""
    is_stored: bool
    error: str | None = None
    left_out: str | None = None
    """Which files it was made without, and why."""
    digest: str | None = None
    """The stored day's digest after the attempt. A killed run may since have replaced the day."""
    archived: list[str] = []
    """The keys of the day's archived copies. A failed or partial day is retried if they change."""


class Updates:
    def __init__(self, register: Register, mapper: Mapper = on_threads) -> None:
        self.mapper = mapper
        self.register, self.settings, self.store = register, register.settings, register.store
        self.stored = {day.day: day for day in self.store.all_days()}
        self.current = register.current()
        self.by_day = self._by_day(self.current)
        self.unreadable = {day: file.error for file in register.unreadable for day in file.days}
        self._left_out: dict[str, Notice] = {}
        self._path = self.store.folder / "attempts.json"
        attempts = (read_document(self._path) or {"days": {}})["days"]
        self.attempts = {day: Attempt.model_validate(record) for day, record in attempts.items()}

    def known(self) -> set[str]:
        return {*self.by_day, *self.unreadable, *self.stored}

    def auctions(self) -> Counter[str]:
        """Estimate each day's number of auctions from the current copies."""
        return sum((Counter(copy.auctions) for copy in self.current), Counter[str]())

    def is_new(self, day: str) -> bool:
        """Whether any of the day's inputs has changed since it was last attempted."""
        if (attempt := self.attempts.get(day)) is None:
            return True
        now = self._attempt(day)
        return (
            (attempt.inputs, attempt.is_stored) != (now.inputs, now.is_stored)
            or attempt.digest not in (None, now.digest)
            or (bool(attempt.error or attempt.left_out) and attempt.archived != now.archived)
        )

    def error(self, day: str) -> str | None:
        return self.attempts[day].error if day in self.attempts else None

    def left_out(self, days: Iterable[str]) -> list[str]:
        attempts = (self.attempts[day] for day in days if day in self.attempts)
        return [attempt.left_out for attempt in attempts if attempt.left_out]

    def signature(self, days: Sequence[str]) -> str:
        return _digest([[self._attempt(day).model_dump() for day in days], self.obstacle(days)])

    def obstacle(self, days: Collection[str]) -> str | None:
        """A message if the days need an archived file that was read under other settings."""
        needed = [copy for copy in self.current if any(day in days for day in copy.days)]
        if misread := [copy for copy in needed if copy.is_misread(self.settings)]:
            first, more = misread[0], len({copy.name for copy in misread}) - 1
            was = ", ".join(
                f"{key} was {first.reading[key]!r}" if key in first.reading else f"{key} was unset"
                for key in first.changed_keys(self.settings)
            )
            return (
                f"{first.name}{f' and {more:,} more' * bool(more)} cannot be read under the new "
                f"settings, having been archived ({was}). Every stored day is kept as it was. "
                "Set the config back, or put the files back. If the logs themselves have changed, "
                f"and the archived files were read rightly, run `{_COMMAND} --accept`."
            )
        return None

    def make(self, days: Iterable[str]) -> list[str]:
        """Rebuild the days, and return those that were stored. One that fails keeps its rows."""
        days, settled = set(days), self.register.in_stored_days()
        # A correction must prove sound on its busiest day before any other loses rows to it.
        proving = {
            copy.key: max(copy.auctions, key=copy.auctions.__getitem__)
            for day in days
            for copy in self.by_day.get(day, [])
            if copy.effect.replaces and copy.auctions and copy.key not in settled
        }
        first, together = {*proving.values()}, defaultdict(list)
        for day in sorted(days | first):
            keys = tuple(copy.key for copy in self.by_day.get(day, []))
            together[keys, self.unreadable.get(day)].append(day)
        unsound, refused, made = dict[str, str](), dict[str, Notice](), []
        for (keys, unreadable), group_days in sorted(
            together.items(), key=lambda group: first.isdisjoint(group[1])
        ):
            inherited = next((unsound[key] for key in keys if key in unsound), None)
            self._left_out = dict(refused)
            error = unreadable or inherited or self._make(group_days)
            refused |= {
                key: n for key, n in self._left_out.items() if proving.get(key) in group_days
            }
            notes = [] if error else [self._left_out[key] for key in keys if key in self._left_out]
            if error:
                unsound |= {key: error for key, day in proving.items() if day in group_days}
            self.stored = {day.day: day for day in self.store.all_days()}
            made += [day for day in group_days if not error and day in self.stored]
            for day in group_days:
                self.attempts[day] = self._attempt(day, error, " ".join(notes) or None)
            attempts = {day: attempt.model_dump() for day, attempt in sorted(self.attempts.items())}
            write_document(self._path, {"days": attempts})
        return sorted(made)

    def _make(self, days: Sequence[str]) -> str | None:
        """Build days that share their copies, and return the error if that fails."""
        copies = self.by_day.get(days[0], [])
        if dropped := [copy for copy in copies if copy.is_dropped]:
            return (
                f"{days[0]} needs {dropped[0].name}, which has gone, and whose copy was lost or "
                "dropped under keep_days. Put it back to read the day again, or run "
                f"`{_COMMAND} --forget` on it to do without."
            )
        if (error := self.obstacle(days)) or (error := self._try(days, self._left_out)) is None:
            return error
        # A file that blocked its day and was then removed must not block it for ever.
        held = {
            key
            for day in days
            if day in self.stored
            for key in self.register.keys_of(self.stored[day]) or ()
        }
        gone = [copy for copy in copies if copy.is_archived and copy.key not in held]
        note = "{} was left out, as it could not be used and has been removed. {}"
        left_out = self._left_out | {
            copy.key: Notice("files-left-out", note.format(copy.name, error)) for copy in gone
        }
        if gone and self._try(days, left_out) is None:
            for copy in sorted(gone, key=lambda copy: copy.bad_rows) if len(gone) > 1 else ():
                others = {key: text for key, text in left_out.items() if key != copy.key}
                left_out = left_out if self._try(days, others) else others
            self._left_out = left_out
            return None
        if any(copy.is_archived for copy in copies):
            error += (
                " Some of the day's files are archived. To correct one, put it back under its "
                f"name. To leave it out, run `{_COMMAND} --forget` on it."
            )
        return error

    def _try(self, days: Sequence[str], left_out: dict[str, Notice]) -> str | None:
        """Build the days without the copies whose keys are in `left_out`, and return any error."""
        notes = [left_out[c.key] for c in self.by_day.get(days[0], []) if c.key in left_out]
        by_day = self._by_day(self.register.current(left_out)) if notes else self.by_day
        copies = [*{copy.key: copy for day in days for copy in by_day.get(day, [])}.values()]
        if any(copy.is_dropped or copy.is_misread(self.settings) for copy in copies):
            return f"The earlier version of a file of {days[0]} can no longer be used."
        try:
            made = make_days(
                self.settings, self.store, self.register.folder, copies, days, notes, self.mapper
            )
        except InputError as error:
            return str(error)
        for day in {*days} - {day.day for day in made}:
            self.store.remove_day(day)
        return None

    def _by_day(self, counted: Sequence[Copy]) -> dict[str, list[Copy]]:
        """Group the copies by day. A correction also counts on the days that it takes rows from."""
        by_day = defaultdict(list)
        for copy in counted:
            for day in copy.changed_days:
                by_day[day].append(copy)
        return dict(by_day)

    def _attempt(self, day: str, error: str | None = None, left_out: str | None = None) -> Attempt:
        settings, copies = self.settings, self.by_day.get(day, [])
        reading = [
            reading_settings(settings),
            sorted(extra_columns(settings)),
            settings.input.max_rejected_share,
        ]
        inputs = {_digest(reading)}
        if day in self.unreadable:
            inputs.add(_digest(self.unreadable[day]))
        for copy in copies:
            # Mark an incomplete copy, so that the day is rebuilt if the same file is put back.
            later = copy.later_columns(settings)
            mark = "?" * (copy.is_dropped or bool(later.unread) or not copy.has_extras(settings))
            # Likewise, rebuild the day if its file is read again with more columns.
            mark += "".join(f" {name}" for name in later.held)
            mark += "".join(f" {name}" for name in QUALIFIERS if name in copy.columns)
            mark += " mended" * bool(copy.null_marks or copy.float_ids)
            mark += " dashed" * len(copy.bare_uuids)
            mark += " by DuckDB" * (copy.is_filtered and copy.files[0].edition > 0)
            mark += f" {copy.key}" * bool(copy.cut_from)
            inputs.update(file.fingerprint + mark for file in copy.files)
        return Attempt(
            inputs=sorted(inputs),
            is_stored=day in self.stored,
            error=error,
            left_out=left_out,
            digest=self.stored[day].digest if day in self.stored else None,
            archived=sorted(copy.key for copy in copies if copy.is_archived),
        )


def _digest(contents: object) -> str:
    return hashlib.sha256(json.dumps(contents, sort_keys=True).encode()).hexdigest()[:20]
