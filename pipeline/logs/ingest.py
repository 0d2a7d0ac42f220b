"""Read logs of any size into daily shards.

Rows are spilled into buckets by auction, each small enough for memory. Each bucket is assembled
into whole auctions and dealt out by day, and each day's pieces are then packed into shards.
"""

import math
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from datetime import UTC, date, datetime
from pathlib import Path

import polars as pl

from pipeline.errors import InputError
from pipeline.logs.assemble import assemble
from pipeline.logs.files import LogFile, find_files, open_log
from pipeline.logs.lots import lots
from pipeline.logs.schema import AUCTION_LOG, CLICK_LOG, LogKind, only
from pipeline.logs.validate import read_valid
from pipeline.settings import Settings
from pipeline.storage import UNDATED, Day, InputFile, Source, Store

SHARD_ROWS = 250_000
_SHARDS_PER_BUCKET = 4


def ingest(
    settings: Settings,
    store: Store,
    *,
    kind: LogKind = AUCTION_LOG,
    days: Collection[str] | None = None,
    output: Path | None = None,
    shard_rows: int = SHARD_ROWS,
) -> list[Day]:
    """Store the given `days` of the logs, or all. Nothing is stored unless every row is valid.

    Folders of logs are searched apart from `output`, the folder that results go to.
    """
    kind = kind.plus(settings.extra_columns())
    files, click_files = open_logs(settings, kind, output)
    zone = settings.input.time_zone
    buckets = math.ceil(
        sum(file.estimated_rows + 1 for file in files) / (_SHARDS_PER_BUCKET * shard_rows)
    )
    with store.scratch() as scratch:
        rows, clicks, by_day = (_Spill(scratch / name) for name in ("rows", "clicks", "days"))
        for batch in read_valid(files, kind, zone):
            rows.add_by_auction(batch, buckets)
        if not rows.pieces:
            raise InputError(
                f"{files[0].path} is empty: it has a header but no rows. Export it again."
            )
        for batch in read_valid(click_files, CLICK_LOG, zone):
            # A click log with a `clicked` column also lists impressions.
            clicks.add_by_auction(
                batch.filter("clicked") if "clicked" in click_files[0].columns else batch, buckets
            )

        counts: Counter[str] = Counter()
        for bucket in clicks.pieces.keys() - rows.pieces.keys():
            counts["unmatched_clicks"] += pl.concat(clicks.take(bucket)).n_unique(
                ["auction_id", "ad_id"]
            )
        for bucket in sorted(rows.pieces):
            its_clicks = pl.concat(clicks.take(bucket)) if bucket in clicks.pieces else None
            auctions, repairs = assemble(
                pl.concat(rows.take(bucket)), its_clicks, files, settings.input.repeated_bids
            )
            counts.update(repairs)
            by_day.add(auctions, pl.col("timestamp").dt.convert_time_zone(zone).dt.date())
        if counts["unmatched_clicks"] and not counts["matched_clicks"]:
            raise InputError(
                f"{click_files[0].path}: no click has the auction_id and ad_id of a row in the "
                "auction log. Check that the two logs cover the same days and spell their ids "
                "alike."
            )

        source = Source(
            read_at=datetime.now(UTC),
            reading=reading_settings(settings),
            logs=[_describe(file) for file in files],
            clicks=[_describe(file) for file in click_files],
            ignored_columns=list(dict.fromkeys(name for file in files for name in file.ignored)),
            extras=list(settings.extra_columns()),
            simulated=any(file.simulated for file in files),
            counts=+counts,
        )
        wanted = sorted(by_day.pieces if days is None else days)
        return [store.write_day(day, _pack(by_day.take(day), shard_rows), source) for day in wanted]


def reading_settings(settings: Settings) -> dict[str, str]:
    """The settings that decide what is stored for a day."""
    given = settings.input
    return {"repeated_bids": given.repeated_bids, "time_zone": given.time_zone, **settings.columns}


def open_logs(
    settings: Settings, kind: LogKind, output: Path | None
) -> tuple[list[LogFile], list[LogFile]]:
    """The auction log's files, and the click log's."""
    if not settings.input.logs:
        raise InputError(
            'No log was given. Name one, or set logs = ["..."] under [input] in the config.'
        )
    clicks = find_files(settings.input.clicks or [], skip=output)
    click_paths = {path.resolve() for path in clicks}
    paths = find_files(settings.input.logs, skip=output)
    paths = [path for path in paths if path.resolve() not in click_paths]
    if not paths:
        raise InputError(
            f"{clicks[0]} is given as both the log and the click log. Leave out the clicks."
        )
    return (
        [open_log(path, kind, settings.columns) for path in paths],
        [open_log(path, CLICK_LOG, settings.columns) for path in clicks],
    )


def first_day(settings: Settings, output: Path | None) -> date | None:
    """The day of the log's earliest auction, or None if it has no timestamps."""
    zone = settings.input.time_zone
    times = LogKind(AUCTION_LOG.name, (), only("timestamp"))
    files, _ = open_logs(settings, times, output)
    if not files[0].columns:
        return None
    batches = read_valid(files, times, zone)
    earliest = (batch["timestamp"].dt.convert_time_zone(zone).dt.date().min() for batch in batches)
    return min((day for day in earliest if isinstance(day, date)), default=None)


class _Spill:
    """Rows on disk, in groups."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self.folder = folder
        self.pieces: dict[str, list[Path]] = {}

    def add(self, rows: pl.DataFrame, group: pl.Expr) -> None:
        grouped = rows.with_columns(group=group).partition_by(
            "group", as_dict=True, include_key=False
        )
        for (key,), piece in grouped.items():
            name = UNDATED if key is None else str(key)
            paths = self.pieces.setdefault(name, [])
            paths.append(self.folder / f"{name}.{len(paths)}.arrow")
            piece.write_ipc(paths[-1], compression="lz4")

    def add_by_auction(self, rows: pl.DataFrame, buckets: int) -> None:
        if len(rows):
            self.add(rows.with_columns(lots(rows["auction_id"])), pl.col("lot") % buckets)

    def take(self, name: str) -> Iterator[pl.DataFrame]:
        for path in self.pieces.get(name, []):
            yield pl.read_ipc(path.read_bytes())
            path.unlink()


def _pack(pieces: Iterable[pl.DataFrame], shard_rows: int) -> Iterator[pl.DataFrame]:
    """Regroup pieces into shards of about `shard_rows` rows, cutting only between auctions."""
    pending: pl.DataFrame | None = None
    for piece in pieces:
        pending = piece if pending is None else pl.concat([pending, piece])
        while len(pending) > shard_rows:
            ids = pending["auction_id"]
            cut = shard_rows + int((ids[shard_rows:] == ids[shard_rows - 1]).sum())
            yield pending[:cut]
            pending = pending[cut:]
    if pending is not None and len(pending):
        yield pending


def _describe(file: LogFile) -> InputFile:
    return InputFile(path=str(file.path), bytes=file.path.stat().st_size)
