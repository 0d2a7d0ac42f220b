"""Squashing: each bid is weighted by the ad's quality raised to a power.

After Lahaie and Pennock, "Revenue Analysis of a Family of Ranking Rules for Keyword Auctions":
exponent 0 ranks by bid, and 1 by expected revenue.
"""

import numpy as np

from replay.arrays import Floats
from replay.auctions import Auctions
from replay.rankers.base import Ranker
from replay.rankers.powers import powers
from replay.users import Users


def squashed_quality(auctions: Auctions, users: Users, exponent: float | Floats) -> Floats:
    if np.isscalar(exponent) and exponent == 1:
        return auctions.quality
    # Quicker than a plain power, and the logarithm serves every exponent.
    with np.errstate(divide="ignore", invalid="ignore"):  # The policy refuses such weights.
        if isinstance(exponent, np.ndarray) or not auctions.has_usable_quality:
            return np.exp(exponent * auctions.log_quality)
        return powers(auctions.log_quality, float(exponent))


SCORE = Ranker("score", squashed_quality, plain=True, caveat=None)
ANCHORED = Ranker("anchored", squashed_quality, anchored=True, plain=True, caveat=None)
