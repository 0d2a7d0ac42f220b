"""Worlds: assumptions about how every bidder bids, which fill in the unknown strategies."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from estimators.values.limits import Explanation, Logged
from replay import Auctions, Strategy
from replay.arrays import Bools, Floats, Ints
from replay.strategies.base import bids_per_click, counted
from replay.strategies.budget import BUDGET
from replay.strategies.fixed import FIXED

GIVEN, REDRAWN = "given", "redrawn"
"""The world in which every strategy is given, and the same with `study.strategies` drawn again."""
WORLD_LABELS = {
    GIVEN: "with the strategies that were given",
    REDRAWN: "if other campaigns make up the shares in study.strategies",
    "manual": "if bids are set by hand",
    "target_cpa": "if software bids to a target",
    "budget": "if software spends a budget",
}


@dataclass(frozen=True)
class World:
    """One assumed strategy for every bidder. The arrays have an entry for each bidder."""

    name: str
    strategies: Mapping[Strategy, Bools]
    explanation: Explanation
    logged: Logged
    count: Floats
    """Each bidder's logged total of what its strategy counts, such as conversions."""
    account: Ints
    account_budgets: Floats
    """Each advertiser's budget over the whole log. `account` gives each bidder's index in it."""

    @cached_property
    def follows(self) -> dict[Strategy, Bools]:
        """Map each strategy to a mask of the bidders that act on it.

        A bidder that fills its budget acts as `BUDGET`, whatever its own strategy. One whose
        strategy needs a price for what it counts, and has none, acts as `FIXED`.
        """
        fills = self.explanation.fills_budget
        found = {BUDGET: fills}
        for strategy, mask in self.strategies.items():
            is_unpriced = np.isnan(self.explanation.price) & (strategy.counts is not None)
            for acts_as, who in ((FIXED, is_unpriced), (strategy, ~is_unpriced)):
                found[acts_as] = found.get(acts_as, False) | (mask & who & ~fills)
        return {strategy: mask for strategy, mask in found.items() if mask.any()}

    @cached_property
    def is_software(self) -> Bools:
        """Whether each bidder is bidding software, rather than a person who maximises profit."""
        by_hand = [mask for strategy, mask in self.follows.items() if strategy.spans_value]
        return np.asarray(~np.any([np.zeros(len(self.count), np.bool_), *by_hand], axis=0))

    @property
    def has_budgets(self) -> bool:
        return bool(np.isfinite(np.append(self.explanation.budget, self.account_budgets)).any())

    @property
    def has_limits(self) -> bool:
        return self.has_budgets or any(strategy.counts for strategy in self.strategies)

    @property
    def is_all_manual(self) -> bool:
        return not (self.has_budgets or self.is_software.any())

    @cached_property
    def has_target(self) -> Bools:
        with_price = [mask for strategy, mask in self.follows.items() if strategy.price]
        return np.asarray(np.any([np.zeros(len(self.count), np.bool_), *with_price], axis=0))

    def binds(self, is_paced: Bools, at_most: Bools) -> pl.Series:
        """Name the limit that binds each bidder: "budget", "max_bid", "target" or null.

        The masks may cover only the first bidders, such as the campaigns.
        """
        is_software, has_target = self.is_software[: len(at_most)], self.has_target[: len(at_most)]
        limit = np.select([is_paced, at_most & is_software, has_target], [1, 2, 3], 0)
        return pl.Series([None, "budget", "max_bid", "target"]).gather(limit)

    @property
    def logged_binds(self) -> pl.Series:
        found = self.explanation
        return self.binds(found.budget_binds, found.is_capped | self.logged.at_max)

    @property
    def bound_share(self) -> float:
        """The share of logged spend by bidders whose budget or target binds."""
        is_bound = self.logged_binds.is_in(["budget", "target"]).fill_null(False).to_numpy()
        return float(self.logged.spend @ is_bound / max(self.logged.spend.sum(), 1e-300))

    def worth(self, auctions: Auctions, ctr: Floats, bidder: Ints) -> Floats:
        """What each candidate's strategy takes a click to be worth: by default, its value."""
        worth, price = auctions.value, self.explanation.price[bidder]
        for strategy, mask in self.strategies.items():
            if strategy.counts:
                counts = counted(strategy, auctions, ctr)
                each = bids_per_click(auctions, ctr) if counts is None else counts
                worth = np.where(mask[bidder] & ~np.isnan(price), price * each, worth)
        return worth

    def most_bid(self, auctions: Auctions, bidder: Ints) -> Floats | None:
        if not self.explanation.is_capped.any():
            return auctions.max_bid
        most = np.inf if auctions.max_bid is None else auctions.max_bid
        return np.where(self.explanation.is_capped[bidder], auctions.bid, most)
