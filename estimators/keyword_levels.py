"""How each keyword's ads differ from a typical keyword's: in level, and in spread.

The amounts are log values, or logits of click chances. A keyword's amount is its `shift` plus its
`spread` times the typical keyword's, so all keywords share the shape of one distribution.
"""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from scipy.special import expit, logit

from estimators.distributions import MIN_ADS, truncated_moments
from estimators.shrinkage import Shrunk, shrink
from replay.arrays import Floats, Ints

_MOST_SPREAD = 4.0
_IMPUTATIONS = 40


class KeywordShapes(NamedTuple):
    """(keyword) arrays that turn the typical keyword's distributions into each keyword's own."""

    value_shift: Floats
    value_spread: Floats
    relevance_shift: Floats
    relevance_spread: Floats
    spearman: Floats

    @classmethod
    def alike(cls, keywords: int, spearman: float) -> Self:
        zeros, ones = np.zeros(keywords), np.ones(keywords)
        return cls(zeros, ones, zeros, ones, spearman * ones)

    def values(self, typical: Floats | float, keyword: Ints) -> Floats:
        return np.exp(self.value_shift[keyword] + self.value_spread[keyword] * np.log(typical))

    def relevances(self, typical: Floats, keyword: Ints) -> Floats:
        logits = self.relevance_shift[keyword] + self.relevance_spread[keyword] * log_odds(typical)
        return np.asarray(expit(logits))

    def typical_values(self, value: Floats, keyword: Ints) -> Floats:
        shifted = np.log(np.maximum(value, 1e-300)) - self.value_shift[keyword]
        return np.asarray(np.exp(shifted / self.value_spread[keyword]))

    def typical_log_odds(self, relevance: Floats, keyword: Ints) -> Floats:
        """The log odds that these click chances would have in the typical keyword."""
        shifted = log_odds(relevance) - self.relevance_shift[keyword]
        return np.asarray(shifted / self.relevance_spread[keyword])


def log_odds(chance: Floats) -> Floats:
    return np.asarray(logit(np.clip(chance, 1e-12, 1 - 1e-6)))


@dataclass(frozen=True)
class Levels:
    """Each keyword's mean and variance of some amounts, shrunk towards those of all keywords."""

    count: Floats
    mean: Shrunk
    variance: Shrunk

    @classmethod
    def of(cls, amount: Floats, doubt: Floats, keyword: Ints, keywords: int) -> Self:
        """`doubt` is the variance that is left in each ad's amount, if that is a posterior mean."""
        count = np.bincount(keyword, minlength=keywords).astype(np.float64)
        freedom, ads = np.maximum(count - 1, 0), np.maximum(count, 1)
        mean = np.bincount(keyword, amount, keywords) / ads
        squares = np.bincount(keyword, (amount - mean[keyword]) ** 2, keywords).astype(np.float64)
        squares += np.bincount(keyword, doubt, keywords) * freedom / ads
        within = max(squares.sum() / max(freedom.sum(), 1), 1e-24)
        variance = shrink(squares / np.maximum(freedom, 1), freedom / (2 * within**2))
        if freedom.sum() < MIN_ADS - 1:  # Too few ads meet to tell keywords apart.
            mean, variance = np.full(keywords, amount.mean()), shrink(ads, np.zeros(keywords), 1.0)
        common = max(variance.common, 1e-24)
        each = variance.each.clip(common / _MOST_SPREAD**2, common * _MOST_SPREAD**2)
        return cls(count, shrink(mean, count / each), variance._replace(common=common, each=each))

    @classmethod
    def of_bounds(cls, low: Floats, high: Floats, keyword: Ints, keywords: int) -> Self:
        """Fit normal amounts that are known only between bounds, by expectation maximisation."""
        amount, doubt = np.where(np.isinf(high), low, (low + high) / 2), np.zeros(len(low))
        levels = cls.of(amount, doubt, keyword, keywords)
        bounded = np.flatnonzero(high > low + 1e-6)
        for _ in range(_IMPUTATIONS if len(bounded) else 0):
            own = keyword[bounded]
            mean, sd = levels.mean.each[own], np.maximum(levels.sd[own], 1e-3)
            _, first, second = truncated_moments(*(([low[bounded], high[bounded]] - mean) / sd))
            amount[bounded], doubt[bounded] = mean + sd * first, sd**2 * (second - first**2).clip(0)
            levels = cls.of(amount, doubt, keyword, keywords)
        return levels

    @property
    def sd(self) -> Floats:
        return np.sqrt(self.variance.each)

    @property
    def spread(self) -> Floats:
        return np.asarray(self.sd / np.sqrt(self.variance.common))

    @property
    def shift(self) -> Floats:
        return self.mean.each - self.spread * self.mean.common

    @property
    def freedom(self) -> Floats:
        """The share of an ad's variance that is left once its keyword's level is taken out."""
        return np.maximum(1 - self.mean.trust / np.maximum(self.count, 1), 1e-9)

    def slope(self, keyword: Ints) -> Floats:
        """What `typical` multiplies each ad's distance from its keyword's level by."""
        return np.asarray(1 / (self.spread * np.sqrt(self.freedom))[keyword])

    def typical(self, amount: Floats, keyword: Ints) -> Floats:
        """Move the fitted ads' amounts to the typical keyword, so that all can be fitted as one."""
        return self.mean.common + (amount - self.mean.each[keyword]) * self.slope(keyword)
