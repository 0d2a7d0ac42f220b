"""Pacing: the bidders that share a budget all lower their bids by one factor, until it lasts."""

from typing import NamedTuple

import numpy as np

from replay.arrays import Floats, Ints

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
        """Lower the levels that bidders `aim` at, as far as their budgets need.

        They `spend` so much at their levels `now`, and `curves` is what each would at even levels.
        """
        # A budget that is spent exactly is left alone, though higher bids might cost no more.
        is_spent = np.abs(self.spent(spend) - self.amount) <= _NOISE * self.spent(spend)
        aim = np.where(is_spent[self.account], np.minimum(aim, now), aim)
        rows = np.flatnonzero(np.isfinite(self.amount)[self.account] & ~is_spent[self.account])
        account, curves = self.account[rows], curves[rows]
        # Factors above 1 are never needed, so the first try is 1 and the rest halve the gap.
        low, high = np.zeros(len(self.amount)), np.full(len(self.amount), 2.0)
        for _ in range(_HALVINGS if len(rows) else 0):
            factor = np.minimum((low + high) / 2, 1)
            cost = at_level(curves, factor[account] * aim[rows], interpolates=interpolates)
            lasts = np.bincount(account, cost, len(low)) <= self.amount
            low, high = np.where(lasts, factor, low), np.where(lasts, high, factor)
        aim[rows] *= low[account]
        return aim


def at_level(curves: Floats, level: Floats, *, interpolates: bool = True) -> Floats:
    """Read each row of `curves` at its `level`, or else at the next one up.

    The columns are at even levels, the last of which is 1. At level 0 every curve is 0.
    """
    rows, count = np.arange(len(curves)), curves.shape[1]
    place = np.clip(level * count, 0, count)
    above = np.clip(np.ceil(place - _NOISE).astype(np.int64), 1, count)
    high, low = curves[rows, above - 1], curves[rows, np.maximum(above - 2, 0)] * (above > 1)
    return np.asarray(high - (above - place) * (high - low) if interpolates else high)
