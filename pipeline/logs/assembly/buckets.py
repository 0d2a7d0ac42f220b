"""Bring each auction's rows and clicks under one day, and plan buckets that fit in memory."""

import math
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from estimators.shards import Mapper, merge_shards
from pipeline.logs.assembly.hashing import HASH_RANGE
from pipeline.logs.assembly.runs import NO_DAY, Run
from pipeline.logs.assembly.shards import shard_width
from pipeline.logs.assembly.spill import gathered
from replay.arrays import Ints

_MOST_RANGES = 64
"""The most hash ranges to cut a day or the log into, as each range reads a slice of every run."""
_SHARDS_PER_BUCKET = 2
_KEY = ["auction_hash", "day"]


class _Moves(NamedTuple):
    """A file of the (hash, day) keys, in a range of hashes, whose rows moved to an earlier day."""

    hashes: range
    path: Path


@dataclass(frozen=True)
class Bucket:
    """Every row and click of the auctions of some days, in a range of hashes."""

    days: list[int]
    hashes: range
    width: int
    """The range of hashes that each of its shards is expected to have."""
    runs: list[Run]
    moves: list[_Moves]

    def batches(self) -> Iterator[pl.DataFrame]:
        moved = [pl.read_ipc(moves.path.read_bytes()) for moves in self.moves]
        without = pl.concat(moved) if moved else None
        return filter(len, (run.take(self.days, self.hashes, without) for run in self.runs))


def plan_buckets(
    runs: Sequence[Run], scratch: Path, mapper: Mapper, shard_rows: int
) -> list[Bucket]:
    """Plan the buckets, after moving each auction's rows and clicks to the day of its first row."""
    logs = [run for run in runs if not run.is_clicks]
    moves, rows = list[tuple[_Moves, Counter[int]]](), Counter[int]()
    if len({day for run in runs for day in run.days}) > 1:
        stretches = sum(day.end - day.first for run in runs for day in run.days.values())
        ranges = _ranges(-(-HASH_RANGE // min(-(-stretches // (2 * shard_rows)), _MOST_RANGES)))
        route, runs = partial(_route, runs, scratch, shard_rows), list(logs)
        for more, moved, left in mapper(route, ranges):
            runs += more
            moves += [(moved, left)] if moved else []
            rows.subtract(left)
    clicks, by_day = Counter[int](), dict[int, list[Run]]()
    for run in runs:
        for number, day in run.days.items():
            (clicks if run.is_clicks else rows)[number] += day.rows
            by_day.setdefault(number, []).append(run)

    def bucket(days: list[int], hashes: range, width: int) -> Bucket:
        own = {run.path: run for day in days for run in by_day[day]}
        near = [
            moved
            for moved, left in moves
            if moved.hashes.start < hashes.stop
            and hashes.start < moved.hashes.stop
            and not left.keys().isdisjoint(days)
        ]
        return Bucket(days, hashes, width, list(own.values()), near)

    buckets, small, held = [], list[list[int]](), math.inf
    for number in sorted(by_day):
        if (width := shard_width(rows[number], shard_rows)) < HASH_RANGE:
            shards = max(_SHARDS_PER_BUCKET, math.ceil(HASH_RANGE / width / _MOST_RANGES))
            buckets += [bucket([number], hashes, width) for hashes in _ranges(shards * width)]
            continue
        # Small days share a bucket, as each bucket has a fixed cost.
        if (held := held + rows[number] + clicks[number]) > shard_rows:
            small.append([])
            held = rows[number] + clicks[number]
        small[-1].append(number)
    return buckets + [bucket(days, range(HASH_RANGE), HASH_RANGE) for days in small]


def _ranges(width: int) -> list[range]:
    return [range(start, min(start + width, HASH_RANGE)) for start in range(0, HASH_RANGE, width)]


def _route(
    runs: Sequence[Run], scratch: Path, run_rows: int, hashes: range
) -> tuple[list[Run], _Moves | None, Counter[int]]:
    """Write a range's clicks, and its rows that lie under a later day, under their auctions' days.

    Return the new runs, the keys that have moved, and how many rows have left each day.
    """
    logs = [run for run in runs if not run.is_clicks]
    keys = _distinct_keys(logs, hashes)
    is_first = keys["auction_hash"].ne_missing(keys["auction_hash"].shift())
    homes, strays = keys.filter(is_first), keys.filter(~is_first)
    known, days = (
        np.append(homes[name], end) for name, end in zip(_KEY, (HASH_RANGE, NO_DAY), strict=True)
    )

    def home_days(rows: pl.DataFrame, starts: Ints) -> Ints:
        own = rows["auction_hash"].to_numpy()[starts]
        place = np.searchsorted(known, own)
        return np.where(known[place] == own, days[place], NO_DAY)

    left = Counter[int]()

    def stray_rows() -> Iterator[pl.DataFrame]:
        by_day = strays.partition_by("day", as_dict=True)
        for run in logs:
            for day in (day for day in run.days if (day,) in by_day):
                rows = run.take([day], hashes)
                rows = rows.filter(
                    rows["auction_hash"].is_in(by_day[day,]["auction_hash"].implode())
                )
                left[day] += len(rows)
                yield rows

    clicks = (run.take(run.days, hashes) for run in runs if run.is_clicks)
    written = [
        Run.write(rows, scratch, home_days)
        for batches in (stray_rows(), clicks)
        for rows in gathered(filter(len, batches), run_rows)
    ]
    if strays.is_empty():
        return written, None, left
    strays.write_ipc(path := scratch / uuid.uuid4().hex)
    return written, _Moves(hashes, path), left


def _distinct_keys(runs: Sequence[Run], hashes: range) -> pl.DataFrame:
    """The runs' distinct (hash, day) keys in a range of hashes, sorted.

    A shuffled log has a key for every row, so repeats are dropped while merging.
    """
    parts = (run.keys(hashes) for run in runs)
    return merge_shards(parts, lambda held: pl.concat(held).unique(), len).sort(_KEY)
