"""Decide which days a nightly run reads, and whether it may go on to the study."""

import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

from estimators.shards import Mapper, on_threads
from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.sources.find import missing_folder
from pipeline.nightly.changes import Changes, describe_doubts, describe_falls, doubts_among
from pipeline.nightly.checks import Verdict
from pipeline.nightly.copies.register import Register, open_register
from pipeline.nightly.updates import Updates
from pipeline.nightly.volume import count_clicks, volume
from pipeline.nightly.window import (
    current_window,
    days_up_to,
    first_day,
    last_full_day,
    today,
    usual_auctions,
)
from pipeline.passes.cluster import cluster_or_threads
from pipeline.store.store import UNDATED, Day, Store
from pipeline.warnings.notice import Notice


@dataclass(frozen=True)
class Refreshed:
    read: list[str]
    verdict: Verdict


@dataclass(frozen=True)
class Days:
    settings: Settings
    store: Store
    out: Path
    config: Path | None = None
    """Where the settings came from, for the commands that a warning gives."""

    def first(self) -> str:
        """The earliest day of the logs or of the store, strays aside, or else `UNDATED`."""
        with open_register(self.settings, self.store) as register:
            updates = self._scan(register)
        if not (days := sorted(updates.known())):
            errors = (file.error for file in register.unreadable)
            raise InputError(next(errors, "The logs hold no auctions."))
        auctions = updates.auctions()
        dated = [day for day in days if day != UNDATED]
        return first_day(dated, max(dated, key=auctions.__getitem__)) if dated else UNDATED

    def outdated(self) -> tuple[list[str], str]:
        """The finished days that have files not yet tried, and a signature of those files."""
        with open_register(self.settings, self.store) as register:
            updates = self._scan(register)
        reach = self._in_reach(updates, self._newest(updates))
        days = [day for day in sorted(reach & updates.known()) if updates.is_new(day)]
        return days, updates.signature(days)

    def refresh(self, wanted: Sequence[str]) -> Refreshed:
        """Read the wanted days, and any others of the window that have fallen behind.

        A day that has not changed is passed over. One that cannot be read keeps what it had.
        """
        scheduler, shared = self.settings.cluster.scheduler, self.store.folder.resolve()
        with (
            open_register(self.settings, self.store) as register,
            cluster_or_threads(scheduler, shared) as mapper,
        ):
            news = self._note_changes(register)
            updates = self._scan(register, wanted, mapper)
            # Today's log is not due, so today is read only if some of it has come.
            now, auctions = today(self.settings), updates.auctions()
            wanted = [day for day in wanted if day < now or auctions[day]]
            if updates.known() == {UNDATED}:
                wanted = [UNDATED]
            days = self._to_read(updates, wanted)
            if any(copy.is_dropped for day in days for copy in updates.by_day.get(day, [])):
                updates = self._scan(register, days, mapper)
            # Save first, so that a killed run leaves no day built from an unlisted copy.
            register.save()
            failed_before = {day for day in days if updates.error(day) and not updates.is_new(day)}
            read, obstacle = [], updates.obstacle(days)
            if not obstacle:
                read = updates.make(d for d in days if updates.is_new(d) or d in failed_before)
                # The window ends a day sooner if its last day has turned out to stop early.
                more = {*current_window(self.store, self.settings)} & updates.known() - days
                days |= more
                if not (obstacle := updates.obstacle(more)):
                    read += updates.make(filter(updates.is_new, more))
            errors = {day: error for day in sorted(days) if (error := updates.error(day))}
            news += self._note_changes(register, days)
            if not (obstacle or errors or register.unreadable):
                register.prune()
        verdict = (
            Verdict("block", obstacle)
            if obstacle
            else self._verdict(updates, wanted, errors, failed_before)
        ).with_warnings(news)
        with_rows = {day.day for day in self.store.days()}
        return Refreshed(sorted(with_rows.intersection(read)), verdict)

    def volume(self, wanted: Sequence[str]) -> Verdict:
        return volume(self.store, wanted)

    def clicks(self, day: Day) -> int:
        return count_clicks(self.store, day)

    def drop_old(self) -> None:
        """Remove the days and copies that are past `keep_days`, but never a day of the window."""
        nightly, window = self.settings.nightly, current_window(self.store, self.settings)
        if not nightly.keep_days or window in ([], [UNDATED]):
            return
        earliest = days_up_to(window[-1], max(nightly.keep_days, nightly.window_days))[0]
        with open_register(self.settings, self.store) as register:
            # These days are removed on purpose, so forget their sizes and report no fall.
            changes = Changes.read(self.store)
            changes.sizes = {day: size for day, size in changes.sizes.items() if day >= earliest}
            changes.write(self.store)
            for day in self.store.all_days():
                if day.day < earliest:
                    self.store.remove_day(day.day)
            register.drop_before(earliest)

    def _scan(
        self, register: Register, needed: Collection[str] = (), mapper: Mapper = on_threads
    ) -> Updates:
        register.scan(self.out, needed, mapper)
        # Files may be archived, but a missing folder more likely means an unmounted disk.
        given = self.settings.input
        missing = map(missing_folder, [*(given.logs or []), *(given.clicks or [])])
        if folder := next(filter(None, missing), None):
            raise InputError(
                f"{folder} does not exist. Mount it, or correct the path under [input]. If all its "
                "files were archived, make it again, empty. Every stored day is kept as it was."
            )
        return Updates(register, mapper)

    def _note_changes(self, register: Register, days: Collection[str] = ()) -> list[Notice]:
        """Record the falls and the doubts about these days, and return what the check must say."""
        command = ["auction-replay", "archived", "--config", str(self.config or "CONFIG")]
        command += ["--out", str(self.out)]
        doubts = [*describe_doubts(doubts_among(register.current()), days, shlex.join(command))]
        changes = Changes.read(self.store)
        falls = changes.measure(self.store, timedelta(self.settings.nightly.set_aside_days))
        changes.warnings = describe_falls(changes.falls) + doubts
        changes.write(self.store)
        return describe_falls(falls) + doubts

    def _newest(self, updates: Updates) -> list[str]:
        """The last day that has been delivered, whether or not its files can be read."""
        days = [day for day in updates.unreadable if day < today(self.settings)]
        return [*days, *filter(None, [last_full_day(updates.auctions(), self.settings)])]

    def _in_reach(self, updates: Updates, coming: Sequence[str]) -> set[str]:
        """The window as it is, and as it will be once these days are stored."""
        window = current_window(self.store, self.settings)
        ends = [day for day in (*coming, *window) if day != UNDATED]
        if not ends:
            return {*coming, *window}
        last, count = max(ends), self.settings.nightly.window_days
        is_moving = last in updates.auctions() and last not in updates.stored
        return {*days_up_to(last, count), *(() if is_moving else window)}

    def _to_read(self, updates: Updates, wanted: Sequence[str]) -> set[str]:
        now = today(self.settings)
        coming = [day for day in wanted if day < now] if wanted else self._newest(updates)
        days = {*wanted, *self._in_reach(updates, coming), UNDATED} & updates.known()
        return {day for day in days if day in updates.stored or not self._is_stray(updates, day)}

    def _is_stray(self, updates: Updates, day: str) -> bool:
        """Whether a past day is after the last full one, with only a few stray auctions."""
        auctions = updates.auctions()
        last = last_full_day(auctions, self.settings)
        is_past = last is not None and last < day < today(self.settings)
        return is_past and auctions[day] > 0 and day not in updates.unreadable

    def _verdict(
        self,
        updates: Updates,
        wanted: Sequence[str],
        errors: dict[str, str],
        failed_before: set[str],
    ) -> Verdict:
        stored = {day.day: day for day in self.store.days()}
        problems = [file.error for file in updates.register.unreadable if not file.days]
        if UNDATED in errors and UNDATED not in wanted:
            problems.append(errors[UNDATED])
        blocks = [
            errors[day]
            for day in wanted
            if day in errors and (day not in failed_before or day == max(wanted))
        ]
        if missing := [day for day in wanted if day not in stored and day not in errors]:
            (blocks if max(wanted) in missing else problems).append(self._absence(updates, missing))
        if not (stored or blocks):
            blocks = [*errors.values(), *problems] or ["The logs hold no finished day's auctions."]
        if blocks:
            return Verdict("block", " ".join(dict.fromkeys([*blocks, *problems])))
        window = current_window(self.store, self.settings)
        problems += [
            f"{day} is not finished, so no report rests on it yet."
            for day in wanted
            if day in stored and (not window or day > window[-1])
        ]
        if problems := [*errors.values(), *problems, *updates.left_out([*wanted, *window])]:
            return Verdict("warn", " ".join(dict.fromkeys(problems)))
        rejected = sum(
            day.source.counts.get("rejected_auctions", 0)
            for day in self.store.all_days()
            if day.day in (wanted or window)
        )
        return Verdict("pass", f"Every file was read. Auctions rejected: {rejected:,}.")

    def _absence(self, updates: Updates, missing: Sequence[str]) -> str:
        last, auctions = max(missing), updates.auctions()
        if self._is_stray(updates, last):
            return (
                f"{last} has only {auctions[last]:,} auctions so far, where "
                f"{usual_auctions(auctions, last):,.0f} is usual. It is read when its log comes. "
                "If that is all of it, lower min_volume under [nightly]."
            )
        others = f" and {len(missing) - 1:,} earlier" * (len(missing) > 1)
        where = ", ".join(self.settings.input.logs or [])
        return (
            f"No log has come for {last}{others}, in {where}. Check the job that writes it. The "
            "day is read as soon as its file is there."
        )
