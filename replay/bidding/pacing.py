"""Pacing: the bidders that share a budget all lower their bids by one factor, until it lasts."""

from typing import NamedTuple

import numpy as np

from replay.arrays import Floats, Ints
from replay.jit import inline, kernel

_HALVINGS = 24
_NOISE = 1e-9


class SharedBudgets(NamedTuple):
    """Bidder `i` spends from `amount[account[i]]`, which is infinite where there is no limit."""

    account: Ints
    amount: Floats

    def spent(self, spend: Floats) -> Floats:
        return np.bincount(self.account, spend, len(self.amount)).astype(np.float64)

    def affordable(self, spend: Floats) -> Floats:
        """The share of each bidder's spend that its budget would cover."""
        return np.minimum(self.amount / np.maximum(self.spent(spend), 1e-300), 1)[self.account]

    def paced(
        self, aim: Floats, now: Floats, spend: Floats, curves: Floats, *, interpolates: bool
    ) -> Floats:
        """Lower the bid levels that bidders `aim` at, until every shared budget lasts.

        `spend` is each bidder's spend at its present level, `now`. `curves` is its spend at evenly
        spaced levels, as (bidder × level).
        """
        # A budget that is spent exactly is left alone, though higher bids might cost no more.
        is_spent = np.abs(self.spent(spend) - self.amount) <= _NOISE * self.spent(spend)
        aim = np.where(is_spent[self.account], np.minimum(aim, now), aim)
        rows = np.flatnonzero(np.isfinite(self.amount)[self.account] & ~is_spent[self.account])
        if len(rows):
            lasting = _lasting(self.account, self.amount, rows, curves, aim, interpolates)
            aim[rows] *= lasting[self.account[rows]]
        return aim


@kernel
def _lasting(
    account: Ints, amount: Floats, rows: Ints, curves: Floats, aim: Floats, interpolates: bool
) -> Floats:
    """Find by bisection each account's largest factor on `aim` that keeps it within budget."""
    # Factors above 1 are never needed, so the first try is 1 and the rest halve the gap.
    low, high = np.zeros(len(amount)), np.full(len(amount), 2.0)
    for _ in range(_HALVINGS):
        factor, cost = np.empty(len(amount)), np.zeros(len(amount))
        for own in range(len(amount)):
            factor[own] = min((low[own] + high[own]) / 2, 1.0)
        for row in rows:
            level = factor[account[row]] * aim[row]
            cost[account[row]] += _read(curves[row], level, interpolates)
        for own in range(len(amount)):
            bound = low if cost[own] <= amount[own] else high
            bound[own] = factor[own]
    return low


def at_level(curves: Floats, level: Floats, *, interpolates: bool = True) -> Floats:
    """Read each row of `curves` at its `level`. Without interpolation, take the next level up.

    The columns are at evenly spaced levels, the last of which is 1. At level 0 every curve is 0.
    """
    return _read_each(curves, level, interpolates)


@kernel
def _read_each(curves: Floats, level: Floats, interpolates: bool) -> Floats:
    return np.array([_read(curves[row], level[row], interpolates) for row in range(len(curves))])


@inline
def _read(curve: Floats, level: float, interpolates: bool) -> float:
    place = min(max(level * len(curve), 0.0), len(curve))
    above = min(max(int(np.ceil(place - _NOISE)), 1), len(curve))
    high, low = curve[above - 1], curve[above - 2] if above > 1 else 0.0
    return float(high - (above - place) * (high - low) if interpolates else high)
