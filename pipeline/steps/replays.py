"""Replay the log under every policy, at the logged bids and in equilibrium."""

import numpy as np
import polars as pl

from pipeline import formatting
from pipeline.config.responses import FIXED
from pipeline.errors import InputError
from pipeline.evaluation.evaluator import Evaluator, numbered
from pipeline.evaluation.market import Scenario
from pipeline.steps.policies import POLICIES, evaluator_of
from pipeline.steps.strategies.step import STRATEGIES
from pipeline.study.batch import Batch
from pipeline.study.result import Figures, Result, Table
from pipeline.study.step import Step, Study
from replay.arrays import Floats

_MOST_CUT = 0.02


class Replays(Result):
    """The table has totals and lifts for each policy's `number` and each kind of `bidders`."""

    selection: Table
    """The same lifts, on the selection half of the log."""
    by_placement: Table = pl.DataFrame()
    """The table again, for each `placement` alone."""
    observed_clicks: float | None
    observed_revenue: float | None
    """What the log itself records, to set beside the replay of the logged rule."""

    def figures(self) -> Figures:
        logged = self.table.row(0, named=True)
        return {
            "rows": len(self.table),
            "logged_revenue": logged["revenue"],
            "logged_clicks": logged["clicks"],
        }


def replays(study: Study) -> Replays:
    """Expected revenue, clicks, impressions and welfare of each policy, with 95% intervals."""
    evaluator, rules = evaluator_of(study), study[POLICIES].rules
    if lacking := study.settings.study.limits.keys() - evaluator.metrics:
        metric = min(lacking)
        needs = "conversion_value and " * (metric == "sales")
        raise InputError(
            f"study.max_{metric}_loss limits {metric}, which this log cannot give. It needs "
            f"{needs}a conversion_rate or converted column. Add that, or remove the limit."
        )
    tables, selection, by_placement = [], [], []
    # Launch day is always replayed, as no policy is recommended without it.
    asked = (response for response in study.settings.study.responses if not response.in_rounds)
    for response in dict.fromkeys([FIXED, *asked]):
        scenarios = [Scenario(rule, response) for rule in rules]
        keys = {"number": pl.int_range(pl.len()), "bidders": pl.lit(response.name)}
        table, placed = evaluator.measure_placements(scenarios)
        tables.append(table.with_columns(**keys))
        by_placement.append(numbered(placed, range(len(rules)), response.name))
        selection.append(evaluator.half("selection").lifts(scenarios).with_columns(**keys))
    clicks, revenue = _observed(evaluator)
    return Replays(
        table=pl.concat(tables),
        selection=pl.concat(selection),
        by_placement=pl.concat(by_placement),
        observed_clicks=clicks,
        observed_revenue=revenue,
        warnings=_budget_warnings(evaluator, tables[0]["revenue"][0]),
    )


def _budget_warnings(evaluator: Evaluator, revenue: float) -> list[str]:
    """`revenue` is the logged rule's, under the budgets."""
    if not evaluator.budgets:
        return []
    uncapped = evaluator.study[STRATEGIES].uncapped_revenue
    if revenue >= (1 - _MOST_CUT) * uncapped:
        return evaluator.budgets.warnings
    return [
        *evaluator.budgets.warnings,
        f"The budgets take {formatting.share(1 - revenue / uncapped)} off the logged rule's own "
        "expected revenue, so launch-day lifts are over less than the log earned. If they were in "
        "force, check that they are for one day and in whole units, and that no budget of 0 means "
        "none. If the platform lets a day overspend, give the most that it allows.",
    ]


def _observed(evaluator: Evaluator) -> tuple[float | None, float | None]:
    log = evaluator.log
    has_position, has_clicks = log.has("position"), log.has("clicked")
    if not (has_clicks or log.all_per_impression) or "unmeasured_clicks" in log.source.counts:
        return None, None

    def sums(batch: Batch) -> Floats:
        weight, charged = batch.floats("weight", 1.0), batch.charged(has_position)
        paid = charged != 0
        revenue = (weight * charged)[paid] @ batch.floats("price")[paid]
        return np.array([weight[batch.clicked(has_position)].sum(), revenue])

    clicks, revenue = np.sum(list(log.batches(evaluator.study).map(sums)), axis=0).tolist()
    return clicks if has_clicks else None, revenue if log.has("price") and np.isfinite(
        revenue
    ) else None


REPLAYS = Step(
    "replays", "Replaying policies", replays, Replays, (POLICIES, STRATEGIES), ("study",)
)
