"""Read logs of any size into daily shards.

Rows are spilled into buckets by auction, each small enough for memory. Each bucket is assembled
into whole auctions and dealt out by day, and each day's pieces are then packed into shards.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import polars as pl

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.logs.assembly import clicks as click_log
from pipeline.logs.assembly.auctions import FIRST_ROW, Assembly, in_order, require_small_auctions
from pipeline.logs.assembly.hashing import with_hashes
from pipeline.logs.assembly.positions import require_counted_from_one, signs_of_zero
from pipeline.logs.assembly.rejects import Rejects
from pipeline.logs.assembly.spill import Spill, by_hash
from pipeline.logs.assembly.tally import DAY_NAME, Tally, day_name, day_of
from pipeline.logs.parsing.opening import open_all
from pipeline.logs.parsing.reader import Reader
from pipeline.logs.prefetch import prefetch
from pipeline.logs.provenance.reading import provenance_of
from pipeline.logs.sources.files import find_logs
from pipeline.schema import (
    AUCTION_LOG,
    CLICK_LOG,
    COLUMNS,
    CONVERSIONS,
    LATER_COLUMNS,
    LogKind,
    only,
    with_all,
)
from pipeline.store.store import UNDATED, Day, Provenance, Store

SHARD_ROWS = 250_000
_SHARDS_PER_BUCKET = 4
_ALWAYS = only("timestamp", "position", "clicked")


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
    source_files, click_source_files = find_logs(settings, output)
    log = Reader(open_all(source_files, kind, settings), kind, settings.input)
    clicks = Reader(open_all(click_source_files, CLICK_LOG, settings), CLICK_LOG, settings.input)
    describe = partial(provenance_of, settings, log, clicks, [*source_files, *click_source_files])
    return store_days(store, log, clicks, describe, shard_rows=shard_rows)


def store_days(
    store: Store,
    log: Reader,
    clicks: Reader,
    describe: Callable[[], Provenance],
    *,
    days: Collection[str] | None = None,
    copies: Sequence[str] = (),
    shard_rows: int = SHARD_ROWS,
) -> list[Day]:
    """Store the given `days`, or all. `describe` is called once the files have been read."""
    with store.scratch() as scratch:
        sorter = _Sorter(log, clicks, days, Spill(scratch, day_name), Rejects(scratch))
        check = partial(require_small_auctions, files=log.files)
        buckets = by_hash(
            prefetch(_rows(log, clicks)), scratch, _SHARDS_PER_BUCKET * shard_rows, check
        )
        for rows, its_clicks in prefetch(map(sorter.in_order, buckets)):
            sorter.add(rows, its_clicks)
        sorter.require_sound()

        reading, stored = describe(), []
        for day, counts in sorted(sorter.tally.by_day.items()):
            provenance = reading.model_copy(update={"counts": dict(sorted(counts.items()))})
            shards = map(
                partial(_as_stored, kind=log.kind), _pack(sorter.auctions.take(day), shard_rows)
            )
            rejects = sorter.rejects.take(day)
            stored.append(store.write_day(day, prefetch(shards), provenance, rejects, copies))
        return stored


def _rows(log: Reader, clicks: Reader) -> Iterator[pl.DataFrame]:
    """Read both logs as one stream, so that a click lands in its auction's bucket."""
    for batch in log.batches():
        yield with_hashes(with_all(batch, _ALWAYS)).with_columns(is_click=False)
    if not log.rows:
        raise InputError(
            f"{log.files[0].name} is empty: it has a header but no rows. Export it again."
        )
    for batch in clicks.batches():
        rows = with_all(click_log.only_clicks(batch), log.columns | _ALWAYS)
        yield with_hashes(rows).with_columns(is_click=True)


@dataclass
class _Sorter:
    """Sorts buckets of rows into each day's auctions, rejects and counts."""

    log: Reader
    clicks: Reader
    days: Collection[str] | None
    auctions: Spill
    rejects: Rejects
    tally: Tally = field(default_factory=Tally)
    zeros: Counter[str] = field(default_factory=Counter)
    elsewhere: Counter[str] = field(default_factory=Counter)
    """What was read of the days that are not wanted."""

    def in_order(self, bucket: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
        """Split a bucket into sorted rows and clicks. It counts nothing, so it may run early."""
        given = self.log.given
        rows = self.log.without_replaced(bucket.filter(~pl.col("is_click")))
        rows = self.log.with_gaps_marked(rows)
        rows = in_order(rows.with_columns(pl.col("clicked").fill_null(False)), given.time_zone)
        clicks = self.clicks.with_gaps_marked(
            self.clicks.without_replaced(bucket.filter("is_click"))
        )
        if len(clicks):
            clicks = click_log.dated(clicks, rows.filter(FIRST_ROW), day_of(given.time_zone))
        return rows, clicks

    def add(self, rows: pl.DataFrame, clicks: pl.DataFrame) -> None:
        given, tally = self.log.given, self.tally
        if self.days is not None:
            rows, clicks = self._wanted(rows, clicks, DAY_NAME.is_in(list(self.days)))

        rows, rejected = Assembly(self.log.files, given, tally).assemble(rows)
        tally.count("rejected_rows", rejected)
        tally.count("rejected_auctions", rejected.unique("auction"))
        self.rejects.add("auctions", rejected, self.log.files)
        if len(clicks):
            bad = clicks.drop_nulls("reason")
            tally.count("clicks_read", clicks)
            tally.count("rejected_clicks", bad)
            self.rejects.add("clicks", bad, self.clicks.files)
            good = clicks.filter(pl.col("reason").is_null())
            rows = click_log.with_clicks(rows, good, rejected, tally)
        if given.first_position is None:
            self.zeros.update(signs_of_zero(rows))
        joined = only(*(name for name in CONVERSIONS if name in self.clicks.columns))
        columns = self.log.columns | _ALWAYS | joined
        kept = with_all(rows, joined).select(*columns, "auction_hash", "day")
        self.auctions.add(kept.with_columns(timestamp=rows["start"]), pl.col("day"))

    def _wanted(
        self, rows: pl.DataFrame, clicks: pl.DataFrame, is_wanted: pl.Expr
    ) -> tuple[pl.DataFrame, pl.DataFrame]:
        self.elsewhere["auctions_read"] += rows.select((FIRST_ROW & ~is_wanted).sum()).item()
        if len(clicks):
            others, clicks = clicks.filter(~is_wanted), clicks.filter(is_wanted)
            self.elsewhere.update(
                clicks_read=len(others), matched_clicks=others["is_known"].count()
            )
        return rows.filter(is_wanted), clicks

    def require_sound(self) -> None:
        total = self.tally.total
        # Rows with no usable time are all bad, so their share is of all that was read.
        basis = total + self.elsewhere if UNDATED in self.tally.by_day else total
        self.rejects.require_few(basis, self.log.given.max_rejected_share)
        require_counted_from_one(self.zeros, self.log.files[0].name)
        has_auctions = total["auctions_read"] > total["rejected_auctions"]
        matched = total["matched_clicks"] + self.elsewhere["matched_clicks"]
        if has_auctions and total["unmatched_clicks"] and not matched:
            raise InputError(
                f"{self.clicks.files[0].name}: no click has the auction_id and ad_id of a row in "
                "the auction log. Check that the two logs cover the same days and spell their ids "
                "alike."
            )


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
    columns = {**COLUMNS, **kind.columns}
    rows = with_all(rows, columns).with_columns(
        pl.col("keyword").fill_null(""),
        pl.col("advertiser_id").fill_null(pl.col("ad_id")),
        pl.col("position").fill_null(0).clip(0),
    )
    return rows.select(*columns, "auction_hash").rechunk()
