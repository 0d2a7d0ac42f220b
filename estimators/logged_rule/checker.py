"""Set a rule against what the log says happened."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from estimators.logged_rule.fidelity import Fidelity, LoggedOutcomes, fidelity, mismatches
from estimators.logged_rule.infer import infer_rule
from pipeline.study.batch import Batch
from replay import Allocation, Policy, Users, allocate
from replay.arrays import Bools

_SEARCHED_ROWS = 12_000


@dataclass(frozen=True)
class RuleChecker:
    default_floor: float
    effects: list[float]
    has_position: bool
    checks_prices: bool
    tick: float

    def outcomes(self, batch: Batch) -> LoggedOutcomes:
        price = batch.floats("price") if self.checks_prices else np.full(len(batch.rows), np.nan)
        return LoggedOutcomes(
            batch.ints("position") if self.has_position else None, price, self.tick
        )

    def page(self, batch: Batch, policy: Policy) -> Allocation:
        return allocate(batch.auctions(self.default_floor), policy, self._users(batch))

    def fidelity(self, batch: Batch, policy: Policy) -> Fidelity:
        return fidelity(self.page(batch, policy), self.outcomes(batch))

    def fails(self, batch: Batch, policy: Policy) -> Bools:
        """For each auction, whether the rule gets any position or price wrong."""
        return np.logical_or.reduceat(
            mismatches(self.page(batch, policy), self.outcomes(batch)), batch.offsets[:-1]
        )

    def infer(self, batch: Batch, guess: Policy, free: Collection[str]) -> Policy:
        batch = batch.head(max(int(np.searchsorted(batch.offsets, _SEARCHED_ROWS)), 200))
        return infer_rule(
            batch.auctions(self.default_floor),
            self._users(batch),
            self.outcomes(batch),
            guess,
            free,
        )

    def examples(self, batch: Batch, policy: Policy) -> pl.DataFrame:
        """The log's rows, with what the rule gives them."""
        page = self.page(batch, policy)
        replayed = {
            "replayed_position": page.position,
            "replayed_price": np.where(page.position > 0, page.price, np.nan),
        }
        return batch.rows.select(
            "auction_id", "ad_id", "bid", "quality", "position", "price", **replayed
        ).fill_nan(None)

    def _users(self, batch: Batch) -> Users:
        return Users.position(np.ones(len(batch.rows)), self.effects)
