"""Which days each file affects, so that a nightly run reads only what it must.

A day's files are all that `ingest` needs in order to store that day as a whole run would:

- an auction file affects the first day of each of its auctions;
- the files that share an auction affect each other's first day for it too, as the later part,
  read alone, would pass for an auction of its own;
- a click file affects the days of the auctions it matches, and the days of its other clicks;
- on such a day, so do the files whose auctions its late clicks match, or those would pass for
  clicks on no known auction.
"""

import hashlib
import json
from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

import polars as pl
from pyarrow import parquet

from pipeline import publish
from pipeline.errors import InputError
from pipeline.logs.clicks import only_clicks
from pipeline.logs.files import find_logs, is_bystander, open_log
from pipeline.logs.lots import with_lots
from pipeline.logs.places import Place
from pipeline.logs.schema import AUCTION_LOG, CLICK_LOG, LogKind, only, with_all
from pipeline.logs.source import reading_settings
from pipeline.logs.spill import by_lot
from pipeline.logs.tally import DAY_NAME, day_of
from pipeline.logs.validate import Reader
from pipeline.settings import Settings
from pipeline.storage import STORE

_BUCKET_ROWS = 4_000_000
_INDEX = pl.Schema({"lot": pl.Int64, "day": pl.Date})


@dataclass(frozen=True)
class FileDays:
    name: str
    """The path or URL, as `input.logs` and `input.clicks` take it."""
    fingerprint: str
    is_clicks: bool
    days: tuple[str, ...]
    """May end with "undated", the home of rejects and stray clicks that have no usable time."""
    error: str | None = None
    """Why the file cannot be read, in which case its days are unknown."""


def fingerprints(settings: Settings, output: Path | None) -> dict[str, str]:
    """By file name, from a listing alone."""
    return {place.name: place.fingerprint for log in find_logs(settings, output) for place in log}


def days_of_files(
    settings: Settings, output: Path, known: Mapping[str, Collection[str]]
) -> list[FileDays]:
    """The files that are not `known`, and the known ones whose days other files have changed.

    `known` has the days that were last reported for each fingerprint. A file is read once: the
    lots and days of its auctions are then kept in the store, under `output`.
    """
    logs, clicks = find_logs(settings, output)
    places = [*logs, *clicks]
    if {place.fingerprint for place in places} == known.keys():
        return []
    folder = output / STORE / "index"
    errors: dict[int, str] = {}
    indexes: dict[int, Path] = {}
    with publish.scratch(folder) as scratch:
        for number, place in enumerate(places):
            kind = AUCTION_LOG if number < len(logs) else CLICK_LOG
            try:
                indexes[number] = _index(place, kind, settings, folder, scratch)
            except InputError as error:
                errors[number] = str(error)
        days = _days(indexes, len(logs), scratch)
    for stale in {*folder.glob("*.parquet")} - {*indexes.values()}:
        stale.unlink(missing_ok=True)
    found = (
        FileDays(p.name, p.fingerprint, n >= len(logs), tuple(sorted(days[n])), errors.get(n))
        for n, p in enumerate(places)
    )
    return [
        file
        for file in found
        if file.fingerprint not in known or {*known[file.fingerprint]} != {*file.days}
    ]


def _index(place: Place, kind: LogKind, settings: Settings, folder: Path, scratch: Path) -> Path:
    key = json.dumps([place.fingerprint, kind.name, reading_settings(settings)], sort_keys=True)
    path = folder / f"{hashlib.sha256(key.encode()).hexdigest()}.parquet"
    if not path.exists():
        schema = _INDEX.to_frame().to_arrow().schema
        with parquet.ParquetWriter(scratch / path.name, schema) as writer:
            if not is_bystander(place, kind, settings):
                for batch in _lots_and_days(place, kind, settings):
                    writer.write_table(batch.to_arrow())
        (scratch / path.name).replace(path)
    return path


def _lots_and_days(place: Place, kind: LogKind, settings: Settings) -> Iterator[pl.DataFrame]:
    for batch in Reader([open_log(place, kind, settings)], kind, settings.input).batches():
        rows = with_all(only_clicks(batch) if kind is CLICK_LOG else batch, only("timestamp"))
        # A row with no auction_id is in no auction. It has a lot of its own for each day.
        day = day_of(settings.input.time_zone)
        alone = pl.format("\0{}\0{}", pl.lit(place.path), day.cast(pl.String).fill_null(""))
        rows = rows.with_columns(pl.col("auction_id").fill_null(alone), day=day)
        yield with_lots(rows).select(_INDEX.names()).unique()


def _days(indexes: Mapping[int, Path], first_click_file: int, scratch: Path) -> dict[int, set[str]]:
    def entries() -> Iterator[pl.DataFrame]:
        for number, path in indexes.items():
            with parquet.ParquetFile(path) as file:
                for batch in file.iter_batches(_BUCKET_ROWS // 8):
                    yield pl.DataFrame(batch).with_columns(file=pl.lit(number, pl.Int32))

    days: dict[int, set[str]] = defaultdict(set)
    late: set[tuple[int, int, str]] = set()
    for bucket in by_lot(entries(), scratch, _BUCKET_ROWS):
        clicks = bucket.filter(pl.col("file") >= first_click_file)
        starts = bucket.filter(pl.col("file") < first_click_file).group_by("lot", "file").min()
        shared = bucket.select("lot", "file").join(starts.select("lot", "day"), on="lot")
        strays = clicks.join(starts, on="lot", how="anti")
        for rows in (shared, strays):
            for file, day in rows.select("file", "day").unique().select("file", DAY_NAME).rows():
                days[file].add(day)
        matched = clicks.join(starts.select("lot", log="file"), on="lot")
        late.update(matched.select("log", "file", "day").unique().with_columns(DAY_NAME).rows())
    for log, click_file, day in late:
        if day in days[click_file]:
            days[log].add(day)
    return days
