"""Bids that are set by hand, for the most profit."""

import numpy as np

from replay.arrays import Floats, Ints
from replay.jit import kernel
from replay.strategies.base import NOISE, BidCurves, Strategy

_PLACES = {"lowest": 0.0, "middle": 0.5, "highest": 1.0}


def _most_profit(curves: BidCurves) -> Floats:
    """The multiplier that maximises each bidder's profit. One that cannot profit bids its value."""
    best, level = best_responses(curves.value, curves.cost, _PLACES[curves.ties])
    is_best = (best > 0) & (best - curves.profit <= NOISE * curves.value[:, -1])
    aim = curves.multiplier[np.arange(len(best)), level]
    return np.where(is_best & (curves.ties == "middle"), 1.0, aim)


@kernel
def best_responses(value: Floats, cost: Floats, place: float) -> tuple[Floats, Ints]:
    """Return each bidder's highest profit, and a level that earns it.

    `value` and `cost` are (bidder × level). Among equally good levels, `place` picks the lowest at
    0 and the highest at 1. A bidder that cannot profit gets the top level.
    """
    bidders, levels = value.shape
    best, choice = np.zeros(bidders), np.full(bidders, levels - 1)
    as_good = np.empty(levels, np.int64)
    for bidder in range(bidders):
        highest, noise = 0.0, NOISE * value[bidder, -1]
        for level in range(levels):
            highest = max(highest, value[bidder, level] - cost[bidder, level])
        if highest > noise:
            count = 0
            for level in range(levels):
                as_good[count] = level
                count += value[bidder, level] - cost[bidder, level] >= highest - noise
            best[bidder], choice[bidder] = highest, as_good[int((count - 1) * place)]
    return best, choice


MANUAL = Strategy("manual", _most_profit, spans_value=True)
