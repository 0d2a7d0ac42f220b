"""The shown ads of a log, laid out for the many passes of a click fit."""

import uuid
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

from estimators.clicks.model import Pages
from estimators.shards import Shards
from pipeline.logs.lots import LOTS
from pipeline.steps.batch import Batch

_HELD_OUT_SHARE = 0.2


@dataclass(frozen=True)
class SplitPages:
    train: Shards[Pages]
    held_out: Shards[Pages]
    train_pages: int

    def everything(self) -> Shards[Pages]:
        return Shards([*self.train.sources, *self.held_out.sources], _load)


def spill_pages(batches: Shards[Batch], mean_weight: float, folder: Path) -> SplitPages:
    """Write each shard's pages to `folder` as plain arrays, holding out a fifth of the auctions."""

    def spill(batch: Batch) -> tuple[Path, Path, int]:
        shown = batch.rows.filter(pl.col("position") > 0)
        is_held_out = pl.col("lot") >= int(LOTS * (1 - _HELD_OUT_SHARE))
        train, held_out = (
            _pages(Batch(shown.filter(side)), mean_weight) for side in (~is_held_out, is_held_out)
        )
        return _save(train, folder), _save(held_out, folder), len(train.weight)

    train, held_out, counts = zip(*batches.map(spill), strict=True)
    return SplitPages(Shards(train, _load), Shards(held_out, _load), sum(counts))


def _pages(shown: Batch, mean_weight: float) -> Pages:
    return Pages(
        shown.offsets,
        shown.ints("ad"),
        shown.ints("position") - 1,
        shown.variation(),
        shown.rows["clicked"].to_numpy(writable=True),
        shown.floats("weight", 1.0)[shown.offsets[:-1]] / mean_weight,
    )


def _save(pages: Pages, folder: Path) -> Path:
    path = folder / uuid.uuid4().hex
    with path.open("wb") as file:
        for array in pages:
            np.save(file, array, allow_pickle=False)
    return path


def _load(path: Path) -> Pages:
    with path.open("rb") as file:
        return Pages(*(np.load(file) for _ in Pages._fields))
