"""Run auctions under policies. Code outside `replay` reaches the kernels through this module."""

from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from replay.arrays import Floats, Ints
from replay.auctions import Auctions, with_forecast
from replay.cores import cores
from replay.kernels.bid_rows import BID_METRICS
from replay.kernels.dispatch import Block
from replay.kernels.general import Bidders, charge_for, run
from replay.kernels.landscape import BidLandscape, BidTotals
from replay.kernels.planning import plan
from replay.multipliers import BidMultipliers, OwnBids
from replay.outcomes import METRICS, Allocation, Totals, by_metric, known_metrics
from replay.policy import FITTED, Policy
from replay.ranking import rank
from replay.users import Users

__all__ = [
    "BID_METRICS",
    "BidLandscape",
    "BidMultipliers",
    "BidTotals",
    "Bidders",
    "OwnBids",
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

    Args:
        auctions: The candidates.
        policy: The rule.
        users: How users click. They may be left out under "score" or "anchored" with fixed bids,
            unless prices are VCG or quality is "fitted".
        bidders: "fixed" keeps the bids. "equilibrium" puts each auction in its lowest symmetric
            Nash equilibrium at the auctions' values.

    Returns:
        Each candidate's position, and its price in the unit of its bid.

    >>> page = allocate(Auctions.of([10, 2.4, 1.3], [0.1, 0.2, 0.3]), Policy(slots=2))
    >>> page.position.tolist(), page.price.round(2).tolist()
    ([1, 2, 0], [4.8, 1.95, 0.0])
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
    """Total each policy's expected revenue, clicks, impressions, welfare and any conversions.

    Args:
        auctions: The candidates.
        users: How users click on them.
        policies: The rules. Many in one call are far quicker than a call for each.
        bidders: "fixed" keeps the bids. "equilibrium" puts each auction in its lowest symmetric
            Nash equilibrium at the auctions' values.
        threads: By default one for each usable core. The result does not depend on it.

    Returns:
        The totals, each with the shape (policy).

    >>> auctions, users = Auctions.of([3, 1]), Users.position([0.5, 0.5], [1])
    >>> policies = [Policy(slots=1, reserve_price=price) for price in (0, 2, 4)]
    >>> replay(auctions, users, policies).revenue.tolist()
    [0.5, 1.0, 0.0]
    """
    together = np.zeros(len(auctions), np.int64)
    sums = replay_groups(auctions, users, policies, together, 1, bidders, threads)
    totals = by_metric(sums[:, 0])
    return Totals(**{name: totals[name] for name in known_metrics(auctions)})


def replay_groups(
    auctions: Auctions,
    users: Users,
    policies: Sequence[Policy],
    group: Ints,
    groups: int,
    bidders: Bidders = "fixed",
    threads: int | None = None,
    bids: OwnBids | None = None,
) -> Floats:
    """Replay the policies into totals as (metric × group × policy).

    Auction `a` counts towards `group[a]`. With `bids`, each policy has its own, which are then
    fixed. The other parameters are those of `replay`.
    """
    users.check(len(auctions.bid))
    if len(group) != len(auctions) or not ((group >= 0) & (group < groups)).all():
        raise ValueError("every auction needs a group")
    auctions = with_forecast(auctions, users)
    blocks = plan(policies, bidders, has_units=auctions.has_units, same_bids=bids is None)

    def total(block: Block, rows: slice, part: Auctions, own: Ints, count: int) -> Floats:
        if bids is None:
            return block.total(part, users[rows], own, count)
        own_bids = bids._replace(bidder=bids.bidder[rows])
        if (sums := block.total_at(own_bids, part, users[rows], own, count)) is not None:
            return sums
        alone = (
            plan([policy], bidders)[0].total(
                own_bids.placed(part, policy, n), users[rows], own, count
            )
            for n, policy in zip(block.indices, block.policies, strict=True)
        )
        return np.concatenate(list(alone), axis=2)

    def replay_part(cut: tuple[int, int]) -> tuple[Ints, Floats]:
        rows, part = auctions.part(*cut)
        # A part is in few of the groups, and totals for all would cost more than its replay.
        present, own = np.unique(group[slice(*cut)], return_inverse=True)
        sums = np.empty((len(METRICS), len(present), len(policies)))
        for block in blocks:
            sums[..., block.indices] = total(block, rows, part, own, len(present))
        return present, sums

    def added(parts: Iterable[tuple[Ints, Floats]]) -> Floats:
        totals = np.zeros((len(METRICS), groups, len(policies)))
        for present, sums in parts:
            totals[:, present] += sums
        return totals

    cuts = auctions.cuts(_BATCH_ROWS)
    if threads == 1:
        return added(map(replay_part, cuts))
    with ThreadPoolExecutor(threads or cores()) as pool:
        return added(pool.map(replay_part, cuts))
