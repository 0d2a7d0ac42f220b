"""Read logs of any size into daily shards.

Rows are spilled into buckets by auction, each small enough for memory. Each bucket is assembled
into whole auctions and dealt out by day, and each day's pieces are then packed into shards.
"""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date
from functools import partial
from pathlib import Path

import polars as pl

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.assembly import clicks as click_log
from pipeline.logs.assembly.auctions import require_small_auctions
from pipeline.logs.assembly.hashing import with_hashes
from pipeline.logs.assembly.sorter import ALWAYS, Sorter
from pipeline.logs.assembly.spill import by_hash
from pipeline.logs.assembly.unobserved import without_unobserved_prices
from pipeline.logs.parsing.log_file import LogFile
from pipeline.logs.parsing.opening import open_all, open_log
from pipeline.logs.parsing.reader import Reader
from pipeline.logs.prefetch import prefetch
from pipeline.logs.provenance.reading import provenance_of
from pipeline.logs.provenance.unused import with_unused_columns
from pipeline.logs.sources.calendar import Calendar
from pipeline.logs.sources.find import find_logs
from pipeline.logs.sources.tables import TablePart
from pipeline.schema import (
    AUCTION_LOG,
    CLICK_LOG,
    COLUMNS,
    LATER_COLUMNS,
    QUALIFIERS,
    LogKind,
    only,
    with_all,
)
from pipeline.store.store import UNDATED, Day, Provenance, Store

SHARD_ROWS = 250_000
_SHARDS_PER_BUCKET = 4


def ingest(
    settings: Settings,
    store: Store,
    *,
    kind: LogKind = AUCTION_LOG,
    output: Path | None = None,
    shard_rows: int = SHARD_ROWS,
) -> list[Day]:
    """Store the days of the logs, and return those that have anything in them.

    Nothing is stored if too many of their auctions are bad. Folders of logs are searched apart
    from `output`, the folder that results go to.
    """
    features = [name for name in settings.clicks.features if name in LATER_COLUMNS]
    kind = kind.plus(only(*features) | settings.extra_columns())
    given, (sources, click_sources) = settings.input, find_logs(settings, output)
    files, passed_over = open_all(sources, kind, settings)
    click_files, more = open_all(click_sources, CLICK_LOG, settings)
    days = _Days(given.first_day, given.last_day) if given.first_day or given.last_day else None
    if days:
        if untimed := next((file for file in files if "timestamp" not in file.columns), None):
            raise InputError(f"{untimed.name} has no timestamp, which first_day and last_day need.")
        files = [_cut(file, kind, settings, days) for file in files]
        # A click may come long after its auction.
        click_files = [
            _cut(file, CLICK_LOG, settings, _Days(days.first, None)) for file in click_files
        ]
    log, clicks = Reader(files, kind, given), Reader(click_files, CLICK_LOG, given)
    describe = partial(provenance_of, settings, log, clicks, passed_over | more)
    stored = store_days(store, log, clicks, describe, days=days, shard_rows=shard_rows)
    if days and not any(day.rows for day in stored):
        raise InputError(
            "The log has no auction from first_day to last_day. Check them, under [input]."
        )
    return stored


@dataclass(frozen=True)
class _Days:
    first: str | None
    last: str | None

    def __contains__(self, day: object) -> bool:
        """Rows with no usable time are bad, and are counted whichever days are asked for."""
        return day == UNDATED or (self.first or "") <= str(day) <= (self.last or UNDATED)


def _cut(file: LogFile, kind: LogKind, settings: Settings, days: _Days) -> LogFile:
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
    if not (isinstance(source, TablePart) and column and is_own and sorts):
        return None
    return Calendar.of(source.table, column)


def store_days(
    store: Store,
    log: Reader,
    clicks: Reader,
    describe: Callable[[], Provenance],
    *,
    days: Container[str] | None = None,
    copies: Sequence[str] = (),
    shard_rows: int = SHARD_ROWS,
) -> list[Day]:
    """Store the given `days`, or all. `describe` is called once the files have been read."""
    with store.scratch() as scratch:
        sorter = Sorter(log, clicks, days, scratch)
        check = partial(require_small_auctions, files=log.files)
        buckets = by_hash(
            prefetch(_rows(log, clicks)), scratch, _SHARDS_PER_BUCKET * shard_rows, check
        )
        for rows, its_clicks in prefetch(map(sorter.in_order, buckets)):
            sorter.add(rows, its_clicks)
        reading, stored = describe(), []
        with with_unused_columns(reading, log.given):
            sorter.require_sound()

        for day in sorted(sorter.tally.by_day):
            counts = dict(sorted(sorter.counts(day).items()))
            notes = [*reading.notes, *sorter.notes]
            provenance = reading.model_copy(update={"counts": counts, "notes": notes})
            packed = _pack(sorter.auctions.take(day), shard_rows)
            priced = map(partial(without_unobserved_prices, counts=counts), packed)
            shards = map(partial(_as_stored, kind=log.kind), priced)
            rejects = sorter.rejects.take(day)
            stored.append(store.write_day(day, prefetch(shards), provenance, rejects, copies))
        return stored


def _rows(log: Reader, clicks: Reader) -> Iterator[pl.DataFrame]:
    """Read both logs as one stream, so that a click lands in its auction's bucket."""
    for batch in log.batches():
        yield with_hashes(with_all(batch, ALWAYS)).with_columns(is_click=False)
    if not log.rows:
        raise InputError(_why_no_rows(log))
    for batch in clicks.batches():
        rows = with_all(click_log.only_clicks(batch), log.columns | ALWAYS)
        yield with_hashes(rows).with_columns(is_click=True)


def _why_no_rows(log: Reader) -> str:
    name, given = log.files[0].name, log.given
    if any(file.counts["filtered_rows"] for file in log.files):
        return f"No row of {name} meets input.where. Check the condition."
    if any(file.counts["ineligible_rows"] for file in log.files):
        return (
            f"No row of {name} is eligible. Check that the column is true for those that competed."
        )
    if given.first_day or given.last_day:
        return f"{name} has no rows from first_day to last_day. Check them, under [input]."
    return f"{name} is empty: it has a header but no rows. Export it again."


def _pack(pieces: Iterable[pl.DataFrame], shard_rows: int) -> Iterator[pl.DataFrame]:
    """Regroup pieces into shards of about `shard_rows` rows, cutting only between auctions."""
    pending: pl.DataFrame | None = None
    for piece in pieces:
        pending = piece if pending is None else pl.concat([pending, piece])
        while len(pending) > shard_rows:
            hashes = pending["auction_hash"]
            cut = shard_rows + int((hashes[shard_rows:] == hashes[shard_rows - 1]).sum())
            yield pending[:cut]
            pending = pending[cut:]
    if pending is not None and len(pending):
        yield pending


def _as_stored(rows: pl.DataFrame, kind: LogKind) -> pl.DataFrame:
    """The stored columns, in one chunk so that the same rows always give the same bytes."""
    columns = {**COLUMNS, **{n: c for n, c in kind.columns.items() if n not in QUALIFIERS}}
    rows = with_all(rows, columns).with_columns(
        pl.col("keyword").fill_null(""),
        pl.col("advertiser_id").fill_null(pl.col("ad_id")),
        pl.col("position").fill_null(0).clip(0),
    )
    return rows.select(*columns, "auction_hash").rechunk()
