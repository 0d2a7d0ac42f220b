"""How well each logged click score predicts clicks, once position is allowed for."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.special import xlog1py, xlogy

from estimators.clicks.model import ClickModel, Pages
from estimators.shards import Shards
from pipeline.fits.log.columns import TypedColumn
from pipeline.passes.batch import Batch
from replay.arrays import Bools, Floats

_MOST_OFF = 3.0  # A column whose level is further from the clicks' is not meant as their chance.
_EDGE = 1e-9


@dataclass(frozen=True)
class ClickScore:
    name: str
    calibration: float
    """The clicks that it predicts over those that came."""
    log_loss: float
    """The mean for each shown ad, on the holdout half."""
    rescaled_log_loss: float
    """The same, once its level is corrected on the selection half. A ranking ignores the level."""


def click_scores(
    columns: list[TypedColumn],
    ranked_by: list[str],
    listed: list[str],
    model: ClickModel,
    shown: Shards[Batch],
    pages_of: Callable[[Batch], Pages],
) -> list[ClickScore]:
    """Score the columns that are chances of a click, with the level of real ones.

    A shown ad's chance is its score times the attention that `model` gives to its place. One
    that is `ranked_by` as a quality always counts, and one that is not `listed` as a signal must
    predict better than a constant.
    """

    def predicted(batch: Batch) -> tuple[Floats, Bools, Floats]:
        pages = pages_of(batch)
        once_seen = model.ctr(pages.ad, pages.variation, model.described(pages).contrasts)
        scores = np.array([column.of(batch).cast(pl.Float64).to_numpy() for column in columns])
        scores = np.vstack([scores, np.ones(len(once_seen))])
        # Scores are compared on the rows that have them all.
        weight = pages.by_row(pages.weight) * np.isfinite(scores).all(0)
        return np.nan_to_num(scores) * model.predict(pages)[1] / once_seen, pages.clicked, weight

    def totals(batch: Batch) -> Floats:
        chances, clicked, weight = predicted(batch)
        halves = np.array([weight * batch.in_selection, weight * ~batch.in_selection])
        return np.asarray(np.vstack([chances, clicked, np.ones(len(weight))]) @ halves.T)

    *expected, clicks, views = sum(shown.map(totals), np.zeros((len(columns) + 3, 2)))
    if not (clicks.all() and np.all(expected)):
        return []
    scales = np.array([[1.0, clicks[0] / total[0]] for total in expected])

    def losses(batch: Batch) -> Floats:
        chances, clicked, weight = predicted(batch)
        chance = np.clip(scales[..., None] * chances[:, None], _EDGE, 1 - _EDGE)
        return np.asarray(
            -(xlogy(clicked, chance) + xlog1py(1 - clicked, -chance))
            @ (weight * ~batch.in_selection)
        )

    mean_losses = sum(shown.map(losses), np.zeros(scales.shape)) / views[1]
    scored = (
        ClickScore(column.name, float(total.sum() / clicks.sum()), *own.tolist())
        for column, total, own in zip(columns, expected, mean_losses, strict=False)
    )

    def is_a_chance(score: ClickScore) -> bool:
        predicts = score.name in listed or score.rescaled_log_loss < mean_losses[-1, 1]
        return predicts and 1 / _MOST_OFF < score.calibration < _MOST_OFF

    return [score for score in scored if score.name in ranked_by or is_a_chance(score)]
