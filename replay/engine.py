"""Run auctions under policies."""

import os
from collections import defaultdict
from collections.abc import Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Literal, get_args

import numpy as np

from replay import lanes
from replay.allocation import METRICS, Allocation, Totals, tally
from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.ladder import Charge, climb
from replay.policy import Policy
from replay.rankers.base import Assigner, Ranker, Scoring
from replay.users import Users

Bidders = Literal["fixed", "equilibrium"]

_BATCH_ROWS = 65_536
_FEWEST_LANES = 4  # With fewer policies, the lanes are not worth compiling.


def allocate(
    auctions: Auctions, policy: Policy, users: Users | None = None, *, bidders: Bidders = "fixed"
) -> Allocation:
    """Rank and price every auction under one policy.

    `users` are needed unless bids are fixed, and neither ranking nor prices depend on clicks.
    """
    if users is None:
        plain = policy.ranker in ("score", "anchored") and policy.quality != "fitted"
        if not plain or _charge(policy, bidders) == "vcg":
            raise ValueError("this policy depends on how users click: give users")
        users = Users(auctions.quality, np.ones(len(auctions.bid)), None)
    users.check(len(auctions.bid))
    return _allocate(auctions, users, policy, bidders, _charge(policy, bidders))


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
    return Totals(*replay_groups(auctions, users, policies, together, 1, bidders, threads)[:, 0])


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
    blocks = _blocks(policies, bidders)

    def replay_part(cut: tuple[int, int]) -> Floats:
        rows, part = auctions.part(*cut)
        sums = np.empty((len(METRICS), groups, len(policies)))
        for block in blocks:
            sums[..., block.indices] = block.total(part, users[rows], group[slice(*cut)], groups)
        return sums

    with ThreadPoolExecutor(threads or os.cpu_count()) as pool:
        parts = pool.map(replay_part, auctions.cuts(_BATCH_ROWS))
        return sum(parts, np.zeros((len(METRICS), groups, len(policies))))


def _charge(policy: Policy, bidders: Bidders) -> Charge:
    if bidders not in get_args(Bidders):
        raise ValueError(f"unknown bidders {bidders!r}; choose from {', '.join(get_args(Bidders))}")
    return "vcg" if bidders == "equilibrium" else policy.pricing


def _has_highest_sne(policy: Policy, bidders: Bidders) -> bool:
    return bidders == "equilibrium" and policy.pricing == "gsp" and isinstance(policy.rule, Ranker)


def _allocate(
    auctions: Auctions,
    users: Users,
    policy: Policy,
    bidders: Bidders,
    charge: Charge,
    scoring: Scoring | None = None,
) -> Allocation:
    terms = policy.terms(auctions, at_values=bidders == "equilibrium")
    if isinstance(policy.rule, Assigner):
        page = policy.rule.assign(terms, auctions.forecast or users)
    else:
        page = climb(terms, scoring or policy.scoring(auctions, users), users, charge)
    price = page.price if charge == "first_price" else terms.billing.rounded(page.price)
    # Adding 0 turns the −0 of rounding up into 0.
    return replace(page, price=np.minimum(price, terms.bid) * terms.credit + 0.0)


def _weighing(policy: Policy) -> Hashable:
    """Equal for policies that give every candidate the same weight."""
    rule = policy.rule
    scoring = rule.scoring if isinstance(rule, Ranker) else rule
    return scoring, policy.exponent, policy.exponents, policy.quality


@dataclass(frozen=True)
class _Block:
    """Policies that differ only in weights and reserves, with equal weights side by side."""

    indices: list[int]
    policies: list[Policy]
    weighings: list[int]
    bidders: Bidders

    def total(self, auctions: Auctions, users: Users, group: Ints, groups: int) -> Floats:
        """(metric × group × policy)."""
        first = self.policies[0]
        if isinstance(first.rule, Assigner):
            scorings: list[Scoring] = []
        else:
            examples = dict(zip(self.weighings, self.policies, strict=True)).values()
            scorings = [policy.scoring(auctions, users) for policy in examples]
        if (
            len(self.policies) >= _FEWEST_LANES
            and first.slots <= lanes.MOST_SLOTS
            and not first.one_per_advertiser
            and scorings
            and all(scoring.proportional for scoring in scorings)
        ):
            return self._in_lanes(auctions, users, scorings, group, groups)

        sums = np.empty((len(METRICS), groups, len(self.policies)))
        for index, policy in enumerate(self.policies):
            scoring = scorings[self.weighings[index]] if scorings else None
            page = _allocate(
                auctions, users, policy, self.bidders, _charge(policy, self.bidders), scoring
            )
            sums[..., index] = tally(auctions, users, page, group, groups)
            if _has_highest_sne(policy, self.bidders):
                page = _allocate(auctions, users, policy, self.bidders, "highest_sne", scoring)
                sums[-1, :, index] = tally(auctions, users, page, group, groups)[0]
        return sums

    def _in_lanes(
        self, auctions: Auctions, users: Users, scorings: list[Scoring], group: Ints, groups: int
    ) -> Floats:
        first = self.policies[0]
        terms = first.terms(auctions, at_values=self.bidders == "equilibrium")
        # Reserves from a column are the same throughout the block, and take the floors' place.
        by_row = first.reserve_prices is not None
        settings = [
            lanes.Lane(
                0.0 if by_row else policy.reserve_price or 0.0,
                by_row or policy.keep_floors or policy.reserve_price is None,
                policy.reserve_score,
                policy.anchored,
                weighing,
            )
            for policy, weighing in zip(self.policies, self.weighings, strict=True)
        ]
        sums = np.zeros((groups, len(METRICS), len(settings)))
        lanes.total(
            terms if by_row else replace(terms, reserve=auctions.floor),
            users,
            np.array([scoring.weight for scoring in scorings]),
            settings,
            _charge(first, self.bidders),
            group,
            sums,
        )
        if not _has_highest_sne(first, self.bidders):
            sums[:, -1] = sums[:, 0]
        return sums.swapaxes(0, 1)


def _blocks(policies: Sequence[Policy], bidders: Bidders) -> list[_Block]:
    families: dict[Hashable, dict[Hashable, list[int]]] = defaultdict(lambda: defaultdict(list))
    for index, p in enumerate(policies):
        column = p.reserve_prices and (p.reserve_prices, p.reserve_price, p.keep_floors)
        kind = p.rule.scoring if isinstance(p.rule, Ranker) else p.rule
        family = (kind, p.slots, p.pricing, p.billing, p.credits, p.one_per_advertiser, column)
        families[family][_weighing(p)].append(index)

    blocks = []
    for runs in families.values():
        members = [(index, run) for run, alike in enumerate(runs.values()) for index in alike]
        for start in range(0, len(members), lanes.LANES):
            indices, numbers = zip(*members[start : start + lanes.LANES], strict=True)
            weighings = [number - numbers[0] for number in numbers]
            blocks.append(_Block(list(indices), [policies[i] for i in indices], weighings, bidders))
    return blocks
