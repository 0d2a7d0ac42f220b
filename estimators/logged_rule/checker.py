"""Replay logged auctions under a rule, and compare the result with what the log records."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from estimators.logged_rule.comparison import Comparison, compare
from estimators.logged_rule.fidelity import LoggedOutcomes, fidelity, mismatches
from estimators.logged_rule.infer import infer_rule
from replay import Allocation, Auctions, Policy, Users, allocate
from replay.arrays import Bools

_SEARCHED_ROWS = 12_000
_FEWEST_SEARCHED_AUCTIONS = 200
_NEARLY_ALL = 0.97  # Rounded qualities also swap a few close rivals.
_MOST_BIAS = 0.5


@dataclass(frozen=True)
class RuleChecker:
    """Some logged auctions with their outcomes, against which any rule can be checked."""

    auctions: Auctions
    logged: LoggedOutcomes
    position_effects: list[float]
    """One for each slot. Only VCG prices depend on them."""

    def where(self, chosen: Bools) -> Self:
        """Keep the auctions for which `chosen` is true."""
        rows = self.auctions.spread(chosen)
        return replace(self, auctions=self.auctions.where(chosen), logged=self.logged[rows])

    def page(self, policy: Policy) -> Allocation:
        """Return the positions and prices that `policy` gives these auctions."""
        if policy.rounding == "nearest" and policy.tick <= self.logged.tick:
            # A price halfway between two ticks may have gone to either.
            policy = replace(policy, rounding="none")
        return self.logged.within_slots(allocate(self.auctions, policy, self.users()))

    def compare(self, policy: Policy) -> Comparison:
        return compare(policy.terms(self.auctions), self.page(policy), self.logged)

    def is_off_by_rounding_alone(self, policy: Policy) -> bool:
        """Whether nearly all prices are within their slack, and are as often over as under."""
        page = self.page(policy)
        errors = np.nan_to_num(self.logged.price - page.price)[page.position > 0]
        is_even = abs(errors.sum()) <= _MOST_BIAS * np.abs(errors).sum()
        return bool(is_even) and (fidelity(page, self.logged).price_match or 0) > _NEARLY_ALL

    def fails(self, policy: Policy) -> Bools:
        """Mark each auction in which `policy` gets any position or price wrong."""
        wrong = mismatches(self.page(policy), self.logged)
        return np.logical_or.reduceat(wrong, self.auctions.offsets[:-1])

    def differs(self, policy: Policy) -> Bools:
        """Mark the auctions in which `policy` fails, or shows an ad that the log did not."""
        if (position := self.logged.position) is None:
            return self.fails(policy)
        is_added = (self.page(policy).position > 0) & (position == 0)
        return np.asarray(
            self.fails(policy) | np.logical_or.reduceat(is_added, self.auctions.offsets[:-1])
        )

    def infer(self, guess: Policy, free: Collection[str]) -> Policy:
        """Fit the `free` settings of `guess` to the first few thousand rows."""
        enough = int(np.searchsorted(self.auctions.offsets, _SEARCHED_ROWS))
        first = self.where(np.arange(len(self.auctions)) < max(enough, _FEWEST_SEARCHED_AUCTIONS))
        return infer_rule(first.auctions, first.users(), first.logged, guess, free)

    def users(self) -> Users:
        return Users.position(np.ones(len(self.auctions.bid)), self.position_effects)
