"""What reading did to the logs, gathered from the days of a study."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence

import polars as pl

from pipeline.store.store import UNDATED, Day, InputFile, Provenance, Store, read_shard
from pipeline.warnings.notice import Notice

MAX_REJECTS = 100_000


def merged_provenance(store: Store, days: Sequence[Day]) -> Provenance:
    """Merge the provenance of days that may have been read at different times."""
    readings = sorted((day.source for day in _with_empty(store, days)), key=lambda s: s.read_at)

    def latest(files: list[InputFile]) -> list[InputFile]:
        return sorted({file.path: file for file in files}.values(), key=lambda file: file.path)

    counts = sum((Counter(reading.counts) for reading in readings), Counter[str]())
    logs = latest([file for reading in readings for file in reading.logs])
    clicks = latest([file for reading in readings for file in reading.clicks])
    counts = sum((Counter(file.counts) for file in logs), counts)
    for key in ("filtered_clicks", "undecided_clicks"):
        counts += {key: sum(file.counts.get(key, 0) for file in clicks)}
    return readings[-1].model_copy(
        update={
            "logs": logs,
            "clicks": clicks,
            "ignored_columns": sorted({n for reading in readings for n in reading.ignored_columns}),
            "unread_columns": sorted({n for reading in readings for n in reading.unread_columns}),
            "simulated": any(reading.simulated for reading in readings),
            "counts": dict(sorted(counts.items())),
            "notes": sorted({note for reading in readings for note in reading.notes})
            + list(_unread_columns(days)),
        }
    )


def first_rejects(store: Store, days: Sequence[Day]) -> pl.DataFrame:
    parts, room = [], MAX_REJECTS
    for path in (path for day in _with_empty(store, days) for path in store.rejects(day)):
        if room:
            parts.append(read_shard(path).head(room))
            room -= len(parts[-1])
    if not parts:
        return pl.DataFrame()
    return pl.concat(parts).sort(
        "day", "log", "auction_id", "file", "row", "ad_id", nulls_last=True
    )


def notes(reading: Provenance) -> list[Notice]:
    """Each note once, with the files that it is true of."""
    files = defaultdict(list)
    for file in (*reading.logs, *reading.clicks):
        for note in file.notes:
            files[note].append(file.path)
    return reading.notes + [
        note.reworded(f"{first}{f' and {len(others):,} more' if others else ''}: {note}")
        for note, (first, *others) in files.items()
    ]


def _unread_columns(days: Sequence[Day]) -> Iterator[Notice]:
    for name in sorted({name for day in days for name in day.source.unread_columns}):
        named = ", ".join(day.day for day in days if name in day.source.unread_columns)
        yield Notice(
            "column-missing-in-part",
            f"The column {name} is missing from rows of {named}. Their files had it, but were "
            "read without it and have been archived. Mixing those rows with others that have it "
            f'can mislead. Put the files back, or ignore it everywhere with {name} = "" under '
            "[columns].",
        )


def _with_empty(store: Store, days: Sequence[Day]) -> list[Day]:
    """The days, plus stored days next to or among them with only rejects or stray clicks."""
    chosen, stored = {day.day for day in days}, store.all_days()
    left_out = [day.day for day in stored if day.rows and day.day not in chosen]
    after = max((day for day in left_out if day < min(chosen)), default="")
    before = min((day for day in left_out if day > max(chosen)), default=UNDATED)
    empty = [
        day for day in stored if not day.rows and (after < day.day < before or day.day == UNDATED)
    ]
    return sorted([*days, *empty], key=lambda day: day.day)
