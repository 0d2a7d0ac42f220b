"""How well a click model predicts pages that it was not fitted to."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import logit

from estimators.clicks.model import ClickModel, Pages, PlacementShape
from estimators.clicks.position import PositionModel
from estimators.shards import Shards
from replay.arrays import Floats

_BINS_PER_LOGIT, _MOST_LOGIT = 50, 15


@dataclass(frozen=True)
class Score:
    log_likelihood: float
    """The mean natural log per shown slot, given the clicks above it."""
    perplexity: float
    """The mean over positions of exp(−mean log-likelihood), not conditioned on other clicks."""
    pages: int
    impressions: float


@dataclass(frozen=True)
class Bin:
    """The predicted and observed clicks of one position, or of one decile."""

    number: int
    impressions: float
    predicted: float
    observed: float


@dataclass(frozen=True)
class Calibration:
    by_position: list[Bin]
    by_decile: list[Bin]
    """Impressions in ten equal groups, by their predicted chance of a click."""

    @property
    def error(self) -> float:
        """The share of clicks put in the wrong position, beyond twice what chance explains."""
        return self.error_beyond(2)

    def error_beyond(self, standard_errors: float) -> float:
        bins = self.by_position
        wrong = (abs(b.observed - b.predicted) - standard_errors * b.predicted**0.5 for b in bins)
        return float(sum(max(w, 0) for w in wrong) / sum(b.predicted for b in bins))


def score(model: ClickModel, pages: Shards[Pages], slots: int) -> Score:
    """Score the model on pages of at most `slots` slots."""

    def sums(shard: Pages) -> tuple[int, Floats]:
        weight = shard.by_row(shard.weight)
        outcomes = [np.where(shard.clicked, chance, 1 - chance) for chance in model.predict(shard)]
        terms = [weight, *(weight * np.log(np.maximum(outcome, 1e-300)) for outcome in outcomes)]
        return len(shard.weight), np.array([np.bincount(shard.slot, term, slots) for term in terms])

    counts, by_slot = zip(*pages.map(sums), strict=True)
    shown, conditional, marginal = np.sum(by_slot, axis=0)
    used = shown > 0
    perplexity = np.exp(-marginal[used] / shown[used]).mean()
    impressions = float(shown.sum())
    return Score(
        float(conditional.sum()) / impressions, float(perplexity), sum(counts), impressions
    )


def calibration(model: ClickModel, pages: Shards[Pages], slots: int) -> Calibration:
    """Predicted against observed clicks, with no knowledge of the page's other clicks."""
    bins = 2 * _MOST_LOGIT * _BINS_PER_LOGIT + 1

    def sums(shard: Pages) -> Floats:
        weight, chance = shard.by_row(shard.weight), model.predict(shard)[1]
        level = (np.clip(logit(chance), -_MOST_LOGIT, _MOST_LOGIT) + _MOST_LOGIT) * _BINS_PER_LOGIT
        cells = np.append(shard.slot, slots + level.astype(np.int64))
        terms = (weight, weight * chance, weight * shard.clicked)
        return np.array([np.bincount(cells, np.tile(term, 2), slots + bins) for term in terms])

    by_position, by_level = np.split(
        sum(pages.map(sums), np.zeros((3, slots + bins))), [slots], axis=1
    )
    if not by_position.any():
        return Calibration([], [])
    middle = (np.cumsum(by_level[0]) - by_level[0] / 2) / by_level[0].sum()
    decile = np.minimum(10 * middle, 9).astype(np.int64)
    return Calibration(
        _bins(by_position), _bins(np.array([np.bincount(decile, s) for s in by_level]))
    )


def calibration_by_placement(
    model: ClickModel, pages: Shards[Pages], slots: int
) -> list[Calibration | None]:
    """Each placement's calibration, or None for one that has none of these pages."""
    each = (
        calibration(model, pages.then(partial(Pages.on, placement=number)), slots)
        for number in range(1 + len(model.others))
    )
    return [found if found.by_position else None for found in each]


def position_only(pages: Shards[Pages], ads: int, slots: int, placements: int = 1) -> PositionModel:
    """The baseline that knows the click rate of each placement's positions, and nothing of ads."""

    def sums(shard: Pages) -> Floats:
        weight, cell = (
            shard.by_row(shard.weight),
            shard.by_row(shard.placement) * slots + shard.slot,
        )
        return np.array(
            [np.bincount(cell, w, placements * slots) for w in (weight, weight * shard.clicked)]
        )

    shown, clicks = np.sum(list(pages.map(sums)), axis=0)
    rates = (clicks + 0.5) / (shown + 1)
    busiest, *rest = (rates / rates[0]).reshape(placements, slots)
    others = tuple(PlacementShape(slots, tuple(effects), level_known=True) for effects in rest)
    return PositionModel(np.full((ads, 1), logit(rates[0])), np.zeros(1), busiest, others)


def _bins(sums: Floats) -> list[Bin]:
    return [Bin(number, *cell) for number, cell in enumerate(sums.T.tolist(), 1) if cell[0]]
