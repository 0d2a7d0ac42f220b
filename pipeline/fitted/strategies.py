"""What is known of each bidder's strategy, and the worlds that fill in what is not."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import polars as pl

from estimators.values.limits import BudgetUse, Explanation, Logged, Side, explain_bids
from pipeline.study.result import Figures, Record, Result, Table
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


class Hint(Record):
    """One sign of autobidding, and how much of the market shows it."""

    code: str
    share: float
    """Of logged spend. Where the log cannot say that, of impressions, or failing those of bids."""
    text: str


@dataclass(frozen=True)
class World:
    """One account of how every bidder bids. Its arrays have an entry for each bidder."""

    name: str
    strategies: Mapping[Strategy, Bools]
    explanation: Explanation
    logged: Logged
    count: Floats
    """The logged total of what its strategy counts."""
    account: Ints
    account_budgets: Floats
    """What each advertiser may spend over the log. `account` says whose each bidder is."""

    @cached_property
    def follows(self) -> dict[Strategy, Bools]:
        """The bidders that each strategy moves, which a binding budget may take over."""
        fills = self.explanation.fills_budget
        found = {BUDGET: fills}
        for strategy, its in self.strategies.items():
            is_unpriced = np.isnan(self.explanation.price) & (strategy.counts is not None)
            for acts_as, who in ((FIXED, is_unpriced), (strategy, ~is_unpriced)):
                found[acts_as] = found.get(acts_as, False) | (its & who & ~fills)
        return {strategy: its for strategy, its in found.items() if its.any()}

    @cached_property
    def is_software(self) -> Bools:
        """Whether a bidder follows its limits at once, and not only as a person would."""
        by_hand = [its for strategy, its in self.follows.items() if strategy.spans_value]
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
        with_price = [its for strategy, its in self.follows.items() if strategy.price]
        return np.asarray(np.any([np.zeros(len(self.count), np.bool_), *with_price], axis=0))

    def binds(self, is_paced: Bools, at_most: Bools) -> pl.Series:
        """Name the limit that holds each of the first bidders."""
        is_software, has_target = self.is_software[: len(at_most)], self.has_target[: len(at_most)]
        limit = np.select([is_paced, at_most & is_software, has_target], [1, 2, 3], 0)
        return pl.Series([None, "budget", "max_bid", "target"]).gather(limit)

    @property
    def logged_binds(self) -> pl.Series:
        found = self.explanation
        return self.binds(found.budget_binds, found.is_capped | self.logged.at_max)

    @property
    def bound_share(self) -> float:
        """The share of logged spend that a budget or a target holds."""
        is_bound = self.logged_binds.is_in(["budget", "target"]).fill_null(False).to_numpy()
        return float(self.logged.spend @ is_bound / max(self.logged.spend.sum(), 1e-300))

    def worth(self, auctions: Auctions, ctr: Floats, bidder: Ints) -> Floats:
        """What each candidate's strategy takes a click to be worth: by default, its value."""
        worth, price = auctions.value, self.explanation.price[bidder]
        for strategy, its in self.strategies.items():
            if strategy.counts:
                counts = counted(strategy, auctions, ctr)
                each = bids_per_click(auctions, ctr) if counts is None else counts
                worth = np.where(its[bidder] & ~np.isnan(price), price * each, worth)
        return worth

    def most_bid(self, auctions: Auctions, bidder: Ints) -> Floats | None:
        if not self.explanation.is_capped.any():
            return auctions.max_bid
        most = np.inf if auctions.max_bid is None else auctions.max_bid
        return np.where(self.explanation.is_capped[bidder], auctions.bid, most)


class StrategyFit(Result):
    """The table has a row for each bidder. It is empty for a study that predates strategies.

    It has the fields of `Logged`, the `count` of each strategy, the strategy of each `world`, its
    `source`, and the `target`, `budget` and `account`. Budgets are totals over the log.
    """

    worlds: list[str] = []
    """The first gives the point estimates."""
    accounts: Table = pl.DataFrame(schema={"budget": pl.Float64})
    values_known: bool = False
    ads: Table = pl.DataFrame()
    """Each ad's `value` and `value_source`, where its strategy sets those."""
    hints: list[Hint] = []
    spend_by_strategy: dict[str, float] = {}
    spend_by_source: dict[str, float] = {}
    welfare: str | None = None
    """What welfare means, where some values are not marginal costs."""

    @property
    def has_unknown(self) -> bool:
        """Whether nobody gave some bidders' strategies."""
        return BUDGET.name in self.worlds

    @property
    def uncapped_revenue(self) -> float:
        """The logged rule's expected revenue at the logged bids, with no budget as a cap."""
        return float(self.table["spend"].to_numpy().sum())

    @property
    def is_described(self) -> bool:
        return bool(self.spend_by_source.keys() - {"assumed"})

    def world(self, name: str, known: Mapping[str, Strategy], side: Side = "estimate") -> World:
        table = self.table
        logged = Logged(*(table[field].to_numpy() for field in Logged._fields))
        account, amounts = table["account"].to_numpy(), self.accounts["budget"].to_numpy()
        spend, clicks = (
            np.bincount(account, its, len(amounts)).astype(float) for its in logged[:2]
        )
        use = BudgetUse.of(spend, clicks, amounts)
        names, count = table[f"world {name}"], np.zeros(len(table))
        strategies = {known[each]: (names == each).to_numpy() for each in names.unique().sort()}
        fields: dict[str, np.ndarray] = {}
        for strategy, its in strategies.items():
            column = table.get_column(f"count {strategy.name}", default=None)
            count[its] = (logged.at_bids if column is None else column.to_numpy())[its]
            # Where bids stand in for what a strategy counts, a target says nothing of them.
            target = table["target"].to_numpy()[its] * (np.nan if column is None else 1)
            found = explain_bids(
                strategy,
                Logged(*(field[its] for field in logged)),
                count[its],
                target=target,
                budget=table["budget"].to_numpy()[its],
                shares_spent_budget=use.is_spent[account[its]],
                values_known=self.values_known,
                side=side,
            )
            for key, part in vars(found).items():
                fields.setdefault(key, np.zeros(len(table), part.dtype))[its] = part
        budgets = np.where(use.is_spent, spend, amounts)
        return World(name, strategies, Explanation(**fields), logged, count, account, budgets)

    def summary(self) -> dict[str, object]:
        keys = {"worlds", "spend_by_strategy", "spend_by_source", "hints", "welfare"}
        return self.model_dump(include=keys)

    def figures(self) -> Figures:
        shares = {f"{name}_share": share for name, share in self.spend_by_strategy.items()}
        return {"worlds": ", ".join(self.worlds), "hints": len(self.hints), **shares}
