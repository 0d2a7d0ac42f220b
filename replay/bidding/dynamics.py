"""Bid multipliers, moved by damped best responses until they settle.

Each round every ad finds the share of its value that would have earned it most over its auctions,
and moves part of the way there. Where a range of bids is equally good, an ad that is in the range
stays, and any other aims at its middle. An ad that can gain nothing bids its value.
"""

from dataclasses import dataclass

import numpy as np

from replay.arrays import Bools, Floats, Ints
from replay.auctions import Auctions
from replay.jit import kernel
from replay.kernels.landscape import BidLandscape, BidMultipliers
from replay.policy import Policy
from replay.users import Users

ROUNDS = 24
LEVELS = np.arange(1, 101) / 100
"""The shares of its value that an ad may aim at."""

_FULL_ROUNDS = 6  # After these the steps shrink, which damps a cycle.
_FEWEST_ROUNDS = 10  # Profits are flat near their peaks, so bids drift on after regret is small.
_NOISE = 1e-9
_NEAR = 0.0201  # Of value. It lies between levels, so that rounding error cannot decide a move.


@dataclass(frozen=True)
class Settlement:
    """Where the bids came to rest, and how they got there."""

    bids: BidMultipliers
    path: Floats
    """The totals as (round × `BID_METRICS`): on the day of launch, and after each round."""
    profit: Floats
    regret: Floats
    """What each ad could still gain by changing its bid alone."""


def settle(
    auctions: Auctions,
    users: Users,
    policy: Policy,
    ad: Ints,
    reacts: Bools,
    tolerance: float = 0.002,
) -> Settlement:
    """Start from the auctions' bids, and stop early if regret is under `tolerance` of profit.

    Ads are numbered from 0, and only those that `reacts` marks move.
    """
    ads, terms = len(reacts), policy.terms(auctions, at_values=True)
    most, count = terms.bid, auctions.spread(auctions.weight)
    start = policy.terms(auctions).bid  # A policy may shut ads out, by zeroing their bids.
    landscape = BidLandscape(auctions, users, policy, ad, most, LEVELS, ads=ads)
    at_value, logged = (np.bincount(ad, count * amount, ads) for amount in (most, start))
    reacts, logged_share = reacts & (at_value > 0), logged / np.maximum(at_value, 1e-300)
    credit = np.ones(ads)
    credit[ad] = terms.credit

    bids, path = BidMultipliers(np.ones(ads), np.zeros(ads)), []
    for round_ in range(ROUNDS + 1):
        curves = landscape.curves(bids.amounts(ad, start, most))
        path.append(curves.totals)
        best, level = _best_responses(curves.value, curves.cost)
        regret = np.maximum(best - curves.profit, 0) * reacts
        way = LEVELS[level] - (bids.share + bids.keep * logged_share)
        moves = reacts & (regret > _NOISE * curves.value[:, -1])
        moves |= reacts & (best == 0) & (np.abs(way) > _NOISE)
        settled = round_ >= _FEWEST_ROUNDS and regret.sum() <= tolerance * best[reacts].sum()
        if round_ == ROUNDS or settled or not moves.any():
            break

        # Part of a step may leave an ad short of a reserve for ever, so those that are out jump.
        is_out = curves.profit <= _NOISE * best
        jumps = (np.abs(way) < _NEAR) | (best == 0) | (is_out & (round_ < _FULL_ROUNDS))
        step = moves * np.where(jumps, 1.0, 2 / (3 + max(round_ - _FULL_ROUNDS, 0)))
        bids = BidMultipliers(
            bids.keep * (1 - step), bids.share + step * (LEVELS[level] - bids.share)
        )

    path += path[-1:] * (ROUNDS + 1 - len(path))
    return Settlement(bids, np.array(path), curves.profit * credit, regret * credit)


@kernel
def _best_responses(value: Floats, cost: Floats) -> tuple[Floats, Ints]:
    """Each ad's highest profit, and the middle one of the levels that earn it."""
    ads, levels = value.shape
    best, choice = np.zeros(ads), np.full(ads, levels - 1)
    as_good = np.empty(levels, np.int64)
    for ad in range(ads):
        highest, noise = 0.0, _NOISE * value[ad, -1]
        for level in range(levels):
            highest = max(highest, value[ad, level] - cost[ad, level])
        if highest > noise:
            count = 0
            for level in range(levels):
                as_good[count] = level
                count += value[ad, level] - cost[ad, level] >= highest - noise
            best[ad], choice[ad] = highest, as_good[(count - 1) // 2]
    return best, choice
