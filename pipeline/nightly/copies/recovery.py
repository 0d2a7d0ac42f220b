"""Copies for a day that was stored without any, taken from its own shards and rejects.

Shards do not say which file a row came from. A row goes to a file that is still there unchanged,
or else to the one whose old index lists its auction. What is left belongs to the others jointly.
"""

import hashlib
import json
import shutil
from collections.abc import Iterator, Sequence

import polars as pl

from pipeline.logs.assembly.hashing import with_hashes
from pipeline.logs.assembly.rejects import OTHER_ROW_IS_BAD
from pipeline.nightly.copies.copy import Copy, CopyFolder
from pipeline.schema import (
    AUCTION_LOG,
    CLICK_LOG,
    COLUMNS,
    CONVERSIONS,
    SHUT_OUT,
    LogKind,
    only,
    with_all,
)
from pipeline.store.store import Day, InputFile, Store, read_shard
from pipeline.warnings.notice import Notice

_AD = ["auction_id", "ad_id"]
_MIXED_CLICKS = Notice(
    "file-note",
    "its own clicks were stored together with the click log's, so a corrected click file cannot "
    "withdraw any until this file is put back.",
)
_SAYS_SOMETHING = {
    "keyword": pl.col("keyword") != "",
    "advertiser_id": pl.col("advertiser_id") != pl.col("ad_id"),
    "position": pl.col("position") > 0,
    "clicked": pl.col("clicked"),
}


def recover(store: Store, day: Day, read: Sequence[Copy], folder: CopyFolder) -> list[Copy]:
    """The copies that hold the day: new ones, and those of `read` whose files have not changed."""
    copies: list[Copy] = []
    for kind, files in ((AUCTION_LOG, day.source.logs), (CLICK_LOG, day.source.clicks)):
        same = {file.path: _unchanged(file, read, kind) for file in files}
        kept = [copy for copy in same.values() if copy]
        lost = [file for file in files if not same[file.path]]
        copies += [*kept, *(_from_shards(store, day, kind, lost, kept, folder) if lost else ())]
    return copies


def remove_old_index(store: Store) -> None:
    (store.folder / "files.json").unlink(missing_ok=True)
    shutil.rmtree(store.folder / "index", ignore_errors=True)


def _unchanged(file: InputFile, read: Sequence[Copy], kind: LogKind) -> Copy | None:
    for copy in read:
        if copy.files[0].fingerprint == file.fingerprint and copy.is_clicks == (kind is CLICK_LOG):
            return copy
    return None


def _from_shards(
    store: Store,
    day: Day,
    kind: LogKind,
    lost: Sequence[InputFile],
    kept: Sequence[Copy],
    folder: CopyFolder,
) -> Iterator[Copy]:
    indexes = {file.path: _old_hashes(store, day, kind, file) for file in lost}
    columns = _columns(store, day, kind)
    # Of several bids by one ad, the stored one may be from the lost file.
    revised = kind is AUCTION_LOG and day.source.reading["repeated_bids"] != "error"
    key = [*_AD, "bid"] if revised else _AD
    # The conversions of a row or a click may be from the lost file too, so they join the key.
    conversions = only(*(name for name in CONVERSIONS if name in columns))
    key = [*key, *conversions]
    if "clicked" in columns and day.source.clicks:
        lost = [file.model_copy(update={"notes": [*file.notes, _MIXED_CLICKS]}) for file in lost]
    unindexed = [file for file in lost if indexes[file.path] is None]

    def owned(files: Sequence[InputFile]) -> Iterator[pl.DataFrame]:
        for rows in _rows(store, day, kind, columns):
            for batch in (batch for copy in kept for batch in folder.rows(copy)):
                if "clicked" in batch and kind is CLICK_LOG:
                    batch = batch.filter("clicked")
                known = with_all(batch, conversions).select(key).drop_nulls(_AD)
                rows = rows.join(known, on=key, how="anti", nulls_equal=True, maintain_order="left")
            listed = (
                pl.when(pl.col("auction_hash").is_in(hashes.implode())).then(pl.lit(path))
                for path, hashes in indexes.items()
                if hashes is not None
            )
            owner = pl.coalesce("file", *listed, pl.lit((unindexed or lost)[0].path))
            yield rows.filter(owner.is_in([file.path for file in files])).drop(
                "file", "auction_hash"
            )

    for files in filter(None, [*([file] for file in lost if file not in unindexed), unindexed]):
        copy = Copy(
            files=files,
            is_clicks=kind is CLICK_LOG,
            recovered_day=day.day,
            reading=day.source.reading,
            extras={
                name: "text" if dtype == pl.String else "number" if dtype.is_float() else "time"
                for name, dtype in columns.items()
                if name in day.source.extras
            },
            columns={name: day.source.reading.get(name) or name for name in columns},
            ignored_columns=[] if kind is CLICK_LOG else day.source.ignored_columns,
            omits_empty=True,
            used_zone=kind is AUCTION_LOG,
            simulated=day.source.simulated,
            is_archived=True,
        )
        folder.write(copy, owned(files))
        yield copy


def _old_hashes(store: Store, day: Day, kind: LogKind, file: InputFile) -> pl.Series | None:
    key = json.dumps([file.fingerprint, kind.name, day.source.reading], sort_keys=True)
    path = store.folder / "index" / f"{hashlib.sha256(key.encode()).hexdigest()}.parquet"
    return read_shard(path, ["auction_hash"])["auction_hash"] if path.exists() else None


def _columns(store: Store, day: Day, kind: LogKind) -> dict[str, pl.DataType]:
    """Infer which columns the files had. A shard has them all, with fillers for the absent ones."""
    if kind is CLICK_LOG:
        names = (*_AD, "timestamp", *day.source.click_columns)
        return {name: COLUMNS[name].dtype for name in names}
    columns = {name: COLUMNS[name].dtype for name in kind.required}
    clicked = 0
    for path in [*store.shards(day), *store.capped(day), *store.rejects(day)]:
        rows = read_shard(path)
        clicked += 0 if "reason" in rows else int(rows["clicked"].sum())
        for name in filter(rows.columns.__contains__, [*COLUMNS, *SHUT_OUT, *day.source.extras]):
            says = _SAYS_SOMETHING.get(name, pl.col(name).is_not_null())
            if name in day.source.extras or rows.select(says.any()).item():
                columns[name] = rows.schema[name]
    if day.source.clicks and clicked <= day.source.counts.get("matched_clicks", 0):
        columns.pop("clicked", None)  # They all came from the click log, and go back to it.
    for name in {*day.source.click_columns} - {*day.source.log_columns}:
        columns.pop(name, None)
    return columns


def _rows(
    store: Store, day: Day, kind: LogKind, columns: dict[str, pl.DataType]
) -> Iterator[pl.DataFrame]:
    """Yield the day's rows and rejects, each with its `auction_hash`, and its `file` if known."""
    empty = pl.Schema(columns | {"row": pl.Int64(), "reason": pl.String(), "file": pl.String()})

    def shaped(rows: pl.DataFrame) -> pl.DataFrame:
        rows = pl.concat([empty.to_frame(), rows], how="diagonal_relaxed")
        return with_hashes(rows.select(empty.names()))

    count = 0
    for path in (*store.shards(day), *store.capped(day)):
        rows = read_shard(path).with_row_index("row", count + 1)
        count += len(rows)
        rows = rows.with_columns(pl.col("keyword").replace("", None))
        yield shaped(rows.filter("clicked") if kind is CLICK_LOG else rows)
    for path in store.rejects(day):
        rows = read_shard(path).filter(log="clicks" if kind is CLICK_LOG else "auctions")
        yield shaped(rows.with_columns(pl.col("reason").replace(OTHER_ROW_IS_BAD, None)))
