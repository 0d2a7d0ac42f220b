"""Scenarios: changes to the market itself, such as bidders who leave or who bid more."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl

from pipeline.config.policy_spec import PolicySpec
from pipeline.fits.log.columns import LogColumns, RowExpression
from pipeline.passes.batch import Batch
from replay import Auctions
from replay.arrays import Floats

_MOST_SCALE = 1e6


@dataclass(frozen=True)
class BidChanges:
    """The expressions that some policies hold under `without` and `bid_scale`, by key and text."""

    expressions: dict[tuple[str, str], RowExpression]

    @classmethod
    def of(cls, rules: Iterable[PolicySpec], columns: LogColumns) -> Self:
        texts = {named: None for rule in rules for named in bid_expressions(rule)}
        return cls({named: columns.expression(*named) for named in texts})

    @property
    def columns(self) -> list[str]:
        """The stored columns that a batch must hold."""
        return [column.stored for each in self.expressions.values() for column in each.columns]

    def factors(self, rule: PolicySpec, batch: Batch) -> Floats:
        """What each row's bid is multiplied by, which is 0 for a row that leaves."""
        factors = np.ones(len(batch.rows))
        for named in bid_expressions(rule):
            factors *= factors_of(self.expressions[named], batch)
        return factors


def bid_expressions(rule: PolicySpec) -> tuple[tuple[str, str], ...]:
    given = (("without", rule.without), ("bid_scale", rule.bid_scale))
    return tuple((key, text) for key, text in given if text is not None)


def factors_of(expression: RowExpression, batch: Batch) -> Floats:
    """Evaluate a `without` or `bid_scale` expression as a factor on each bid. Null gives 1."""
    cells = expression.of(batch)
    if expression.key == "without":
        if cells.dtype != pl.Boolean:
            raise expression.error("it should be a condition, such as advertiser_id = 'acme'")
        return np.where(cells.fill_null(False), 0.0, 1.0)
    if not cells.dtype.is_numeric():
        raise expression.error("it should give a number, such as 1.2")
    factors: Floats = cells.cast(pl.Float64).fill_null(1.0).to_numpy()
    if len(bad := factors[~((factors >= 0) & (factors <= _MOST_SCALE))]):
        raise expression.error(f"it gives {bad[0]:g}, and a scale is from 0 to {_MOST_SCALE:,.0f}")
    return factors


def with_scaled_bids(auctions: Auctions, factors: Floats, *, values_too: bool) -> Auctions:
    """Scale bids and their ceilings by `factors`, and values as well if `values_too`.

    Bidders who respond would undo a change of bids, unless their values changed too.
    """
    staying = np.where(factors > 0, factors, 1.0)
    return replace(
        auctions,
        bid=auctions.bid * factors,
        value=auctions.value * staying if values_too else auctions.value,
        max_bid=None if auctions.max_bid is None else auctions.max_bid * staying,
    )


def scaled_budgets(budgets: Floats, rule: PolicySpec) -> Floats:
    """Apply the rule's budget scale. An infinite budget stays infinite, even at a scale of 0."""
    return np.multiply(budgets, rule.budget_factor, out=budgets.copy(), where=np.isfinite(budgets))
