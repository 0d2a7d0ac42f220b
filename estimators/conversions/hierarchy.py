"""Nested effects, each shrunk towards its parent's: Jewell's hierarchical credibility.

Effects are factors with a mean of 1. Their estimates are linear in the data, so they stay unbiased
where most ads have no conversion at all, which those of a Laplace approximation do not.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from replay.arrays import Floats, Ints

_TINY = 1e-12


@dataclass(frozen=True)
class Level:
    """What is known of each unit at one level from the data under it."""

    parent: Ints
    variance: float
    """The variance of the units' effects around their parents'."""
    weight: Floats
    """The precision of `means`, as estimates of the unit's own effect."""
    means: Floats
    """(column × unit) The first column is the ratio of what was observed to what was expected."""

    @cached_property
    def doubt(self) -> Floats:
        """The weight of the parent in each unit's estimate: 1 less the credibility factor."""
        return 1 / (1 + self.variance * self.weight)

    @cached_property
    def passed(self) -> Floats:
        """The precision of `means`, as estimates of the parent's effect."""
        return self.weight * self.doubt

    def shrunk(self, parents: Floats) -> Floats:
        own = self.variance * self.passed * self.means[0]
        return np.asarray(own + self.doubt * parents[self.parent])


@dataclass(frozen=True)
class Tree:
    """Each unit's parent, for each level from the leaves up. The last level has one parent."""

    parents: Sequence[Ints]

    @classmethod
    def of(cls, leaves: int, *groupings: Ints) -> Self:
        """Nest leaves in ever coarser groups, leaving out any grouping that adds nothing."""
        parents, below = [], np.arange(leaves)
        for grouping in groupings:
            names, group = np.unique(grouping, return_inverse=True)
            if 1 < len(names) <= below.max():
                parents.append(np.zeros(below.max() + 1, np.int64))
                parents[-1][below], below = group, group
        return cls([*parents, np.zeros(below.max() + 1, np.int64)])

    def above(self, leaves: Ints) -> "Tree":
        """Only these leaves and their ancestors, numbered afresh."""
        parents, units = [], leaves
        for parent in self.parents:
            units, renumbered = np.unique(parent[units], return_inverse=True)
            parents.append(renumbered)
        return Tree(parents)

    def levels(self, variances: Floats, weight: Floats, means: Floats) -> list[Level]:
        """Pass the leaves' evidence up the tree."""
        levels: list[Level] = []
        for parent, variance in zip(self.parents, variances, strict=True):
            if levels:
                below = levels[-1]
                weight, means = _pooled(below.parent, below.passed, below.means, len(parent))
            levels.append(Level(parent, variance, weight, means))
        return levels


def _pooled(group: Ints, weight: Floats, means: Floats, groups: int) -> tuple[Floats, Floats]:
    total = np.bincount(group, weight, groups).astype(np.float64)
    sums = np.array([np.bincount(group, weight * column, groups) for column in means])
    return total, sums / np.where(total > 0, total, 1)


def estimates(levels: Sequence[Level]) -> list[tuple[Floats, Floats]]:
    """Return each level's effects and their mean squared errors, and last those of the root."""
    found = [(np.ones(1), np.zeros(1))]
    for level in reversed(levels):
        (effect, error), doubt = found[-1], level.doubt
        found.append((level.shrunk(effect), doubt * (level.variance + doubt * error[level.parent])))
    return found[::-1]


def draw(levels: Sequence[Level], power: float, rng: np.random.Generator) -> Floats:
    """Draw the leaves' effects, as lognormals whose variances grow as this power of the mean."""
    effect = np.ones(1)
    for level in reversed(levels):
        mean = np.maximum(level.shrunk(effect), _TINY)
        relative = level.variance / np.mean(mean**power) * level.doubt / mean ** (2 - power)
        variance = np.log1p(relative)
        normal = rng.standard_normal(len(mean))
        effect = mean * np.exp(np.sqrt(variance) * normal - variance / 2)
    return effect


def cross_products(levels: Sequence[Level], top: Floats) -> Floats:
    """Return M'V⁻¹M, for the leaves' columns M less `top`, and the covariance V of their ratios."""
    products = np.zeros((len(top), len(top)))
    centres = [*(level.means for level in levels[1:]), top[:, None]]
    for level, centre in zip(levels, centres, strict=True):
        deviations = centre.take(level.parent, axis=1)
        deviations -= level.means
        deviations *= np.sqrt(level.passed)
        products += deviations @ deviations.T
    return products
