"""Rankers whose score is a weight times the bid, or times the bid's excess over the reserve.

Roberts et al., "Ranking and Tradeoffs in Sponsored Search Auctions", show that this class keeps
the equilibria of the plain generalised second-price auction.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from replay.arrays import Floats
from replay.auctions import Auctions


def squashed_quality(auctions: Auctions, exponent: float) -> Floats:
    """Lahaie and Pennock's weights: exponent 0 ranks by bid, and 1 by expected revenue."""
    return np.power(auctions.quality, exponent)


@dataclass(frozen=True)
class Ranker:
    weights: Callable[[Auctions, float], Floats]
    anchored: bool
    """Whether the per-click reserve is taken off the bid before it is weighted."""


RANKERS = {
    "score": Ranker(squashed_quality, anchored=False),
    "anchored": Ranker(squashed_quality, anchored=True),
}
