"""Equilibrium outcomes for bidders drawn from fitted distributions.

After Lahaie and Pennock, "Revenue Analysis of a Family of Ranking Rules for Keyword Auctions".
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtr

from replay import Auctions, Policy, Users
from replay.arrays import Floats
from replay.engine import replay_groups
from replay.rankers.virtual_value import Distribution

_BATCHES = 50
_MOST_SCORE = 7.0  # Further out, a normal's share rounds to 0 or 1.


@dataclass(frozen=True)
class EquilibriumOutcomes:
    """Arrays of (metric × policy), with the metrics of `Totals`."""

    mean: Floats
    """Per auction."""
    mean_se: Floats
    lift: Floats
    """Over the first policy."""
    lift_se: Floats


def draw_bidders(
    value: Distribution, relevance: Distribution, spearman: float, sizes: ArrayLike, seed: int
) -> Auctions:
    """Auctions of `sizes` bidders who bid their values, with relevance as their quality."""
    return next(draw_markets(value, relevance, [spearman], sizes, seed))


def draw_markets(
    value: Distribution,
    relevance: Distribution,
    spearmans: Iterable[float],
    sizes: ArrayLike,
    seed: int,
) -> Iterator[Auctions]:
    """The same at each correlation.

    The seed fixes the underlying normals, so they are comparable.
    """
    own, other = np.random.default_rng(seed).standard_normal((2, int(np.sum(sizes))))
    quality = np.maximum(relevance.ppf(ndtr(own.clip(-_MOST_SCORE, _MOST_SCORE))), 1e-12)
    for spearman in spearmans:
        correlation = 2 * np.sin(np.pi * spearman / 6)
        mixed = correlation * own + np.sqrt(max(1 - correlation**2, 0)) * other
        yield Auctions.of(
            value.ppf(ndtr(mixed.clip(-_MOST_SCORE, _MOST_SCORE))), quality, sizes=sizes
        )


def equilibrium_outcomes(
    auctions: Auctions, users: Users, policies: Sequence[Policy]
) -> EquilibriumOutcomes:
    """Every policy meets the same bidders, so that lifts are far more precise than means."""
    batch = np.arange(len(auctions)) * _BATCHES // len(auctions)
    means = replay_groups(auctions, users, policies, batch, _BATCHES, "equilibrium")
    means /= np.bincount(batch)[:, None]
    mean = means.mean(1)
    base = np.where(mean[:, :1] > 0, mean[:, :1], np.nan)
    residuals = (means - (mean / base)[:, None] * means[..., :1]) / base[:, None]
    root = np.sqrt(_BATCHES)
    return EquilibriumOutcomes(
        mean, means.std(1, ddof=1) / root, mean / base - 1, residuals.std(1, ddof=1) / root
    )
