"""What a click is worth to each advertiser."""

import numpy as np
import polars as pl

from estimators.sne import value_bounds
from estimators.values import pool_bounds, row_values, sum_bounds
from pipeline.steps.batch import Batch
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.clicks import CLICK_MODEL
from pipeline.steps.rule import LOGGED_RULE
from pipeline.steps.study import Figures, Result, Step, Study
from replay.arrays import Floats

_MOSTLY = 0.8


class Values(Result):
    """The table has each ad's `value_low`, `value_high`, `value` and `value_source`."""

    truthful: bool
    """Whether bids are taken as values, as they are in a one-slot second-price auction."""
    sne_share: float | None
    """Of the auctions with two or more shown ads."""
    mean_deviation: float | None
    """The mean |d − 1| of the repair, over the same auctions."""

    def of_rows(self, batch: Batch) -> Floats:
        pooled = self.table["value"].to_numpy()[batch.ints("ad")]
        return row_values(
            pooled, batch.floats("bid"), batch.floats("value"), truthful=self.truthful
        )

    def figures(self) -> Figures:
        return {"sne_share": self.sne_share, "mean_deviation": self.mean_deviation}


def values(study: Study) -> Values:
    """Bounds on each ad's value per click, from Varian's equilibrium inequalities."""
    log, rule, clicks = study[CATALOGUE], study[LOGGED_RULE], study[CLICK_MODEL]

    def bound(batch: Batch) -> tuple[pl.DataFrame, Floats]:
        auctions = rule.auctions(batch)
        bounds = value_bounds(auctions, clicks.users(batch), rule.policy)
        testable = ~np.isnan(bounds.deviation)
        weight, deviation = auctions.weight[testable], bounds.deviation[testable]
        sums = sum_bounds(
            batch.ints("ad"), bounds, batch.floats("value"), batch.floats("weight", 1.0)
        )
        return sums, np.array([weight.sum(), weight[deviation == 0].sum(), weight @ deviation])

    parts = log.batches(study).map(bound)
    sums, totals = next(parts)
    for shard_sums, shard_totals in parts:
        sums, totals = pl.concat([sums, shard_sums]).group_by("ad").sum(), totals + shard_totals
    sne_share, mean_deviation = totals[1:] / totals[0] if totals[0] else (None, None)
    truthful = rule.policy.slots == 1
    table = pool_bounds(sums, log.table["bid"].to_numpy(), truthful=truthful)

    warnings = []
    inferred = (table["value_source"] != "logged").any()
    if inferred and sne_share is not None and sne_share < _MOSTLY:
        warnings.append(
            f"Only {sne_share:.0%} of auctions are in equilibrium, as is usual when one bid "
            "stands for many auctions. Values and welfare are therefore rough. Revenue and "
            "clicks do not depend on them."
        )
    if inferred and clicks.name == "cascade" and not truthful:
        warnings.append(
            "For cascade users, value bounds use the position effects that each page implies."
        )
    return Values(
        table=table,
        truthful=truthful,
        sne_share=sne_share,
        mean_deviation=mean_deviation,
        warnings=warnings,
    )


VALUE_BOUNDS = Step(
    "value_bounds",
    "Bounding values",
    values,
    Values,
    (CATALOGUE, LOGGED_RULE, CLICK_MODEL),
    ("values",),
)
