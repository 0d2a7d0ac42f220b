"""The inverse of each strategy: the value or the limit that explains a campaign's logged bids.

A limit that binds is set to what the log shows, so that the logged rule stays put. Where the log
has two explanations, the low reading takes the one under which bids rise less readily, and the
high reading the other.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from replay.arrays import Bools, Floats
from replay.strategies.base import Strategy
from replay.strategies.budget import BUDGET

Side = Literal["low", "estimate", "high"]

_NEARLY = 0.9  # A bidder that reaches this share of a budget or target, less noise, is held by it.
_LOOSELY = 0.75  # Real bidding software may reach only this share of its budget or target.
_OVER = 1.05
_MOST_NOISE = 0.4
_ASSIGNED_SINGLY = 2000


class Logged(NamedTuple):
    """What each bidder gets under the logged rule, at its logged bids."""

    spend: Floats
    clicks: Floats
    at_bids: Floats
    """What those clicks would cost at its bids."""
    has_max: Bools
    at_max: Bools
    """Whether it bids its `max_bid`."""

    @property
    def noise(self) -> Floats:
        return _noise(self.clicks)


class BudgetUse(NamedTuple):
    is_spent: Bools
    is_overspent: Bools

    @classmethod
    def of(cls, spend: Floats, clicks: Floats, budget: Floats) -> "BudgetUse":
        is_overspent = spend > budget * (_OVER + _noise(clicks))
        is_near = (spend > 0) & (spend >= budget * (_NEARLY - _noise(clicks)))
        return cls(is_near & ~is_overspent, is_overspent)


@dataclass(frozen=True)
class Explanation:
    """How each bidder would have to behave to make its logged bids."""

    price: Floats
    """The value of one unit of what its strategy counts. NaN means the marginal cost of a click."""
    budget: Floats
    fills_budget: Bools
    """Whether it is replayed with the `budget` strategy, as a spent budget hides its own bids."""
    is_capped: Bools
    """Whether its logged bids are the most that it may bid."""
    budget_binds: Bools
    is_doubtful: Bools
    """Whether its stated strategy, budget or target fails to explain its bids."""


def explain_bids(
    strategy: Strategy,
    logged: Logged,
    count: Floats,
    *,
    target: Floats,
    budget: Floats,
    shares_spent_budget: Bools,
    values_known: bool = False,
    side: Side = "estimate",
) -> Explanation:
    """Explain the bids of bidders that all follow one strategy.

    `count` is the total of what it counts. `target` is NaN where it is unknown, and `budget`, which
    is for the whole log, is infinite. `shares_spent_budget` marks those whose advertiser has spent
    its own.
    """
    spend, nobody = logged.spend, np.zeros(len(count), np.bool_)
    is_spent, is_overspent = BudgetUse.of(spend, logged.clicks, budget)
    price, fills_budget, is_capped, is_doubtful = (
        np.full(len(count), np.nan),
        nobody,
        nobody,
        nobody,
    )
    own_binds = is_spent & ~logged.at_max
    held = own_binds | (shares_spent_budget & ~logged.at_max)

    if strategy == BUDGET:
        price = np.ones(len(count))
        unexplained = ~held & ~logged.at_max & ~is_overspent & (spend > 0)
        # With no max_bid to show it, money that is left over may mean a ceiling or poor pacing.
        has_money_left = unexplained & np.isfinite(budget)
        at_ceiling = {"low": has_money_left, "estimate": spend < _LOOSELY * budget, "high": nobody}
        is_capped = (has_money_left & ~logged.has_max & at_ceiling[side]) | (spend == 0)
        own_binds |= unexplained & ~is_capped
        is_doubtful = has_money_left
        if side != "high":
            # One that bids its most has money left, but no log says how much.
            budget = np.where(np.isinf(budget) & logged.at_max & (spend > 0), spend, budget)
    elif strategy.price:
        wins = (spend > 0) & (count > 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            paid = np.where(wins, strategy.inverse(spend, count), np.nan)
            stated, at_bids = strategy.price(target), logged.at_bids / count
        is_stated, free = ~np.isnan(stated), wins & ~held & ~logged.at_max
        is_under = free & (paid < stated * (_NEARLY - logged.noise))
        at_ceiling = {"low": is_under, "estimate": paid < _LOOSELY * stated, "high": nobody}
        is_capped = (is_under & at_ceiling[side]) | ~wins
        slack = np.where(is_stated, stated, np.where(logged.at_max & wins, at_bids, np.nan))
        price = np.where(free & ~is_capped, paid, np.fmax(paid, slack))
        own_binds &= ~(paid >= stated)
        fills_budget = held & wins & ~is_stated & (side != "low")
        is_doubtful = (free & (paid < stated * (_LOOSELY - logged.noise))) | (
            paid * (_LOOSELY - logged.noise) > stated
        )
    elif strategy.counts:
        price = np.ones(len(count))
    elif strategy.spans_value and not values_known:
        fills_budget = held & (spend > 0) & (side != "low")
        own_binds &= fills_budget
    else:
        own_binds = nobody

    enough = np.where(is_overspent, budget, np.maximum(budget, spend))
    return Explanation(
        price,
        np.where(own_binds, spend, enough),
        fills_budget,
        is_capped,
        own_binds | is_overspent | (shares_spent_budget & ~logged.at_max),
        is_doubtful,
    )


def assign_by_spend(spend: Floats, shares: Floats, order: Floats) -> np.ndarray:
    """Assign each bidder to one of the `shares`, so that each gets about that share of the spend.

    The largest spenders go first. Each is drawn among the shares that still have room for it, using
    its entry of `order`, a number from 0 to 1. Return the index of each bidder's share.

    >>> assign_by_spend(np.array([5.0, 3, 2]), np.array([0.5, 0.5]), np.zeros(3)).tolist()
    [0, 1, 1]
    """
    room, chosen = shares / shares.sum() * spend.sum(), np.zeros(len(spend), np.int64)
    large = np.argsort(-spend, kind="stable")[:_ASSIGNED_SINGLY]
    for bidder in large:
        fits = room * (room >= spend[bidder] * (1 - 1e-9)) if spend[bidder] else shares
        chosen[bidder] = _drawn(fits, order[bidder]) if fits.any() else room.argmax()
        room[chosen[bidder]] -= spend[bidder]
    small = np.setdiff1d(np.arange(len(spend)), large)
    chosen[small] = _drawn(np.maximum(room, 0) if room.max() > 0 else shares, order[small])
    return chosen


def _drawn(weights: Floats, uniform: Floats) -> np.ndarray:
    return np.searchsorted(np.cumsum(weights) / weights.sum(), uniform, "right")


def _noise(clicks: Floats) -> Floats:
    """Twice the relative standard error of a spend that rests on so many clicks."""
    return np.asarray(np.minimum(2 / np.sqrt(np.maximum(clicks, 1e-9)), _MOST_NOISE))
