"""What reading did to the logs, gathered from the days of a study."""

from collections import Counter, defaultdict
from collections.abc import Sequence

import polars as pl

from pipeline.store.store import UNDATED, Day, InputFile, Provenance, Store, read_shard

MAX_REJECTS = 100_000


def merged_provenance(store: Store, days: Sequence[Day]) -> Provenance:
    """One source for days that may have been read at different times."""
    sources = sorted((day.source for day in _with_empty(store, days)), key=lambda s: s.read_at)

    def latest(files: list[InputFile]) -> list[InputFile]:
        return sorted({file.path: file for file in files}.values(), key=lambda file: file.path)

    counts = sum((Counter(source.counts) for source in sources), Counter[str]())
    return sources[-1].model_copy(
        update={
            "logs": latest([file for source in sources for file in source.logs]),
            "clicks": latest([file for source in sources for file in source.clicks]),
            "ignored_columns": sorted({n for source in sources for n in source.ignored_columns}),
            "simulated": any(source.simulated for source in sources),
            "counts": dict(sorted(counts.items())),
            "notes": sorted({note for source in sources for note in source.notes}),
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


def notes(source: Provenance) -> list[str]:
    """Each note once, with the files that it is true of."""
    files = defaultdict(list)
    for file in (*source.logs, *source.clicks):
        for note in file.notes:
            files[note].append(file.path)
    return source.notes + [
        f"{first}{f' and {len(others):,} more' if others else ''}: {note}"
        for note, (first, *others) in files.items()
    ]


def _with_empty(store: Store, days: Sequence[Day]) -> list[Day]:
    """With the days that have only rejects or stray clicks, back to the last day left out."""
    chosen, stored = {day.day for day in days}, store.all_days()
    left_out = [day.day for day in stored if day.rows and day.day not in chosen]
    after = max((day for day in left_out if day < min(chosen)), default="")
    before = min((day for day in left_out if day > max(chosen)), default=UNDATED)
    empty = [
        day for day in stored if not day.rows and (after < day.day < before or day.day == UNDATED)
    ]
    return sorted([*days, *empty], key=lambda day: day.day)
