"""The strategy that maximises clicks within a budget: bid the most, and let pacing lower it."""

import numpy as np

from replay.arrays import Floats
from replay.auctions import Auctions
from replay.strategies.base import Strategy


def _most_paid(auctions: Auctions, ctr: Floats) -> Floats:
    """A click is worth the most that may be bid for it, or with no such limit, the bid."""
    most = auctions.bid if auctions.max_bid is None else auctions.max_bid
    return np.where(np.isfinite(most), most, auctions.bid) * auctions.units_per_click(ctr)


BUDGET = Strategy("budget", lambda curves: curves.multiplier[:, -1], counts=_most_paid)
