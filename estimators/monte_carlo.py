"""Equilibrium outcomes for bidders drawn from fitted distributions.

After Lahaie and Pennock, "Revenue Analysis of a Family of Ranking Rules for Keyword Auctions".
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from estimators.decision import lifts
from estimators.distributions import sample_each
from replay import Auctions, Policy, Users
from replay.arrays import Floats, Ints
from replay.engine import replay_groups
from replay.rankers.virtual_value import Distribution

_BATCHES = 50
# Draw as many rows as the log has, within these bounds. More would be more precise than the fits.
_ROWS = (20_000, 100_000)
_FEWEST_AUCTIONS = 500
# The limit on pairs of shown ads, so that a market of long pages draws fewer auctions.
_PAIRS = 4_000_000
_EXCLUDED = [0.05, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8]


@dataclass(frozen=True)
class EquilibriumOutcomes:
    """Arrays of (metric × policy), with the metrics of `Totals`."""

    mean: Floats
    """The mean per auction."""
    mean_se: Floats
    lift: Floats
    """The relative change from the first policy."""
    lift_se: Floats


def draw_bidders(
    value: Distribution, relevance: Distribution, spearman: float, sizes: ArrayLike, seed: int
) -> Auctions:
    """Auctions of `sizes` bidders who bid their values, with relevance as their quality."""
    rng = np.random.default_rng(seed)
    [(values, quality)] = sample_each(value, relevance, [spearman], int(np.sum(sizes)), rng)
    return truthful_auctions(values, quality, sizes)


def truthful_auctions(values: Floats, relevance: Floats, sizes: ArrayLike) -> Auctions:
    return Auctions.of(values, np.maximum(relevance, 1e-12), sizes=sizes)


def draw_auctions(sizes: Ints, logged_rows: int, slots: int, rng: np.random.Generator) -> Ints:
    """Resample auctions of these `sizes`, for about as many rows as the log has."""
    count = int(np.clip(logged_rows, *_ROWS) / sizes.mean())
    affordable = int(_PAIRS / np.mean(np.minimum(sizes, slots) ** 2))
    return rng.choice(len(sizes), max(_BATCHES, min(max(_FEWEST_AUCTIONS, count), affordable)))


def draw_abandonment(logged: Users, count: int, rng: np.random.Generator) -> Floats:
    """Resample the logged ads' chances that a user leaves without a click."""
    return rng.choice(1 - logged.continuation - logged.ctr, count)


def users_like(logged: Users, ctr: Floats, abandonment: Floats) -> Users:
    """Return users of the same kind as the log's, for drawn ads with these chances."""
    if logged.position_effects is None:
        return replace(logged, ctr=ctr, continuation=np.clip(1 - ctr - abandonment, 0, 1))
    return replace(logged, ctr=ctr, continuation=np.ones(len(ctr)))


def reserve_levels(auctions: Auctions) -> tuple[Floats, Floats]:
    """Return reserve prices and reserve scores that exclude from 5% to 80% of the bidders."""
    scores = auctions.bid * auctions.quality
    return np.quantile(auctions.bid, _EXCLUDED), np.quantile(scores, _EXCLUDED)


def equilibrium_outcomes(
    auctions: Auctions, users: Users, policies: Sequence[Policy]
) -> EquilibriumOutcomes:
    """Replay each policy in equilibrium, with standard errors from batches of auctions.

    Every policy meets the same bidders, so that lifts are far more precise than means.
    """
    batch = np.arange(len(auctions)) * _BATCHES // len(auctions)
    means = replay_groups(auctions, users, policies, batch, _BATCHES, "equilibrium")
    means /= np.bincount(batch)[:, None]
    mean = means.mean(1)
    return EquilibriumOutcomes(
        mean=mean,
        mean_se=means.std(1, ddof=1) / np.sqrt(_BATCHES),
        lift=lifts.lift(mean),
        lift_se=np.sqrt(lifts.traffic_variance(means)),
    )
