"""Replay logged auctions under a rule, and compare the result with what the log records."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from estimators.logged_rule.fidelity import Fidelity, LoggedOutcomes, fidelity, mismatches
from estimators.logged_rule.infer import infer_rule
from replay import Allocation, Auctions, Policy, Users, allocate
from replay.arrays import Bools

_SEARCHED_ROWS = 12_000
_FEWEST_SEARCHED_AUCTIONS = 200


@dataclass(frozen=True)
class RuleChecker:
    """Some logged auctions with their outcomes, against which any rule can be checked."""

    auctions: Auctions
    logged: LoggedOutcomes
    position_effects: list[float]
    """One for each slot. Only VCG prices depend on them."""

    def where(self, chosen: Bools) -> Self:
        """Keep the auctions for which `chosen` is true."""
        logged, rows = self.logged, self.auctions.spread(chosen)
        kept = self.auctions.where(chosen)
        position = None if logged.position is None else logged.position[rows]
        outcomes = LoggedOutcomes(position, logged.price[rows], logged.tick)
        return replace(self, auctions=kept, logged=outcomes)

    def page(self, policy: Policy) -> Allocation:
        """Return the positions and prices that `policy` gives these auctions."""
        return allocate(self.auctions, policy, self._users())

    def fidelity(self, policy: Policy) -> Fidelity:
        """Count the logged positions and prices that `policy` reproduces."""
        return fidelity(self.page(policy), self.logged)

    def fails(self, policy: Policy) -> Bools:
        """Mark each auction in which `policy` gets any position or price wrong."""
        wrong = mismatches(self.page(policy), self.logged)
        return np.logical_or.reduceat(wrong, self.auctions.offsets[:-1])

    def infer(self, guess: Policy, free: Collection[str]) -> Policy:
        """Fit the `free` settings of `guess` to the first few thousand rows."""
        enough = int(np.searchsorted(self.auctions.offsets, _SEARCHED_ROWS))
        first = self.where(np.arange(len(self.auctions)) < max(enough, _FEWEST_SEARCHED_AUCTIONS))
        return infer_rule(first.auctions, first._users(), first.logged, guess, free)

    def _users(self) -> Users:
        return Users.position(np.ones(len(self.auctions.bid)), self.position_effects)
