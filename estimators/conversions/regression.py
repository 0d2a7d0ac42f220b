"""A log-linear mean times nested effects, fitted by estimating equations.

statsmodels' mixed models and GEE work group by group or on dense matrices, which is too slow for
hundreds of thousands of ads. Here a round is a few sums up and down the tree.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from estimators.conversions import hierarchy
from estimators.conversions.hierarchy import Level, Tree
from replay.arrays import Floats, Ints

COUNTS, AMOUNTS = 1, 2
"""The power of the mean with which an observation's variance grows."""

_USUAL_VARIANCE = 0.3**2
_PRIOR_OBSERVATIONS = 2
_ROUNDS, _DAMPING, _SETTLED = 60, 0.6, 1e-3


class Moments(NamedTuple):
    """Each cell's sums over its rows, of a weighted outcome y and a weighted exposure x."""

    y: Floats
    x: Floats
    yy: Floats
    xy: Floats
    xx: Floats

    def squared_errors(self, rate: Floats) -> Floats:
        return np.maximum(self.yy - 2 * rate * self.xy + rate**2 * self.xx, 0)


@dataclass(frozen=True)
class Regression:
    """A fit, with the evidence on each observed leaf, which is all that draws need."""

    power: float
    coefficients: Floats
    covariance: Floats
    variances: Floats
    """The variance of the effects at each level, from the leaves up."""
    dispersion: float
    leaves: Ints
    weight: Floats
    means: Floats
    """(column × leaf) The ratio of observed to expected, and then the design."""

    def effects(self, tree: Tree, rng: np.random.Generator | None = None) -> tuple[Floats, Floats]:
        """Return the coefficients and every leaf's effect: the estimates, or a posterior draw."""
        shift = np.zeros(len(self.coefficients))
        if rng:
            shift = np.linalg.cholesky(self.covariance) @ rng.standard_normal(len(shift))
        # The data fix the product of mean and effect, so the effects offset the drawn coefficients.
        factor = np.exp(np.einsum("c,cl->l", shift, self.means[1:]))
        weight, ratio = np.zeros((2, len(tree.parents[0])))
        weight[self.leaves] = self.weight * factor ** (2 - self.power)
        ratio[self.leaves] = self.means[0] / factor
        levels = tree.levels(self.variances, weight, ratio[None])
        effect = (
            hierarchy.draw(levels, self.power, rng) if rng else hierarchy.estimates(levels)[0][0]
        )
        return self.coefficients + shift, effect


def regress(
    cells: Moments, leaf: Ints, design: Floats, spreads: Floats, tree: Tree, power: int
) -> Regression:
    """Fit E[y] = x · exp(coefficients · design) · the effect of the cell's leaf.

    `design` is (column × cell). Its first column is 1, and `spreads` has the prior standard
    deviations of the other columns' coefficients. Every x, and some y, must be above 0.
    """
    leaves, place = np.unique(leaf, return_inverse=True)
    # Cells are one more level, with no effects of their own.
    with_cells = Tree([place, *tree.above(leaves).parents])
    prior = np.diag(np.r_[0, spreads**-2.0])
    coefficients = np.r_[np.log(cells.y.sum() / cells.x.sum()), np.zeros(len(spreads))]
    variances = np.full(len(tree.parents), _USUAL_VARIANCE)
    dispersion = usual = (
        cells.yy.sum() / cells.y.sum() if power == COUNTS else cells.xx.sum() / cells.x.sum()
    )
    trust = 1 / (1 + _PRIOR_OBSERVATIONS * cells.yy.sum() / cells.y.sum() ** 2)
    columns, top = np.vstack([cells.y, design]), np.r_[1, np.zeros(len(design))]

    for _ in range(_ROUNDS):
        mean = np.exp(coefficients @ design)
        per_exposure = mean ** (2 - power) / dispersion
        columns[0] = cells.y / (cells.x * mean)
        levels = with_cells.levels(np.r_[0, variances], cells.x * per_exposure, columns)
        products = hierarchy.cross_products(levels, top)
        covariance = np.linalg.inv(products[1:, 1:] + prior)
        fit = Regression(
            power,
            coefficients,
            covariance,
            variances,
            dispersion,
            leaves,
            levels[1].weight,
            levels[1].means,
        )

        found = hierarchy.estimates(levels)
        effect, error = found[0]
        noise = per_exposure**2 * (cells.squared_errors(mean * effect) / mean**2 + error * cells.xx)
        step = covariance @ (products[1:, 0] - prior @ coefficients)
        growth = _variance_steps(levels, found, noise - levels[0].weight) / variances
        change = trust * noise.sum() / levels[0].weight.sum() + (1 - trust) * usual / dispersion
        if np.abs(np.r_[step, growth / 10, (change - 1) / 10]).max() < _SETTLED:
            break
        coefficients = coefficients + _DAMPING * step / max(1, np.abs(step).max())
        variances = variances * (1 + _DAMPING * growth.clip(-1, 2))
        dispersion *= change
    return fit


def _variance_steps(
    levels: Sequence[Level], found: Sequence[tuple[Floats, Floats]], excess: Floats
) -> Floats:
    """Return a step of Fisher scoring for each level's variance.

    `excess` is how far each cell's own squared errors exceed their expectation. Without taking it
    off, one conversion on an ad's only click would pass for a difference between ads.
    """
    steps = []
    for below, level, (effect, error) in zip(levels[:-1], levels[1:], found[2:], strict=True):
        excess = np.bincount(below.parent, below.doubt**2 * excess).astype(np.float64)
        passed, variance = level.passed, level.variance
        left = 1 - passed * error[level.parent]
        residual = passed * (level.means[0] - effect[level.parent])
        score = (residual**2 - passed * left - (level.doubt * left) ** 2 * excess).sum()
        # A weak prior keeps the variance from 0, which would claim that all ads are alike.
        score += 1 / variance - 2 / (variance + _USUAL_VARIANCE)
        steps.append(score / (((passed * left) ** 2).sum() + variance**-2))
    return np.array(steps)
