"""How well a click model predicts pages that it was not fitted to."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from estimators.clicks.model import ClickModel, Pages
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
        wrong = (abs(b.observed - b.predicted) - 2 * b.predicted**0.5 for b in self.by_position)
        return float(sum(max(w, 0) for w in wrong) / sum(b.predicted for b in self.by_position))


def score(model: ClickModel, pages: Shards[Pages], slots: int) -> Score:
    """Score the model on pages of at most `slots` slots."""

    def sums(shard: Pages) -> tuple[int, Floats]:
        weight = _row_weights(shard)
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
        weight, chance = _row_weights(shard), model.predict(shard)[1]
        level = (np.clip(logit(chance), -_MOST_LOGIT, _MOST_LOGIT) + _MOST_LOGIT) * _BINS_PER_LOGIT
        cells = np.append(shard.slot, slots + level.astype(np.int64))
        terms = (weight, weight * chance, weight * shard.clicked)
        return np.array([np.bincount(cells, np.tile(term, 2), slots + bins) for term in terms])

    by_position, by_level = np.split(
        sum(pages.map(sums), np.zeros((3, slots + bins))), [slots], axis=1
    )
    middle = (np.cumsum(by_level[0]) - by_level[0] / 2) / by_level[0].sum()
    decile = np.minimum(10 * middle, 9).astype(np.int64)
    return Calibration(
        _bins(by_position), _bins(np.array([np.bincount(decile, s) for s in by_level]))
    )


def position_only(pages: Shards[Pages], ads: int, slots: int) -> PositionModel:
    """The baseline that knows each position's click rate, and nothing of ads."""

    def sums(shard: Pages) -> Floats:
        weight = _row_weights(shard)
        return np.array(
            [np.bincount(shard.slot, w, slots) for w in (weight, weight * shard.clicked)]
        )

    shown, clicks = np.sum(list(pages.map(sums)), axis=0)
    rates = (clicks + 0.5) / (shown + 1)
    return PositionModel(np.full((ads, 1), logit(rates[0])), np.zeros(1), rates / rates[0])


def _row_weights(pages: Pages) -> Floats:
    return np.repeat(pages.weight, np.diff(pages.offsets))


def _bins(sums: Floats) -> list[Bin]:
    return [Bin(number, *cell) for number, cell in enumerate(sums.T.tolist(), 1) if cell[0]]
