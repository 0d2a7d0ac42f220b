"""How well a click model predicts pages that it was not fitted to."""

from dataclasses import dataclass

import numpy as np

from estimators.clicks.model import ClickModel, Pages
from estimators.shards import Shards
from replay.arrays import Floats


@dataclass(frozen=True)
class Score:
    log_likelihood: float
    """The mean natural log per shown slot, given the clicks above it."""
    perplexity: float
    """The mean over positions of exp(−mean log-likelihood), not conditioned on other clicks."""
    pages: int


def score(model: ClickModel, pages: Shards[Pages], slots: int) -> Score | None:
    """Score the model on pages of at most `slots` slots. None if there are no pages."""

    def sums(shard: Pages) -> tuple[int, Floats]:
        weight = np.repeat(shard.weight, np.diff(shard.offsets))
        outcomes = [np.where(shard.clicked, chance, 1 - chance) for chance in model.predict(shard)]
        terms = [weight, *(weight * np.log(np.maximum(outcome, 1e-300)) for outcome in outcomes)]
        return len(shard.weight), np.array([np.bincount(shard.slot, term, slots) for term in terms])

    counts, by_slot = zip(*pages.map(sums), strict=True)
    if not sum(counts):
        return None
    shown, conditional, marginal = np.sum(by_slot, axis=0)
    used = shown > 0
    perplexity = np.exp(-marginal[used] / shown[used]).mean()
    return Score(float(conditional.sum() / shown.sum()), float(perplexity), sum(counts))
