"""Read logs of any size into daily shards.

Each piece of a file is parsed, and written to scratch space in order of day and hash. A bucket of
one day and one range of hashes is then put together from those runs, checked, and written as
shards. Pieces and buckets are tasks that any core or worker can take.
"""

from collections import defaultdict
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from datetime import date
from itertools import groupby
from operator import itemgetter
from pathlib import Path

from estimators.shards import Mapper, on_threads
from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.assembly.buckets import plan_buckets
from pipeline.logs.assembly.evidence import SortedRows
from pipeline.logs.assembly.first_pass import write_runs
from pipeline.logs.assembly.shards import ShardPlan
from pipeline.logs.assembly.sorter import Sorter
from pipeline.logs.frames import frame_columns
from pipeline.logs.kept import extra_columns
from pipeline.logs.parsing.log_file import LogFile, header_of
from pipeline.logs.parsing.opening import open_all, open_log
from pipeline.logs.parsing.reader import Reader
from pipeline.logs.parsing.reshaped import Reshaped
from pipeline.logs.provenance.reading import provenance_of
from pipeline.logs.provenance.unused import with_unused_columns
from pipeline.logs.sources.calendar import Calendar
from pipeline.logs.sources.find import find_logs
from pipeline.logs.sources.tables import TablePart
from pipeline.schema import (
    AUCTION_LOG,
    CLICK_LOG,
    LATER_COLUMNS,
    QUALIFIERS,
    LogKind,
    only,
    stored_name,
)
from pipeline.store.store import UNDATED, Day, Provenance, ShardFile, Store

SHARD_ROWS = 250_000
_MOST_SHARDS = 4  # Of rows that one core holds at a time.


def ingest(
    settings: Settings,
    store: Store,
    *,
    kind: LogKind = AUCTION_LOG,
    output: Path | None = None,
    mapper: Mapper = on_threads,
    shard_rows: int = SHARD_ROWS,
) -> list[Day]:
    """Store the days of the logs, and return those that have anything in them.

    Nothing is stored if too many of their auctions are bad. Folders of logs are searched apart
    from `output`, the folder that results go to.
    """
    features = [name for name in settings.clicks.features if stored_name(name) in LATER_COLUMNS]
    kind = kind.plus(only(*features) | extra_columns(settings))
    given, (sources, click_sources) = settings.input, find_logs(settings, output)
    files, passed_over = open_all(sources, kind, settings)
    # Any column of a frame may be named in a later question.
    in_frames = frame_columns(given.logs or ())
    if spare := sorted(set(in_frames).intersection(*map(_not_stored, files))):
        kind = kind.keeping(spare)
        files, passed_over = open_all(sources, kind, settings)
    click_files, more = open_all(click_sources, CLICK_LOG, settings)
    days = _DayRange(given.first_day, given.last_day) if given.first_day or given.last_day else None
    if days:
        if untimed := next((file for file in files if "timestamp" not in file.columns), None):
            raise InputError(f"{untimed.name} has no timestamp, which first_day and last_day need.")
        files = [_cut(file, kind, settings, days) for file in files]
        # A click may come long after its auction.
        click_files = [
            _cut(file, CLICK_LOG, settings, _DayRange(days.first, None)) for file in click_files
        ]
    log, clicks = Reader(files, kind, given), Reader(click_files, CLICK_LOG, given)

    def describe() -> Provenance:
        texts = [name for name, is_text in in_frames.items() if is_text]
        reading = provenance_of(settings, log, clicks, passed_over | more)
        return reading.model_copy(update={"text_columns": texts})

    stored = store_days(store, log, clicks, describe, mapper, days=days, shard_rows=shard_rows)
    if days and not any(day.rows for day in stored):
        raise InputError(
            "The log has no auction from first_day to last_day. Check them, under [input]."
        )
    return stored


def _not_stored(file: LogFile) -> set[str]:
    """The file's columns that a question could not name. Samples change `weight`, so it is one."""
    stored = {their for ours, their in file.columns.items() if ours not in (*QUALIFIERS, "weight")}
    return set(header_of(file.table)) - stored


@dataclass(frozen=True)
class _DayRange:
    first: str | None
    last: str | None

    def __contains__(self, day: object) -> bool:
        """Rows with no usable time are bad, and are counted whichever days are asked for."""
        return day == UNDATED or (self.first or "") <= str(day) <= (self.last or UNDATED)


def _cut(file: LogFile, kind: LogKind, settings: Settings, days: _DayRange) -> LogFile:
    """Have a table give only the rows around these days, if it can."""
    if (calendar := calendar_of(file, settings)) is None:
        return file
    first, last = (date.fromisoformat(day) if day else None for day in (days.first, days.last))
    return open_log(calendar.between(first, last), kind, settings)


def calendar_of(file: LogFile, settings: Settings) -> Calendar | None:
    """The days of a table, if it has a column of its own whose order is that of the times."""
    source, column = file.table.file, file.columns.get("timestamp")
    is_own = column in file.table.header and file.table.outer([column]) == [column]
    sorts = (settings.input.time_format or "%F").replace("-", "").startswith(("%Y%m%d", "%F", "%s"))
    is_own &= not isinstance(file.table, Reshaped)
    if not (isinstance(source, TablePart) and column and is_own and sorts):
        return None
    return Calendar.of(source.table, column)


def store_days(
    store: Store,
    log: Reader,
    clicks: Reader,
    describe: Callable[[], Provenance],
    mapper: Mapper,
    *,
    days: Container[str] | None = None,
    copies: Sequence[str] = (),
    shard_rows: int = SHARD_ROWS,
) -> list[Day]:
    """Store the given `days`, or all. `describe` is called once the files have been read."""
    if "impressions" in log.columns and clicks.files:
        raise InputError(
            "A click log cannot say which of an auction's impressions a click was on. Count "
            "the clicks in the auction log, as clicked."
        )
    with Store(store.folder.resolve()).scratch() as scratch:
        runs = write_runs(log, clicks, scratch, mapper, shard_rows)
        sorter = Sorter(log.closed(), clicks.closed(), days, scratch, _MOST_SHARDS * shard_rows)
        evidence = sorter.no_evidence()
        for more in mapper(sorter.sort, plan_buckets(runs, scratch, mapper, shard_rows)):
            evidence.add(more)
        reading = describe()
        with with_unused_columns(reading, log.given):
            notes = reading.notes + evidence.require_sound(log, clicks)

        shards, stored = _shards(evidence, mapper, shard_rows), []
        for day in sorted(evidence.tally.by_day):
            source = reading.model_copy(update={"counts": evidence.counts(day), "notes": notes})
            rejects = evidence.rejects.by_day.get(day, [])
            capped = [path for its_day, path in evidence.capped if its_day == day]
            stored.append(store.put_day(day, shards[day], source, rejects, copies, capped))
        return stored


def _shards(evidence: SortedRows, mapper: Mapper, shard_rows: int) -> dict[str, list[ShardFile]]:
    """Each day's shards. Drafts are written again only where they will not do."""
    by_day = groupby(sorted(evidence.drafts, key=itemgetter(0, 1)), itemgetter(0))
    plans = [
        plan
        for day, drafts in by_day
        for plan in ShardPlan.of_day(list(drafts), evidence.counts(day), shard_rows)
    ]
    written = mapper(ShardPlan.write, [plan for plan in plans if not plan.is_written])
    shards: dict[str, list[ShardFile]] = defaultdict(list)
    for plan in plans:
        shards[plan.day] += [plan.drafts[0].file] if plan.is_written else next(written)
    return shards
