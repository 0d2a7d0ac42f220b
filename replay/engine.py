"""Run auctions under policies. Code outside `replay` reaches the kernels through this module."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.kernels.dispatch import plan
from replay.kernels.general import Bidders, charge_for, run
from replay.kernels.landscape import BID_METRICS, BidLandscape, BidMultipliers, BidTotals
from replay.outcomes import METRICS, Allocation, Totals, by_metric
from replay.policy import FITTED, Policy
from replay.ranking import rank
from replay.users import Users

__all__ = [
    "BID_METRICS",
    "BidLandscape",
    "BidMultipliers",
    "BidTotals",
    "Bidders",
    "allocate",
    "rank",
    "replay",
    "replay_groups",
]

_BATCH_ROWS = 32_768

# Having freed one large block, glibc keeps smaller ones for reuse. Otherwise it returns each
# temporary array to the system, and faulting the next one in costs more than the kernels do.
np.empty(31 << 20, np.uint8)


def allocate(
    auctions: Auctions, policy: Policy, users: Users | None = None, *, bidders: Bidders = "fixed"
) -> Allocation:
    """Rank and price every auction under one policy.

    `users` are needed unless bids are fixed, and neither ranking nor prices depend on clicks.
    """
    if users is None:
        plain = policy.rule.plain and policy.quality != FITTED
        if not plain or charge_for(policy, bidders) == "vcg":
            raise ValueError("this policy depends on how users click: give users")
        users = Users(auctions.quality, np.ones(len(auctions.bid)), None)
    users.check(len(auctions.bid))
    return run(auctions, users, policy, bidders, charge_for(policy, bidders))


def replay(
    auctions: Auctions,
    users: Users,
    policies: Sequence[Policy],
    *,
    bidders: Bidders = "fixed",
    threads: int | None = None,
) -> Totals:
    """Expected revenue, clicks, impressions and welfare of each policy.

    With `bidders="equilibrium"`, each auction is in its lowest SNE at the auctions' values. The
    result does not depend on `threads`.
    """
    together = np.zeros(len(auctions), np.int64)
    sums = replay_groups(auctions, users, policies, together, 1, bidders, threads)
    return Totals(**by_metric(sums[:, 0]))


def replay_groups(
    auctions: Auctions,
    users: Users,
    policies: Sequence[Policy],
    group: Ints,
    groups: int,
    bidders: Bidders = "fixed",
    threads: int | None = None,
) -> Floats:
    """Totals as (metric × group × policy), where auction `a` counts towards `group[a]`."""
    users.check(len(auctions.bid))
    if len(group) != len(auctions) or not ((group >= 0) & (group < groups)).all():
        raise ValueError("every auction needs a group")
    blocks = plan(policies, bidders)

    def replay_part(cut: tuple[int, int]) -> Floats:
        rows, part = auctions.part(*cut)
        sums = np.empty((len(METRICS), groups, len(policies)))
        for block in blocks:
            sums[..., block.indices] = block.total(part, users[rows], group[slice(*cut)], groups)
        return sums

    cuts, nothing = auctions.cuts(_BATCH_ROWS), np.zeros((len(METRICS), groups, len(policies)))
    if threads == 1:
        return sum(map(replay_part, cuts), nothing)
    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        return sum(pool.map(replay_part, cuts), nothing)
