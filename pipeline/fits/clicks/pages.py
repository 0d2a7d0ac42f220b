"""The shown ads of a log, in the random parts that a click fit needs."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal, Self

import numpy as np
import polars as pl

from estimators.clicks.features import log_odds
from estimators.clicks.model import Pages
from estimators.clicks.pooling import Pooling
from estimators.clicks.weights import weight_scales
from estimators.shards import Mapper, Shards
from pipeline.fits.clicks import spill
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.signals import Signals
from pipeline.passes.batch import Batch
from replay.arrays import Floats, Ints

_HELD_OUT = 0.2
_TRIAL_PAGES = 300_000  # Enough to choose a model by; more would only cost time.

Sample = Literal["all", "selection", "holdout", "train", "held out"]
_SLICES: dict[Sample, tuple[int, ...]] = {
    "all": (0, 1, 2, 3, 4),
    "selection": (0, 1),
    "holdout": (2, 3, 4),
    "train": (0, 2),
    "held out": (4,),
}


@dataclass(frozen=True)
class SplitPages:
    """Pages on disk, in five slices by each auction's hash."""

    files: list[tuple[int, Path]]
    mapper: Mapper
    shown: Shards[Batch]
    pages_of: Callable[[Batch], Pages]
    """Turns a batch of `shown` into its pages."""

    @classmethod
    def write(
        cls,
        batches: Shards[Batch],
        log: LogSummary,
        pooling: Pooling,
        folder: Path,
        quality_scale: float,
        signals: Signals,
    ) -> Self:
        used = min(1, _TRIAL_PAGES / log.auctions)
        edges = [0.5 * used, 0.5, 0.5 + (0.5 - _HELD_OUT) * used, 1 - _HELD_OUT * used]
        shown = batches.then(_measured)
        keyword = pooling.ads.keyword[pooling.group]
        scale = np.ones(len(keyword))
        if log.has("weight"):
            scale = weight_scales(shown.then(_top_ads_and_weights), keyword)

        pages_of = partial(_pages, pooling, scale, quality_scale, signals)

        def write(batch: Batch) -> list[tuple[int, Path]]:
            pages = pages_of(batch)
            # In the order of their ads, a pass over many ads stays in the processor's cache.
            order = np.argsort(pages.ad[pages.offsets[:-1]])
            slices = np.searchsorted(edges, batch.uniform[order], "right")
            return [
                (number, spill.save(pages.take(order[slices == number]), folder))
                for number in np.unique(slices).tolist()
            ]

        files = [file for files in shown.map(write) for file in files]
        return cls(files, batches.mapper, shown, pages_of)

    def __contains__(self, sample: Sample) -> bool:
        return bool(self._paths(sample))

    def __getitem__(self, sample: Sample) -> Shards[Pages]:
        """Return the sample's pages, or all pages if the log is too small to have that sample."""
        return spill.open_saved(self._paths(sample) or self._paths("all"), self.mapper)

    def _paths(self, sample: Sample) -> list[Path]:
        return [path for number, path in self.files if number in _SLICES[sample]]


def _measured(batch: Batch) -> Batch:
    """Keep each page's shown ads above the first whose click was not measured.

    In a cascade, clicks further down depend on that unknown click.
    """
    rows = batch.rows.filter(pl.col("position") > 0)
    if rows["clicked"].has_nulls():
        rows = rows.with_columns(shown=pl.len().over("auction_hash"))
        rows = rows.filter(pl.col("clicked").is_null().cum_sum().over("auction_hash") == 0)
    return Batch(rows)


def _pages(
    pooling: Pooling, weight_scale: Floats, quality_scale: float, signals: Signals, shown: Batch
) -> Pages:
    log_quality = log_odds(np.log(shown.floats("quality", 1.0)), quality_scale)
    tops = shown.offsets[:-1]
    return Pages(
        offsets=shown.offsets,
        ad=pooling.group[shown.ad],
        slot=shown.ints("position") - 1,
        variation=log_quality - pooling.log_quality[shown.ad],
        clicked=shown.rows["clicked"].to_numpy(writable=True),
        weight=shown.floats("weight", 1.0)[tops] * weight_scale[shown.ad[tops]],
        random_sign=shown.ints("auction_hash")[tops] % 2 == 1,
        placement=shown.placements,
        contrasts=np.hstack([pooling.contrasts[shown.ad], signals.variation(shown)]),
        shown=shown.ints("shown")[tops] if "shown" in shown.rows else np.diff(shown.offsets),
    )


def _top_ads_and_weights(shown: Batch) -> tuple[Ints, Floats]:
    tops = shown.offsets[:-1]
    return shown.ad[tops], shown.floats("weight", 1.0)[tops]
