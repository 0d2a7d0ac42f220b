"""Report stored days that lose auctions or clicks, and rows that a rewritten file lacks."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from typing import NamedTuple, Self

import polars as pl
from pydantic import BaseModel

from pipeline.formatting import listed
from pipeline.nightly.copies.copy import Copy
from pipeline.nightly.volume import count_clicks
from pipeline.store.documents import read_document, write_document
from pipeline.store.store import CHANGES, ChangeWarnings, Day, Store
from pipeline.warnings.notice import Notice

_MOST_NAMED = 5


class Size(BaseModel):
    """A stored day's counts and files when it was last measured. The default is a missing day."""

    digest: str = ""
    counts: dict[str, int] = {"auctions": 0, "clicks": 0}
    logs: list[tuple[str, str]] = []
    clicks: list[tuple[str, str]] = []
    """The path and the fingerprint of each file."""

    @classmethod
    def of(cls, day: Day, store: Store) -> Self:
        logs, clicks = (
            [(file.path, file.fingerprint) for file in files]
            for files in (day.source.logs, day.source.clicks)
        )
        counts = {"auctions": day.auctions, "clicks": 0}
        # A damaged old day must not stop the nightly run.
        with suppress(OSError, pl.exceptions.PolarsError):
            counts["clicks"] = count_clicks(store, day)
        return cls(digest=day.digest, counts=counts, logs=logs, clicks=clicks)


class Fall(BaseModel):
    day: str
    what: str
    """Either "auctions" or "clicks"."""
    before: int
    after: int
    files: list[str]
    at: datetime


class Changes(ChangeWarnings):
    """The size of each stored day, and its recent falls in auctions or clicks.

    Sizes are saved before a day is rebuilt, so that a killed run cannot hide a fall.
    """

    sizes: dict[str, Size] = {}
    falls: list[Fall] = []

    @classmethod
    def read(cls, store: Store) -> Self:
        return cls.model_validate(read_document(store.folder / CHANGES) or {})

    def write(self, store: Store) -> None:
        if self != self.read(store):
            write_document(store.folder / CHANGES, self.model_dump(mode="json"))

    def measure(self, store: Store, keep: timedelta) -> list[Fall]:
        """Measure the stored days, and return the falls in auctions or clicks since the last time.

        A fall stays in `falls` until the count recovers, or until it is older than `keep`.
        """
        now, stored = datetime.now(UTC), {day.day: day for day in store.days()}
        before, self.sizes, new = self.sizes, {}, []
        for name, day in stored.items():
            is_same = name in before and before[name].digest == day.digest
            self.sizes[name] = before[name] if is_same else Size.of(day, store)
        for name, was in sorted(before.items()):
            size = self.sizes.get(name, Size())
            of_logs = {*was.logs} ^ {*size.logs}
            of_clicks = {*was.clicks} ^ {*size.clicks} if size.logs else of_logs
            for what, files in {"auctions": of_logs, "clicks": of_logs | of_clicks}.items():
                if size.counts[what] < was.counts[what]:
                    counts = {"before": was.counts[what], "after": size.counts[what]}
                    paths = sorted({path for path, _ in files})
                    new.append(Fall(day=name, what=what, files=paths, at=now, **counts))
        self.falls = [
            fall
            for fall in [*self.falls, *new]
            if self.sizes.get(fall.day, Size()).counts[fall.what] < fall.before
            and now - fall.at < keep
        ]
        return new


def describe_falls(falls: Sequence[Fall]) -> list[Notice]:
    """Describe the falls in stored days, with one warning for each cause."""
    by_cause = defaultdict(list)
    for fall in falls:
        cause = f"a change to {_some(fall.files)}" if fall.files else "the config or your command"
        by_cause[cause].append(f"{fall.day} from {fall.before:,} {fall.what} to {fall.after:,}")
    return [
        Notice(
            "rows-withdrawn",
            f"Stored days fell: {_some(counts)}. The cause was {cause}. Withdrawn rows are "
            "set aside, and `auction-replay archived --restore FILE` brings them back.",
        )
        for cause, counts in by_cause.items()
    ]


class Doubt(NamedTuple):
    """Rows of one day that still count, though a later version of their file lacks them."""

    old: Copy
    new: Copy
    auctions: int


def doubts_among(counted: Sequence[Copy]) -> list[Doubt]:
    open_ = {copy.key: copy for copy in counted if not (copy.is_accepted or copy.is_dropped)}
    found = {
        key: Doubt(open_[key], new, auctions)
        for new in counted
        for key, auctions in new.effect.doubts.items()
        if key in open_
    }
    return sorted(found.values(), key=lambda doubt: doubt.old.own_days)


def describe_doubts(
    doubts: Sequence[Doubt], days: Collection[str], command: str
) -> Iterator[Notice]:
    """One warning for each file whose doubts touch these days."""
    by_file = defaultdict(list)
    for doubt in doubts:
        if any(day in days for day in doubt.old.days):
            by_file[doubt.new.name].append(doubt)
    for name, file_doubts in by_file.items():
        counts = [f"{doubt.auctions:,} on {doubt.old.days[0]}" for doubt in file_doubts]
        joint = sorted(
            {file.path for d in file_doubts if len(d.old.files) > 1 for file in d.old.files}
        )
        first = f"They may be of any of {_some(joint)}, so first put those back. " if joint else ""
        withdraw = " ".join(f"--withdraw {doubt.old.code}" for doubt in file_doubts)
        yield Notice(
            "rows-in-doubt",
            f"{name} was rewritten, and lacks rows that it had, of this many auctions: "
            f"{_some(counts)}. They still count, as it may not cover those days whole. {first}"
            f"To withdraw them, run `{command} {withdraw}`. To keep them, run `{command} "
            '--accept`. If each version is the whole truth, set rewrites = "replace" under '
            "[nightly].",
            auctions=sum(doubt.auctions for doubt in file_doubts),
        )


def _some(names: Sequence[str]) -> str:
    more = [f"{len(names) - _MOST_NAMED:,} more"] * (len(names) > _MOST_NAMED)
    return listed([*names[:_MOST_NAMED], *more])
