"""The joint distribution of advertisers' values and relevance.

As in Lahaie and Pennock, "Revenue Analysis of a Family of Ranking Rules for Keyword Auctions":
lognormal values, beta relevance, and a Gaussian copula between them.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from replay.arrays import Bools, Floats

MIN_ADS = 5
"""Fewer ads than this give no distribution."""


@dataclass(frozen=True)
class Lognormal:
    mu: float
    sigma: float


@dataclass(frozen=True)
class Beta:
    a: float
    b: float


@dataclass(frozen=True)
class Copula:
    spearman: float

    @property
    def correlation(self) -> float:
        """The correlation of the underlying normals."""
        return float(2 * np.sin(np.pi * self.spearman / 6))


def fit_lognormal(values: Floats, at_least: Bools) -> Lognormal | None:
    """Maximum likelihood, where the entries marked `at_least` are only lower bounds."""
    exact, floors = np.log(values[~at_least]), np.log(values[at_least])
    if not _varies(values[~at_least]):
        return None
    # EM contracts to the optimum, so unlike a line search it does not magnify rounding error.
    mu, sigma = exact.mean(), exact.std()
    for _ in range(100_000):
        z = (floors - mu) / sigma
        hazard = np.exp(stats.norm.logpdf(z) - stats.norm.logsf(z))
        first = (np.sum(exact - mu) + sigma * hazard.sum()) / len(values)
        second = (np.sum((exact - mu) ** 2) + sigma**2 * np.sum(1 + z * hazard)) / len(values)
        previous, mu, sigma = sigma, mu + first, np.sqrt(second - first**2)
        if abs(first) + abs(sigma - previous) < 1e-13:
            return Lognormal(float(mu), float(sigma))
    return None


def fit_beta(relevance: Floats, uncertainty: Floats) -> Beta | None:
    """Match the mean and variance of shrunk estimates.

    Shrinkage makes ads look more alike than they are. Adding back the variance left in each
    estimate, its `uncertainty`, restores the spread.
    """
    if not _varies(relevance):
        return None
    mean, variance = relevance.mean(), relevance.var() + uncertainty.mean()
    size = mean * (1 - mean) / variance - 1
    return Beta(float(mean * size), float((1 - mean) * size)) if size > 0 else None


def fit_copula(values: Floats, relevance: Floats) -> Copula | None:
    """Match Spearman's correlation, which does not depend on the margins."""
    if not (_varies(values) and _varies(relevance)):
        return None
    # Single precision, so that rounding error in the means does not break ties.
    ranked = stats.spearmanr(values.astype(np.float32), relevance.astype(np.float32))
    return Copula(float(ranked.statistic))


def sample(
    value: Lognormal, relevance: Beta, copula: Copula, count: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Draw the values and relevance of `count` ads."""
    # Imported late: statsmodels takes a second to load, and most runs draw nothing.
    from statsmodels.distributions.copula.api import CopulaDistribution, GaussianCopula

    margins = [
        stats.lognorm(value.sigma, scale=np.exp(value.mu)),
        stats.beta(relevance.a, relevance.b),
    ]
    joint = CopulaDistribution(GaussianCopula(copula.correlation, allow_singular=True), margins)
    draws = joint.rvs(max(count, 2), rng=rng)[:count]
    return draws[:, 0].copy(), draws[:, 1].copy()


def _varies(numbers: Floats) -> bool:
    return len(numbers) >= MIN_ADS and bool(np.ptp(numbers) > 1e-6 * np.abs(numbers).max())
