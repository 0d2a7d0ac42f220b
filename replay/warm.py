"""Compile this package's kernels before they are needed, by running them on a simulated market.

`python -m replay.warm JOB...` runs some jobs. Each is `usual`, `unusual`, or the slots of the
fast kernels and any traits of the market, as in `4+budgets`.
"""

import sys
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np

from replay import Auctions, Policy, Users, compiler, replay, virtual_value
from replay.bidding.budgets import Ledger, Timeline, replay_within_budgets
from replay.bidding.dynamics import SharedBudgets, Submarket, settle
from replay.engine import BidMultipliers, OwnBids, replay_groups
from replay.formula import Formula, Product
from replay.kernel_cache import unsaved
from replay.kernels import policy_batch
from replay.kernels.padding import SLOT_STEP, padded_length
from replay.ranking import LONG_PAGE

USUAL, UNUSUAL = "usual", "unusual"
_TRAITS = ("budgets", "cascade", "extras", "formula", "rounding", "vcg")
"""Market traits that need their own kernel variants. `extras`: bonuses, units or conversions."""
_BY_VALUE = virtual_value(SimpleNamespace(ppf=np.asarray))  # Values are uniform from 0 to 1.


def grid_job(slots: int, **traits: bool) -> str:
    """The job for grids of policies, with any of the `_TRAITS`."""
    slots = min(padded_length(slots), policy_batch.MOST_SLOTS)
    return "+".join([str(slots), *(trait for trait in _TRAITS if traits.get(trait))])


def all_jobs(most_slots: int) -> list[str]:
    lengths = range(1, min(most_slots, policy_batch.MOST_SLOTS) + 1, SLOT_STEP)
    either = False, True
    grids = (
        grid_job(slots, budgets=True, vcg=True, cascade=cascade, rounding=rounding, extras=extras)
        for slots, cascade, rounding, extras in product(lengths, either, either, either)
    )
    return [USUAL, UNUSUAL, *grids]


def run(job: str) -> None:
    if job == USUAL:
        _usual()
    elif job == UNUSUAL:
        _unusual()
    else:
        slots, *traits = job.split("+")
        _grids(int(slots), traits)


def _market(count: int, size: int) -> tuple[Auctions, Users]:
    bid, ctr = np.random.default_rng(0).uniform(0.1, 0.5, (2, count * size))
    advertiser = np.arange(len(bid)) % size
    auctions = Auctions.of(bid, ctr, sizes=[size] * count, value=2 * bid, advertiser=advertiser)
    return auctions, Users.cascade(ctr, 0.8 - ctr)


def _settle(auctions: Auctions, users: Users, policy: Policy) -> None:
    """Settle a toy market of three bidders, the first with two of every four ads."""
    bidder = np.arange(len(auctions.bid)) % 4 % 3
    budgets = [SharedBudgets(np.arange(3), np.full(3, 0.01))]
    settle([Submarket(auctions, users, policy, bidder)], np.ones(3, np.bool_), budgets=budgets)


def _usual() -> None:
    """Compile the kernels that most studies need."""
    auctions, users = _market(4, 4)
    markov = Policy(slots=2, ranker="markov", pricing="vcg")
    by_value = Policy(slots=2, ranker=_BY_VALUE)
    replay(auctions, users, [Policy(slots=2, exponent=0.5), by_value, markov])
    replay(auctions, Users.position(users.ctr, [1, 0.5]), [Policy(slots=2, ranker="equalizing")])
    _settle(auctions, users, Policy(slots=2))


def _unusual() -> None:
    """Compile the kernels that only long pages and some policies need."""
    auctions, users = _market(2, 100)
    long = [Policy(slots=slots, pricing="vcg") for slots in (LONG_PAGE, LONG_PAGE + 1)]
    markov = Policy(slots=2, ranker="markov", pricing="vcg")
    replay(auctions, users, [*long, markov])
    for rule in (Policy(slots=2), Policy(slots=2, ranker=_BY_VALUE)):
        _settle(*_market(4, 4), rule)
        _settle(*_market(4, 4), replace(rule, one_per_advertiser=True))


def _grids(slots: int, traits: list[str]) -> None:
    """Compile the fast kernels, in the order in which a study first calls them."""
    auctions, users = _market(64, 4)
    if "cascade" not in traits:
        users = Users.position(users.ctr, np.ones(slots))
    if "extras" in traits:
        auctions = replace(auctions, conversions=auctions.quality)
    together, bidder = np.zeros(len(auctions), np.int64), np.zeros(len(auctions.bid), np.int64)
    rule = Policy(slots=slots, rounding="up") if "rounding" in traits else Policy(slots=slots)
    if "formula" in traits:
        auctions = replace(auctions, columns={"signal": auctions.quality})
        rule = replace(rule, formula=Formula((Product(1.0, "signal"),)))
    reserves = np.linspace(0, 1, policy_batch.LANES).tolist()
    grids = [
        [replace(rule, pricing=pricing, reserve_price=reserve) for reserve in reserves]
        for pricing in ("gsp", "vcg")
    ]
    for grid in grids:
        if "budgets" in traits:
            timeline = Timeline([(auctions, users)], together, bidder[:, None])
            for rules in ([[policy] for policy in grid], [grid[:1]]):
                ledger = Ledger.unspent(np.ones(1), len(rules))
                replay_within_budgets(timeline, rules, "fixed", ledger, together, 1)
        replay(auctions, users, grid)
        replay(auctions, users, grid[:4])
    # The Monte Carlo's markets have no extras and no formula. Bids settle under the logged pricing.
    plain = [replace(policy, formula=None) for policy in grids[1][:4]]
    replay(replace(auctions, conversions=None), users, plain)
    for grid in grids if "vcg" in traits else grids[:1]:
        bids = OwnBids.of(bidder, [BidMultipliers(np.ones(1), np.zeros(1))] * len(grid))
        replay_groups(auctions, users, grid, together, 1, bids=bids)


if __name__ == "__main__":
    compiler.compile_for_toys()
    for name in sys.argv[1:]:
        run(name)
    sys.exit(bool(unsaved))
