"""Standing bids, moved by damped best responses until they settle.

Each round every ad finds the share of its value that would have earned it most over its auctions,
and moves part of the way there. Where a range of bids is equally good, an ad that is in the range
stays, and any other aims at its middle. An ad that can gain nothing bids its value.
"""

from dataclasses import dataclass

import numpy as np

from replay.arrays import Bools, Floats, Ints
from replay.auctions import Auctions
from replay.policy import Policy
from replay.response import StandingBids, curves
from replay.users import Users

ROUNDS = 24
LEVELS = np.arange(1, 101) / 100
"""The shares of its value that an ad may aim at."""

_INDIFFERENT = 1e-4  # A gain of less than this share of its profit does not move an ad.
_FULL_ROUNDS = 8  # After these the steps shrink, which averages out any cycle.


@dataclass(frozen=True)
class Settlement:
    bids: StandingBids
    path: Floats
    """Revenue, clicks and welfare in each round, from the day of launch to the end."""
    profit: Floats
    regret: Floats
    """What each ad could still gain by changing its bid alone."""
    turns: Ints
    """How often each ad reversed its direction in the later rounds."""


def settle(
    auctions: Auctions, users: Users, policy: Policy, ad: Ints, reacts: Bools, rounds: int = ROUNDS
) -> Settlement:
    """Start from the auctions' bids.

    Ads are numbered from 0, and only those that `reacts` marks move.
    """
    ads, scoring = len(reacts), policy.scoring(auctions, users)
    terms, count = policy.terms(auctions, at_values=True), auctions.spread(auctions.weight)
    most, bids = terms.bid, StandingBids(np.ones(ads), np.zeros(ads))
    at_value, logged = (np.bincount(ad, count * amount, ads) for amount in (most, auctions.bid))
    logged_share = logged / np.maximum(at_value, 1e-300)
    credit = np.ones(ads)
    credit[ad] = terms.credit
    turns, heading, path = np.zeros(ads, np.int64), np.zeros(ads), []

    for round_ in range(rounds + 1):
        placed = bids.placed(auctions, policy, ad)
        found = curves(placed, users, policy, ad, most, LEVELS, ads=ads, scoring=scoring)
        path.append(found.totals)
        profits = found.worth - found.cost
        best = np.maximum(profits.max(1), 0)
        regret = np.maximum(best - found.profit, 0) * reacts
        as_good = profits >= best[:, None] * (1 - 1e-9)
        first, last = as_good.argmax(1), len(LEVELS) - 1 - as_good[:, ::-1].argmax(1)
        middle = (first + last) // 2
        gains = best > 1e-9 * found.worth[:, -1]
        goal = np.where(
            gains, LEVELS[np.where(as_good[np.arange(ads), middle], middle, first)], 1.0
        )

        way = goal - (bids.share + bids.keep * logged_share)
        moves = (
            reacts
            & (at_value > 0)
            & np.where(gains, regret > _INDIFFERENT * best, np.abs(way) > 1e-9)
        )
        if round_ == rounds or not moves.any():
            break
        # Half a step may leave an ad just short of a reserve for ever, so those that are out jump.
        jumps = (np.abs(way) < 0.02) | ((found.profit <= 0) & (round_ < _FULL_ROUNDS))
        step = moves * np.where(jumps, 1.0, 1 / max(2, (round_ - _FULL_ROUNDS) / 2 + 2))
        bids = StandingBids(bids.keep * (1 - step), bids.share + step * (goal - bids.share))
        if round_ >= rounds // 2:
            swings = moves & (np.abs(way) > 0.1)
            turns += swings & (way * heading < 0)
            heading = np.where(swings, way, heading)
    path += path[-1:] * (rounds + 1 - len(path))
    return Settlement(bids, np.array(path), found.profit * credit, regret * credit, turns)
