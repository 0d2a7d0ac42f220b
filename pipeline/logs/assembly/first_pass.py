"""Parse the pieces of both logs into runs, on as many cores or workers as there are."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from estimators.shards import Mapper
from pipeline.errors import InputError
from pipeline.logs.assembly.auctions import require_small_auctions
from pipeline.logs.assembly.clicks import only_clicks
from pipeline.logs.assembly.hashing import HASH_RANGE, with_hashes
from pipeline.logs.assembly.runs import NO_DAY, Run, own_days
from pipeline.logs.assembly.sorter import ALWAYS
from pipeline.logs.assembly.spill import gathered
from pipeline.logs.parsing.reader import Findings, Reader
from pipeline.logs.source import Source
from pipeline.logs.sources.workers import read_on_workers
from pipeline.schema import MAX_AUCTION_ROWS, Column, with_all
from replay.arrays import Ints

_SHARDS_PER_PIECE = 4
_TASK_BYTES = 4 << 20  # Smaller files share a task, and so a run.
_TASK_FILES = 64


@dataclass(frozen=True)
class _Task:
    pieces: list[tuple[int, Reader]]
    """Each piece's reader, with the index of its file."""
    is_clicks: bool

    def sources(self) -> list[Source]:
        return [source for _, reader in self.pieces for source in reader.sources]


def write_runs(
    log: Reader, clicks: Reader, scratch: Path, mapper: Mapper, shard_rows: int
) -> list[Run]:
    """Parse both logs into sorted runs on disk, and record in each reader what its files held."""
    tasks = [
        _Task(pieces, reader is clicks)
        for reader in (log, clicks)
        for pieces in _shared_out(reader.pieces(_SHARDS_PER_PIECE * shard_rows))
    ]
    read = partial(_read, columns=log.columns | ALWAYS, scratch=scratch, run_rows=shard_rows // 2)
    runs: list[Run] = []
    results = read_on_workers(mapper, read, tasks, _Task.sources)
    for task, (more, findings) in zip(tasks, results, strict=True):
        for (index, _), found in zip(task.pieces, findings, strict=True):
            (clicks if task.is_clicks else log).learn(index, found)
        for run in (run for run in more if run.longest > MAX_AUCTION_ROWS):
            require_small_auctions(run.take(run.days, range(HASH_RANGE)), log.files)
        runs += more
    if not log.rows:
        raise InputError(_why_no_rows(log))
    return runs


def _shared_out(pieces: list[tuple[int, Reader]]) -> Iterator[list[tuple[int, Reader]]]:
    held, size = [], 0
    for piece in pieces:
        held.append(piece)
        # Tables and stored copies report no size, so each counts as a full task.
        size += sum(source.size for source in piece[1].sources) or _TASK_BYTES
        if size >= _TASK_BYTES or len(held) == _TASK_FILES or piece[1].files[0].is_piece:
            yield held
            held, size = [], 0
    if held:
        yield held


def _read(
    task: _Task, columns: dict[str, Column], scratch: Path, run_rows: int
) -> tuple[list[Run], list[Findings]]:
    def batches() -> Iterator[pl.DataFrame]:
        for index, reader in task.pieces:
            for batch in reader.batches():
                rows = with_all(only_clicks(batch) if task.is_clicks else batch, columns)
                yield rows.with_columns(file=pl.lit(index, pl.Int32), is_click=task.is_clicks)

    def days_of(rows: pl.DataFrame, starts: Ints) -> Ints:
        """Each stretch's day. Clicks get `NO_DAY`, as their auction's day is not known yet."""
        zone = task.pieces[0][1].given.time_zone
        return np.full(len(starts), NO_DAY) if task.is_clicks else own_days(rows, starts, zone)

    runs = [
        Run.write(with_hashes(rows), scratch, days_of)
        for rows in gathered(filter(len, batches()), run_rows)
    ]
    return runs, [reader.findings() for _, reader in task.pieces]


def _why_no_rows(log: Reader) -> str:
    name, given = log.files[0].name, log.given
    if any(file.counts["filtered_rows"] for file in log.files):
        return f"No row of {name} meets input.where. Check the condition."
    if any(file.counts["reshaped_away"] for file in log.files):
        return f"input.reshape makes no row of {name}. Check the query."
    if any(file.counts["ineligible_rows"] for file in log.files):
        return (
            f"No row of {name} is eligible. Check that the column is true for those that competed."
        )
    if given.first_day or given.last_day:
        return f"{name} has no rows from first_day to last_day. Check them, under [input]."
    return f"{name} is empty: it has a header but no rows. Export it again."
