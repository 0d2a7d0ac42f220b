"""Compile this package's kernels before they are needed, by running them on a simulated market.

`python -m replay.warm JOB...` does so at a low priority. A job is `usual`, `unusual`, or the slots
of the fast kernels with any of `+extras` and `+budgets`, as in `4+budgets`.
"""

import os
import sys
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.stats import uniform

from replay import Auctions, Policy, Users, compiler, replay, virtual_value
from replay.bidding.budgets import Ledger, Timeline, replay_within_budgets
from replay.bidding.dynamics import Segment, SharedBudgets, settle
from replay.engine import WORTH_COMPILING, BidMultipliers, OwnBids, replay_groups
from replay.kernels import policy_batch
from replay.kernels.padding import SLOT_STEP, padded_length
from replay.ranking import LONG_PAGE

USUAL, UNUSUAL = "usual", "unusual"


def grid_job(slots: int, *, extras: bool, budgets: bool) -> str:
    """The job for grids of policies. `extras` are bonuses, bid units or conversions."""
    slots = min(padded_length(slots), policy_batch.MOST_SLOTS)
    return f"{slots}{'+extras' * extras}{'+budgets' * budgets}"


def all_jobs(most_slots: int) -> list[str]:
    lengths = range(1, min(most_slots, policy_batch.MOST_SLOTS) + 1, SLOT_STEP)
    kinds = product(lengths, (False, True))
    return [USUAL, UNUSUAL, *(grid_job(n, extras=extras, budgets=True) for n, extras in kinds)]


def run(job: str) -> None:
    slots, *traits = job.split("+")
    if job == USUAL:
        _usual()
    elif job == UNUSUAL:
        _unusual()
    else:
        _grids(int(slots), has_extras="extras" in traits, has_budgets="budgets" in traits)


def _market(count: int, size: int) -> tuple[Auctions, Users]:
    bid, ctr = np.random.default_rng(0).uniform(0.1, 0.5, (2, count * size))
    advertiser = np.arange(len(bid)) % size
    auctions = Auctions.of(bid, ctr, sizes=[size] * count, value=2 * bid, advertiser=advertiser)
    return auctions, Users.cascade(ctr, 0.8 - ctr)


def _settle(auctions: Auctions, users: Users, policy: Policy) -> None:
    """Of the three bidders, the first has two ads in each auction of four."""
    bidder = np.arange(len(auctions.bid)) % 4 % 3
    budgets = [SharedBudgets(np.arange(3), np.full(3, 0.01))]
    settle([Segment(auctions, users, policy, bidder)], np.ones(3, np.bool_), budgets=budgets)


def _usual() -> None:
    """What most studies need."""
    auctions, users = _market(4, 4)
    markov = Policy(slots=2, ranker="markov", pricing="vcg")
    by_value = Policy(slots=2, ranker=virtual_value(uniform()))
    replay(auctions, users, [Policy(slots=2, exponent=0.5), by_value, markov])
    _settle(auctions, users, Policy(slots=2))


def _unusual() -> None:
    """What only long pages, tiny markets and some policies need."""
    auctions, users = _market(2, 100)
    long = [Policy(slots=slots, pricing="vcg") for slots in (LONG_PAGE, LONG_PAGE + 1)]
    markov = Policy(slots=2, ranker="markov", pricing="vcg")
    replay(auctions, users, [*long, markov, Policy(slots=2, ranker="equalizing")])
    _settle(*_market(1, 4), Policy(slots=2))
    for ranker, is_exclusive in product(("score", virtual_value(uniform())), (False, True)):
        _settle(*_market(4, 4), Policy(slots=2, ranker=ranker, one_per_advertiser=is_exclusive))


def _grids(slots: int, *, has_extras: bool, has_budgets: bool) -> None:
    """The fast kernels, in the order in which a study comes to them."""
    auctions, users = _market(WORTH_COMPILING // policy_batch.LANES // 4 + 1, 4)
    if has_extras:
        auctions = replace(auctions, conversions=auctions.quality)
    together, bidder = np.zeros(len(auctions), np.int64), np.zeros(len(auctions.bid), np.int64)
    grids = [
        [
            Policy(slots=slots, pricing=pricing, reserve_price=step / 100)
            for step in range(policy_batch.LANES)
        ]
        for pricing in ("gsp", "vcg")
    ]
    for grid in grids:
        if has_budgets:
            timeline = Timeline([(auctions, users)], together, bidder[:, None])
            for rules in ([[policy] for policy in grid], [grid[:1]]):
                ledger = Ledger.unspent(np.ones(1), len(rules))
                replay_within_budgets(timeline, rules, "fixed", ledger, together, 1)
        replay(auctions, users, grid)
        replay(auctions, users, grid[:4])
    for grid in grids:
        bids = OwnBids.of(bidder, [BidMultipliers(np.ones(1), np.zeros(1))] * len(grid))
        replay_groups(auctions, users, grid, together, 1, bids=bids)


if __name__ == "__main__":
    if sys.platform != "win32":
        os.nice(10)
    compiler.compile_for_toys()
    for name in sys.argv[1:]:
        run(name)
