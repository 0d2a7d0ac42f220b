"""The shown ads of a log, laid out for the many passes of a click fit."""

import uuid
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import polars as pl

from estimators.clicks.model import Pages
from estimators.shards import Shards
from pipeline.steps.batch import Batch
from replay.arrays import Floats

_HELD_OUT = 0.8
_TRIAL_PAGES = 300_000  # Enough to choose a model by; more would only cost time.


@dataclass(frozen=True)
class SplitPages:
    """Random parts of the log, by each auction's lot."""

    everything: Shards[Pages]
    choosing: Shards[Pages] | None
    quoting: Shards[Pages] | None
    train: Shards[Pages] | None
    held_out: Shards[Pages] | None
    with_gaps: int
    """Pages whose positions skip a number."""


def spill_pages(
    batches: Shards[Batch], log_quality: Floats, mean_weight: float, auctions: int, folder: Path
) -> SplitPages:
    """Write each shard's pages to `folder` as plain arrays."""
    used = min(1, _TRIAL_PAGES / auctions)
    edges = [0, 0.5 * used, 0.5, 0.5 + (_HELD_OUT - 0.5) * used, 1 - (1 - _HELD_OUT) * used, 2]

    def spill(batch: Batch) -> tuple[list[Path | None], int]:
        shown = Batch(batch.rows.filter(pl.col("position") > 0))
        pages = Pages(
            shown.offsets,
            shown.ad,
            shown.ints("position") - 1,
            np.log(shown.floats("quality", 1.0)) - log_quality[shown.ad],
            shown.rows["clicked"].to_numpy(writable=True),
            shown.floats("weight", 1.0)[shown.offsets[:-1]] / mean_weight,
        )
        part = np.searchsorted(edges, shown.draw, "right") - 1
        gaps = pages.slot[pages.offsets[1:] - 1] >= np.diff(pages.offsets)
        return [_save(pages.where(part == number), folder) for number in range(5)], int(gaps.sum())

    paths, gaps = zip(*batches.map(spill), strict=True)

    def parts(*numbers: int) -> Shards[Pages] | None:
        chosen = [path for shard in paths for number in numbers if (path := shard[number])]
        return replace(batches, sources=_bundles(chosen), load=_load) if chosen else None  # type: ignore[arg-type, return-value]

    everything = parts(0, 1, 2, 3, 4)
    assert everything is not None
    return SplitPages(everything, parts(0, 1), parts(2, 3, 4), parts(0, 2), parts(4), sum(gaps))


def _bundles(paths: list[Path]) -> list[list[Path]]:
    """Each task returns sums for every ad, so there should be few: two, or as many as memory needs."""
    count = max(2, sum(path.stat().st_size for path in paths) >> 24)
    return [paths[start::count] for start in range(min(count, len(paths)))]


def _save(pages: Pages, folder: Path) -> Path | None:
    if not len(pages.weight):
        return None
    path = folder / uuid.uuid4().hex
    with path.open("wb") as file:
        np.array([len(pages.weight), len(pages.ad)]).tofile(file)
        for array in (
            np.diff(pages.offsets),
            pages.ad,
            pages.slot,
            pages.variation,
            pages.clicked,
            pages.weight,
        ):
            array.tofile(file)
    return path


def _load(paths: list[Path]) -> Pages:
    counts = np.array([np.fromfile(path, np.int64, 2) for path in paths])
    (pages, rows), starts = counts.sum(0), np.cumsum(counts, 0) - counts
    offsets, weight = np.zeros(pages + 1, np.int64), np.empty(pages)
    by_row = [np.empty(rows, kind) for kind in (np.int64, np.int64, np.float64, np.bool_)]
    for path, first, end in zip(paths, starts, starts + counts, strict=True):
        of_pages, of_rows = map(slice, first, end)
        with path.open("rb") as file:
            file.seek(16)
            for array in (
                offsets[1:][of_pages],
                *(column[of_rows] for column in by_row),
                weight[of_pages],
            ):
                file.readinto(array.data)
    return Pages(np.cumsum(offsets), *by_row, weight)  # type: ignore[arg-type, call-arg]
