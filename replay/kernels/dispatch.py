"""Give a block of like policies to the quickest kernel for it.

A fast kernel lists the keys and terms that it supports. A block that uses anything else
goes to the general kernel, so a new key can be slow but is never ignored.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from types import ModuleType

import numpy as np

from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.kernels import policy_batch, reserve_grid
from replay.kernels.extras import Extras, extras_of
from replay.kernels.formula_lanes import FormulaLanes
from replay.kernels.general import Bidders, charge_for, has_highest_sne, run
from replay.keys import uses_only
from replay.multipliers import OwnBids
from replay.outcomes import METRICS, by_metric, tally, with_all_metrics
from replay.policy import Policy
from replay.scoring import Scoring, Terms
from replay.users import Users

_FEWEST_BATCHED = 4  # With fewer policies, compiling a fast kernel does not pay.

_PROPORTIONAL = frozenset({"weight"})  # The part of a `Scoring` that the fast kernels honour.


@dataclass(frozen=True)
class Block:
    """Policies that differ only in weights, bonus weight and reserves, and so can share a pass.

    Policies that give the candidates the same weights are next to each other, and form a weight
    set.
    """

    indices: list[int]
    policies: list[Policy]
    weight_sets: list[int]
    """For each policy, the index of its weight set."""
    examples: list[Policy]
    """A policy for each weight set, with no bonus weight."""
    bidders: Bidders

    def total(self, auctions: Auctions, users: Users, group: Ints, groups: int) -> Floats:
        """The totals as (metric × group × policy), from the quickest kernel that supports them."""
        if self.policies[0].formula:
            if inputs := self.in_lanes(auctions, users):
                return self._with_all_metrics(policy_batch.total(inputs, group, groups), auctions)
            return self._one_by_one(auctions, users, [], group, groups)
        scorings = self._scorings(auctions, users)
        if terms := self._shared_terms(auctions, scorings):
            weights = [scoring.weight for scoring in scorings]
            if (sums := self._together(terms, users, weights, group, groups)) is not None:
                return self._with_all_metrics(sums, auctions)
        return self._one_by_one(auctions, users, scorings, group, groups)

    def total_at(
        self, bids: OwnBids, auctions: Auctions, users: Users, group: Ints, groups: int
    ) -> Floats | None:
        """The totals where each policy has its own bids, or None if no fast kernel suits."""
        first = self.policies[0]
        # A ranker that is not plain may have weights that depend on the bids.
        if not first.rule.plain or (inputs := self.in_lanes(auctions, users)) is None:
            return None
        most = replace(first, formula=None).terms(auctions, at_values=True).bid
        ceiling = np.full(len(most), np.inf) if auctions.max_bid is None else auctions.max_bid
        own = bids.under(self.indices)
        lanes = policy_batch.LaneBids(own.bidder, most, inputs.terms.in_clicks(ceiling), *own[1:])
        return self._with_all_metrics(policy_batch.total(inputs, group, groups, lanes), auctions)

    def _with_all_metrics(self, sums: Floats, auctions: Auctions) -> Floats:
        sums = with_all_metrics(sums, auctions)
        if not has_highest_sne(self.policies[0], self.bidders):
            metrics = by_metric(sums)
            metrics["highest_revenue"][:] = metrics["revenue"]
        return sums

    def in_lanes(self, auctions: Auctions, users: Users) -> policy_batch.Inputs | None:
        """The block with a lane for each policy, or None if `policy_batch` cannot take it."""
        if self.policies[0].formula:
            return self._formulas_in_lanes(auctions, users)
        scorings = self._scorings(auctions, users)
        if (terms := self._shared_terms(auctions, scorings)) is None:
            return None
        return self._inputs(terms, users, [scoring.weight for scoring in scorings])

    def _formulas_in_lanes(self, auctions: Auctions, users: Users) -> policy_batch.Inputs | None:
        formulas = [policy.formula for policy in self.policies if policy.formula]
        if not self._is_large(auctions) or not (lanes := FormulaLanes.of(formulas, auctions)):
            return None
        # Each lane shuts out the candidates that have no score under its own formula.
        terms = self._terms(replace(self.policies[0], formula=None), auctions)
        inputs = self._inputs(terms, users, [auctions.quality])
        return inputs and inputs._replace(formulas=lanes)

    def _is_large(self, auctions: Auctions) -> bool:
        count = len(self.policies)
        return count >= _FEWEST_BATCHED and policy_batch.is_worth_it(len(auctions.bid) * count)

    def _terms(self, policy: Policy, auctions: Auctions) -> Terms:
        return policy.terms(auctions, at_values=self.bidders == "equilibrium")

    def _scorings(self, auctions: Auctions, users: Users) -> list[Scoring]:
        if self.policies[0].rule.whole_page:
            return []
        return [policy.scoring(auctions, users) for policy in self.examples]

    def _shared_terms(self, auctions: Auctions, scorings: list[Scoring]) -> Terms | None:
        """The terms for a fast kernel, or None if the block is too small or its scores unsuited."""
        if (
            self._is_large(auctions)
            and scorings
            and all(uses_only(scoring, _PROPORTIONAL) for scoring in scorings)
            and not (self._has_bonus and auctions.bonus is None)  # The general kernel refuses that.
        ):
            return self._terms(self.policies[0], auctions)
        return None

    @cached_property
    def _has_bonus(self) -> bool:
        return any(policy.has_bonus for policy in self.policies)

    def _extras(self, terms: Terms, users: Users) -> Extras | None:
        # Under a formula, the kernel puts each lane's whole bonus in place of its bonus weight.
        bonus = np.ones(len(terms.bid)) if self.policies[0].formula else terms.auctions.bonus
        at_values = self.bidders == "equilibrium"
        return extras_of(terms, users, bonus if self._has_bonus else None, at_values=at_values)

    def _suits(self, kernel: ModuleType, terms: Terms) -> bool:
        """Whether `kernel` supports the block's policy keys and terms.

        The first policy stands for all, as a block's policies differ only in supported keys.
        """
        return supports(kernel, self.policies[0]) and uses_only(terms, kernel.TERMS)

    def _one_by_one(
        self, auctions: Auctions, users: Users, scorings: list[Scoring], group: Ints, groups: int
    ) -> Floats:
        sums = np.empty((len(METRICS), groups, len(self.policies)))
        for index, policy in enumerate(self.policies):
            scoring = scorings[self.weight_sets[index]] if scorings else None
            if policy.bonus_weight:
                scoring = policy.scoring(auctions, users)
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
        self, terms: Terms, users: Users, weights: list[Floats], group: Ints, groups: int
    ) -> Floats | None:
        """The totals from a fast kernel, or None if none supports the block."""
        if (inputs := self._inputs(terms, users, weights)) is None:
            return None
        lanes, most = inputs.lanes, policy_batch.LANES
        parts = (inputs._replace(lanes=lanes[at : at + most]) for at in range(0, len(lanes), most))
        return np.concatenate([policy_batch.total(part, group, groups) for part in parts], axis=2)

    def _inputs(
        self, terms: Terms, users: Users, weights: list[Floats]
    ) -> policy_batch.Inputs | None:
        if not self._suits(policy_batch, terms):
            return None
        first = self.policies[0]
        by_row = first.reserve_prices is not None
        if not by_row:
            floor, rate = terms.auctions.floor, terms.reserve_per_click
            terms = replace(terms, reserve=floor if rate is None else floor * rate)
        extras, charge = self._extras(terms, users), charge_for(first, self.bidders)
        return policy_batch.Inputs(terms, users, extras, np.array(weights), self._lanes, charge)

    @cached_property
    def _lanes(self) -> list[policy_batch.Lane]:
        # Reserves from a column are the same throughout the block, and take the floors' place.
        by_row = self.policies[0].reserve_prices is not None
        return [
            policy_batch.Lane(
                0.0 if by_row else policy.reserve_price or 0.0,
                by_row or policy.keep_floors or policy.reserve_price is None,
                policy.reserve_score,
                policy.anchored,
                policy.bonus_weight,
                weight_set,
            )
            for policy, weight_set in zip(self.policies, self.weight_sets, strict=True)
        ]


@dataclass(frozen=True)
class ReserveGridBlock(Block):
    """A block whose weight sets each have one bonus weight and reserve score, but many reserves."""

    def _together(
        self, terms: Terms, users: Users, weights: list[Floats], group: Ints, groups: int
    ) -> Floats | None:
        too_wide = terms.auctions.sizes.max(initial=0) > reserve_grid.MOST_CANDIDATES
        if too_wide or not self._suits(reserve_grid, terms):
            return super()._together(terms, users, weights, group, groups)
        first = self.policies[0]
        reserves, place = np.unique(
            [-(policy.reserve_price or 0.0) for policy in self.policies], return_inverse=True
        )
        bonus_weights = np.zeros(len(weights))
        bonus_weights[self.weight_sets] = [policy.bonus_weight for policy in self.policies]
        sums = reserve_grid.total(
            terms,
            users,
            self._extras(terms, users),
            weights,
            bonus_weights,
            np.array([policy.reserve_score for policy in self.examples], np.float64),
            -reserves,
            charge_for(first, self.bidders) == "vcg",
            group,
            groups,
        )
        return sums[..., place, self.weight_sets]


def supports(kernel: ModuleType, policy: Policy) -> bool:
    return policy.slots <= kernel.MOST_SLOTS and uses_only(policy, kernel.KEYS)
