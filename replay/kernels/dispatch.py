"""Sort policies into blocks that share work, and give each block to the quickest kernel for it."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby
from operator import itemgetter

import numpy as np

from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.kernels import policy_batch, reserve_grid
from replay.kernels.general import Bidders, charge_for, has_highest_sne, run
from replay.outcomes import METRICS, by_metric, tally
from replay.policy import Policy
from replay.rankers.base import Ranker
from replay.scoring import Scoring
from replay.users import Users

_FEWEST_LANES = 4  # With fewer policies, the lanes are not worth compiling.
_FEWEST_RESERVES = 4
_FEWEST_SWEPT = 24
_MOST_RESERVES = 48

Numbered = list[tuple[int, Policy]]


@dataclass(frozen=True)
class Block:
    """Policies that differ only in weights and reserves, with equal weights side by side."""

    indices: list[int]
    policies: list[Policy]
    weighings: list[int]
    examples: list[Policy]
    """A policy for each weighing."""
    bidders: Bidders

    def total(self, auctions: Auctions, users: Users, group: Ints, groups: int) -> Floats:
        """(metric × group × policy)."""
        scored = isinstance(self.policies[0].rule, Ranker)
        scorings = [policy.scoring(auctions, users) for policy in self.examples if scored]
        first = self.policies[0]
        fits_lanes = (
            len(self.policies) >= _FEWEST_LANES
            and first.slots <= policy_batch.MOST_SLOTS
            and not first.one_per_advertiser
        )
        if not (scored and fits_lanes and all(scoring.proportional for scoring in scorings)):
            return self._one_by_one(auctions, users, scorings, group, groups)
        sums = self._together(
            auctions, users, [scoring.weight for scoring in scorings], group, groups
        )
        if not has_highest_sne(first, self.bidders):
            metrics = by_metric(sums)
            metrics["highest_revenue"][:] = metrics["revenue"]
        return sums

    def _one_by_one(
        self, auctions: Auctions, users: Users, scorings: list[Scoring], group: Ints, groups: int
    ) -> Floats:
        sums = np.empty((len(METRICS), groups, len(self.policies)))
        for index, policy in enumerate(self.policies):
            scoring = scorings[self.weighings[index]] if scorings else None
            page = run(
                auctions, users, policy, self.bidders, charge_for(policy, self.bidders), scoring
            )
            sums[..., index] = tally(auctions, users, page, group, groups)
            if has_highest_sne(policy, self.bidders):
                page = run(auctions, users, policy, self.bidders, "highest_sne", scoring)
                highest = by_metric(tally(auctions, users, page, group, groups))["revenue"]
                by_metric(sums)["highest_revenue"][:, index] = highest
        return sums

    def _together(
        self, auctions: Auctions, users: Users, weights: list[Floats], group: Ints, groups: int
    ) -> Floats:
        first = self.policies[0]
        terms = first.terms(auctions, at_values=self.bidders == "equilibrium")
        # Reserves from a column are the same throughout the block, and take the floors' place.
        by_row = first.reserve_prices is not None
        settings = [
            policy_batch.Lane(
                0.0 if by_row else policy.reserve_price or 0.0,
                by_row or policy.keep_floors or policy.reserve_price is None,
                policy.reserve_score,
                policy.anchored,
                weight_set,
            )
            for policy, weight_set in zip(self.policies, self.weighings, strict=True)
        ]
        terms, parts = terms if by_row else replace(terms, reserve=auctions.floor), []
        stacked = np.array(weights)
        for start in range(0, len(settings), policy_batch.LANES):
            some = settings[start : start + policy_batch.LANES]
            parts.append(np.zeros((groups, len(METRICS), len(some))))
            policy_batch.total(
                terms, users, stacked, some, charge_for(first, self.bidders), group, parts[-1]
            )
        return np.concatenate(parts, axis=2).swapaxes(0, 1)


@dataclass(frozen=True)
class Sweep(Block):
    """A block in which each weighing has one reserve score and many per-click reserves."""

    def _together(
        self, auctions: Auctions, users: Users, weights: list[Floats], group: Ints, groups: int
    ) -> Floats:
        if auctions.sizes.max(initial=0) > reserve_grid.MOST_CANDIDATES:
            return super()._together(auctions, users, weights, group, groups)
        first = self.policies[0]
        reserves, place = np.unique(
            [-(policy.reserve_price or 0.0) for policy in self.policies], return_inverse=True
        )
        sums = reserve_grid.total(
            first.terms(auctions, at_values=self.bidders == "equilibrium"),
            users,
            weights,
            np.array([policy.reserve_score for policy in self.examples], np.float64),
            -reserves,
            charge_for(first, self.bidders) == "vcg",
            group,
            groups,
        )
        return sums[..., place, self.weighings]


def plan(policies: Sequence[Policy], bidders: Bidders) -> list[Block]:
    families: dict[Hashable, Numbered] = defaultdict(list)
    for index, p in enumerate(policies):
        column = p.reserve_prices and (p.reserve_prices, p.reserve_price, p.keep_floors)
        kind = p.rule.scoring if isinstance(p.rule, Ranker) else p.rule
        families[
            kind,
            p.slots,
            p.pricing,
            p.increment,
            p.rounding,
            p.tick,
            p.credits,
            p.one_per_advertiser,
            column,
        ].append((index, p))

    blocks: list[Block] = []
    for family in families.values():
        sweeps = list(_sweeps(family, bidders))
        swept = {index for block in sweeps for index in block.indices}
        runs = _runs([member for member in family if member[0] not in swept], for_sweep=False)
        rest = [(number, member) for number, run in enumerate(runs) for member in run]
        blocks += sweeps
        for start in range(0, len(rest), policy_batch.LANES):
            some = groupby(rest[start : start + policy_batch.LANES], itemgetter(0))
            blocks.append(
                _block(Block, [[member for _, member in run] for _, run in some], bidders)
            )
    return blocks


def _sweeps(family: Numbered, bidders: Bidders) -> Iterator[Block]:
    """A run joins the sweep of a longer one that has all its reserves, if it uses most of them."""
    runs = []
    for whole in _runs(
        [member for member in family if _can_sweep(member[1], bidders)], for_sweep=True
    ):
        whole.sort(key=lambda member: member[1].reserve_price or 0.0)
        runs += [whole[at : at + _MOST_RESERVES] for at in range(0, len(whole), _MOST_RESERVES)]
    alike: dict[frozenset[Hashable], list[Numbered]] = defaultdict(list)
    for members in sorted(runs, key=len, reverse=True):
        own: frozenset[Hashable] = frozenset((p.anchored, p.reserve_price) for _, p in members)
        if len(own) >= _FEWEST_RESERVES:
            wider = (other for other in alike if own <= other and 2 * len(own) > len(other))
            alike[next(wider, own)].append(members)
    for runs in alike.values():
        for start in range(0, len(runs), reserve_grid.LANES):
            if sum(map(len, some := runs[start : start + reserve_grid.LANES])) >= _FEWEST_SWEPT:
                yield _block(Sweep, some, bidders)


def _can_sweep(policy: Policy, bidders: Bidders) -> bool:
    by_row = (
        policy.reserve_price is None
        or policy.keep_floors
        or policy.reserve_prices
        or policy.credits
    )
    return not (
        by_row
        or charge_for(policy, bidders) == "first_price"
        or policy.slots > reserve_grid.MOST_SLOTS
    )


def _runs(members: Numbered, *, for_sweep: bool) -> list[Numbered]:
    """The members of a family that give every candidate the same weight."""
    runs: dict[Hashable, Numbered] = defaultdict(list)
    for index, p in members:
        runs[
            p.exponent, p.exponents, p.quality, for_sweep and (p.reserve_score, p.anchored)
        ].append((index, p))
    return list(runs.values())


def _block(kind: type[Block], runs: list[Numbered], bidders: Bidders) -> Block:
    indices, policies = zip(*(member for run in runs for member in run), strict=True)
    weighings = [number for number, run in enumerate(runs) for _ in run]
    return kind(list(indices), list(policies), weighings, [run[0][1] for run in runs], bidders)
