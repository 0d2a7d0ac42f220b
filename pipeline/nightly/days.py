"""Keep the stored days up to date with the log's files."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property
from pathlib import Path
from statistics import median
from zoneinfo import ZoneInfo

from pydantic import BaseModel

from pipeline.documents import read_document, write_document
from pipeline.errors import InputError
from pipeline.logs.arrivals import FileDays
from pipeline.logs.ingest import ingest, reading_settings
from pipeline.nightly.checks import Verdict
from pipeline.nightly.files import current_files
from pipeline.nightly.window import days_up_to
from pipeline.settings import Settings
from pipeline.storage import UNDATED, Day, Store, read_shard

_RECENT_DAYS = 7
_SWING = 2


class Attempt(BaseModel):
    """The last reading of a day."""

    inputs: list[str]
    """The fingerprints of its files and of the settings."""
    is_stored: bool
    error: str | None = None


@dataclass(frozen=True)
class Refreshed:
    read: list[str]
    verdict: Verdict


@dataclass(frozen=True)
class Days:
    settings: Settings
    store: Store
    out: Path

    def first(self) -> str:
        """The earliest day of the logs or of the store, or `UNDATED` if there is none."""
        days = [*self._by_day, *(day.day for day in self.store.days())]
        if not days:
            raise InputError(
                next(
                    (file.error for file in self._files if file.error), "The logs hold no auctions."
                )
            )
        return min(days)

    def outdated(self) -> tuple[list[str], str]:
        """The finished days that have files not yet tried, and a signature of those files."""
        today = str(datetime.now(ZoneInfo(self.settings.input.time_zone)).date())
        finished = [day for day in self._by_day if day < today or self.first() == UNDATED]
        days = [day for day in self._in_reach(finished) if day in finished and self._is_new(day)]
        return days, _digest([self._inputs(day) for day in days])

    def refresh(self, wanted: Sequence[str]) -> Refreshed:
        """Read the wanted days, and any others of the window that have fallen behind.

        A day that has not changed is passed over. One that cannot be read keeps what it had.
        """
        days = [
            day
            for day in sorted({*wanted, *self._in_reach(wanted), UNDATED})
            if day in self._by_day
        ]
        failed_before = {day for day in days if not self._is_new(day) and self._attempts[day].error}
        together = defaultdict(list)
        for day in days:
            # A file that has gone may just have been archived, so only a request acts on that.
            lost_a_file = (
                day in wanted
                and day in self._attempts
                and self._attempts[day].inputs != self._inputs(day)
            )
            if self._is_new(day) or lost_a_file or day in failed_before:
                together[tuple(self._by_day[day])].append(day)
        for files, its_days in together.items():
            self._read(files, its_days)

        errors = {day: error for day in days if (error := self._attempts[day].error)}
        unplaced = [file.error for file in self._files if file.error and not file.days]
        if UNDATED in errors and UNDATED not in wanted:
            unplaced.append(errors[UNDATED])
        blocks = [
            errors[day]
            for day in wanted
            if day in errors and (day not in failed_before or len(wanted) == 1)
        ]
        blocks += unplaced if any(day not in self._by_day for day in wanted) else []
        read = [day for its_days in together.values() for day in its_days if day not in errors]
        if problems := blocks or [*errors.values(), *unplaced]:
            return Refreshed(
                read, Verdict("block" if blocks else "warn", " ".join(dict.fromkeys(problems)))
            )
        rejected = sum(
            day.source.counts.get("rejected_auctions", 0)
            for day in self.store.all_days()
            if day.day in wanted
        )
        return Refreshed(
            read, Verdict("pass", f"Every file was read. Auctions rejected: {rejected:,}.")
        )

    def volume(self, wanted: Sequence[str]) -> Verdict:
        stored, odd = {day.day: day for day in self.store.days()}, []
        sizes = {
            name: (day.auctions, self.clicks(day))
            for name, day in stored.items()
            if days_up_to(min(wanted), _RECENT_DAYS + 1)[0] <= name <= max(wanted)
        }
        for day in wanted:
            recent = [
                sizes[other] for other in days_up_to(day, _RECENT_DAYS + 1)[:-1] if other in sizes
            ]
            if day not in sizes:
                odd.append(f"{day} has no auctions.")
                continue
            for what, count, *others in zip(
                ("auctions", "clicks"), sizes[day], *recent, strict=True
            ):
                if others and not median(others) / _SWING <= count <= median(others) * _SWING:
                    odd.append(f"{day} has {count:,} {what}, where {median(others):,.0f} is usual.")
        return Verdict("warn", " ".join(odd)) if odd else Verdict("pass", "As on recent days.")

    def clicks(self, day: Day) -> int:
        return sum(
            int(read_shard(path, ["clicked"])["clicked"].sum()) for path in self.store.shards(day)
        )

    def drop_old(self) -> None:
        """Never a day of the window."""
        nightly, stored = self.settings.nightly, self.store.days()
        if nightly.keep_days and stored:
            earliest = days_up_to(stored[-1].day, max(nightly.keep_days, nightly.window_days))[0]
            for day in stored:
                if day.day < earliest:
                    self.store.remove_day(day.day)

    @cached_property
    def _files(self) -> list[FileDays]:
        return current_files(self.settings, self.out)

    @cached_property
    def _by_day(self) -> dict[str, list[FileDays]]:
        by_day = defaultdict(list)
        for file in self._files:
            for day in file.days:
                by_day[day].append(file)
        return dict(by_day)

    @cached_property
    def _attempts(self) -> dict[str, Attempt]:
        stored = read_document(self._attempts_path)
        return (
            {day: Attempt.model_validate(attempt) for day, attempt in stored["days"].items()}
            if stored
            else {}
        )

    @property
    def _attempts_path(self) -> Path:
        return self.store.folder / "attempts.json"

    def _inputs(self, day: str) -> list[str]:
        settings = self.settings
        reading = [
            reading_settings(settings),
            sorted(settings.extra_columns()),
            settings.input.max_rejected_share,
        ]
        return sorted([_digest(reading), *(file.fingerprint for file in self._by_day[day])])

    def _is_new(self, day: str) -> bool:
        attempt = self._attempts.get(day)
        if attempt is None or (attempt.is_stored and not self.store.has_day(day)):
            return True
        return not set(self._inputs(day)) <= set(attempt.inputs)

    def _in_reach(self, coming: Sequence[str]) -> list[str]:
        """The window, as it will be once these days are stored."""
        days = [*coming, *(day.day for day in self.store.days())]
        dated = [day for day in days if day != UNDATED]
        return days_up_to(max(dated or days), self.settings.nightly.window_days) if days else []

    def _read(self, files: Sequence[FileDays], days: Sequence[str]) -> None:
        error = next((file.error for file in files if file.error), None)
        logs, clicks = (
            [file.name for file in files if file.is_clicks == kind] for kind in (False, True)
        )
        if logs and not error:  # Clicks that come before their auctions wait for them.
            given = self.settings.input.model_dump(exclude_none=True) | {
                "logs": logs,
                "clicks": clicks or None,
            }
            try:
                ingest(self.settings.replaced(input=given), self.store, days=days, output=self.out)
            except InputError as failure:
                error = str(failure)
        for day in days:
            self._attempts[day] = Attempt(
                inputs=self._inputs(day), is_stored=self.store.has_day(day), error=error
            )
        write_document(
            self._attempts_path,
            {"days": {day: a.model_dump() for day, a in sorted(self._attempts.items())}},
        )


def _digest(facts: object) -> str:
    return hashlib.sha256(json.dumps(facts, sort_keys=True).encode()).hexdigest()[:20]
