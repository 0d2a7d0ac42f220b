"""What is known of each bidder's strategy, as it is stored."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from estimators.values.limits import BudgetUse, Explanation, Logged, Side, explain_bids
from pipeline.fits.worlds import World
from pipeline.passes.result import Figures, Record, Result, Table
from replay import Strategy
from replay.arrays import Ints
from replay.strategies.budget import BUDGET
from replay.strategies.fixed import FIXED
from replay.strategies.manual import MANUAL


class Hint(Record):
    """One sign of autobidding, and how much of the market shows it."""

    code: str
    share: float
    """The share of logged spend that shows the sign, or failing that, of impressions or bids."""
    text: str


class StrategyFit(Result):
    """Each bidder's strategy in each world, with its logged totals, target and budget.

    The table has a row for each bidder, or none in an older stored study. It has the fields of
    `Logged`, a `count` column for each strategy, a `world` column of strategies for each world,
    their `source`, and the `target`, `budget` and `account`. Budgets are totals over the log.
    """

    worlds: list[str] = []
    """The names of the worlds (assumptions about strategies). The first gives point estimates."""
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
        """Whether some bidders' strategies are unknown, so that several worlds guess at them."""
        return BUDGET.name in self.worlds

    @property
    def uncapped_revenue(self) -> float:
        """The logged rule's expected revenue at the logged bids, with no budget as a cap."""
        return float(self.table["spend"].to_numpy().sum())

    @property
    def is_described(self) -> bool:
        """Whether the config gives the strategy of any spend, by campaign or as shares."""
        return bool(self.spend_by_source.keys() - {"assumed"})

    def bids_by(self, bidders: Ints) -> pl.Series:
        """Whether people or software set each bidder's bids, if the campaigns table says."""
        if self.table.is_empty():
            return pl.Series(["not known"] * len(bidders))
        by_hand = pl.col(f"world {self.worlds[0]}").is_in([MANUAL.name, FIXED.name])
        kind = pl.when(by_hand).then(pl.lit("people")).otherwise(pl.lit("software"))
        known = pl.when(source="table").then(kind).otherwise(pl.lit("not known"))
        return self.table.select(known).to_series().gather(bidders)

    def world(self, name: str, known: Mapping[str, Strategy], side: Side = "estimate") -> World:
        table = self.table
        logged = Logged(*(table[field].to_numpy() for field in Logged._fields))
        account, amounts = table["account"].to_numpy(), self.accounts["budget"].to_numpy()
        spend, clicks = (
            np.bincount(account, total, len(amounts)).astype(float) for total in logged[:2]
        )
        use = BudgetUse.of(spend, clicks, amounts)
        names, count = table[f"world {name}"], np.zeros(len(table))
        strategies = {known[each]: (names == each).to_numpy() for each in names.unique().sort()}
        fields: dict[str, np.ndarray] = {}
        for strategy, follows in strategies.items():
            column = table.get_column(f"count {strategy.name}", default=None)
            count[follows] = (logged.at_bids if column is None else column.to_numpy())[follows]
            # If the log lacks what the strategy counts, bids stand in for it and the target is
            # ignored.
            target = table["target"].to_numpy()[follows] * (np.nan if column is None else 1)
            found = explain_bids(
                strategy,
                Logged(*(field[follows] for field in logged)),
                count[follows],
                target=target,
                budget=table["budget"].to_numpy()[follows],
                shares_spent_budget=use.is_spent[account[follows]],
                values_known=self.values_known,
                side=side,
            )
            for key, part in vars(found).items():
                fields.setdefault(key, np.zeros(len(table), part.dtype))[follows] = part
        budgets = np.where(use.is_spent, spend, amounts)
        return World(name, strategies, Explanation(**fields), logged, count, account, budgets)

    def summary(self) -> dict[str, object]:
        keys = {"worlds", "spend_by_strategy", "spend_by_source", "hints", "welfare"}
        return self.model_dump(include=keys)

    def figures(self) -> Figures:
        shares = {f"{name}_share": share for name, share in self.spend_by_strategy.items()}
        return {"worlds": ", ".join(self.worlds), "hints": len(self.hints), **shares}
