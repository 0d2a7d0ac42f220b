"""Replay the log under every policy, at the logged bids and in equilibrium."""

import polars as pl

from pipeline import formatting
from pipeline.config.responses import FIXED, RESPONSES, Response
from pipeline.errors import InputError
from pipeline.evaluation.launch.capped_rows import capped_warnings
from pipeline.evaluation.launch.evaluator import Evaluator, numbered
from pipeline.evaluation.launch.observed import Observed
from pipeline.evaluation.policies.table import Policies
from pipeline.fits.clicks.usable import days_without_clicks
from pipeline.fits.fitted_market import Counterfactual
from pipeline.passes.result import Figures, Result, Table
from pipeline.warnings.notice import Notice

_MOST_CUT = 0.02


class Replays(Result):
    """The table has totals and lifts for each policy's `number` and each kind of `bidders`."""

    by_placement: Table = pl.DataFrame()
    """The same totals and lifts as in `table`, for each `placement` alone."""
    observed_clicks: float | None
    observed_revenue: float | None
    """What the log itself records, to set beside the replay of the logged rule."""
    missed_placements: list[int] = []
    """The placements on which the logged rule's replay misses the logged clicks or revenue."""

    @property
    def responses(self) -> list[Response]:
        return [RESPONSES[name] for name in self.table["bidders"].unique(maintain_order=True)]

    def figures(self) -> Figures:
        logged = self.table.row(0, named=True)
        return {
            "rows": len(self.table),
            "logged_revenue": logged["revenue"],
            "logged_clicks": logged["clicks"],
        }


def replay_policies(evaluator: Evaluator, policies: Policies) -> Replays:
    rules = policies.rules
    if lacking := evaluator.settings.limits.keys() - evaluator.metrics:
        metric = min(lacking)
        needs = "conversion_value and " * (metric == "sales")
        raise InputError(
            f"study.max_{metric}_loss limits {metric}, which this log cannot give. It needs "
            f"{needs}a conversion_rate or converted column. Add that, or remove the limit."
        )
    tables, by_placement = [], []
    # Launch day is always replayed, as no policy is recommended without it.
    asked = (response for response in evaluator.settings.responses if not response.in_rounds)
    for response in dict.fromkeys([FIXED, *asked]):
        counterfactuals = [Counterfactual(rule, response) for rule in rules]
        keys = {"number": pl.int_range(pl.len()), "bidders": pl.lit(response.name)}
        table, placed = evaluator.measure_placements(counterfactuals)
        tables.append(table.with_columns(**keys))
        by_placement.append(numbered(placed, range(len(rules)), response.name))
    observed, launch = evaluator.memo.kept("observed", lambda: Observed.of(evaluator)), tables[0]
    misses = _misses(
        evaluator, observed, by_placement[0].filter(number=0) if len(by_placement[0]) else launch[0]
    )
    return Replays(
        table=pl.concat(tables),
        by_placement=pl.concat(by_placement),
        observed_clicks=observed.total("clicks"),
        observed_revenue=observed.total("revenue"),
        missed_placements=list(misses),
        warnings=[
            *misses.values(),
            *capped_warnings(evaluator.log, launch, policies.table["policy"]),
            *_budget_warnings(evaluator, launch["revenue"][0]),
        ],
    )


def _budget_warnings(evaluator: Evaluator, revenue: float) -> list[Notice]:
    """Warn of the budgets, and if they cut the logged rule's own revenue, to `revenue`."""
    if not evaluator.budgets:
        return []
    uncapped = evaluator.fits.strategies.uncapped_revenue
    if revenue >= (1 - _MOST_CUT) * uncapped:
        return evaluator.budgets.warnings
    return [
        *evaluator.budgets.warnings,
        Notice(
            "limits-not-met",
            f"The budgets take {formatting.share(1 - revenue / uncapped)} off the logged rule's "
            "own expected revenue, so launch-day lifts are over less than the log earned. If they "
            "were in force, check that they are for one day and in whole units, and that no "
            "budget of 0 means none. If the platform lets a day overspend, give the most that it "
            "allows.",
            share=1 - revenue / uncapped,
        ),
    ]


def _misses(evaluator: Evaluator, observed: Observed, launch: pl.DataFrame) -> dict[int, Notice]:
    """Warn of each placement on which the logged rule's replay misses the logged totals.

    `launch` has that replay's totals, with a row for each placement.
    """
    if days_without_clicks(evaluator.log):  # The replay rightly expects the clicks that were lost.
        return {}
    rules = evaluator.market.logged.each
    misses = observed.misses(evaluator, launch)
    # A rule that already misses its placement's pages or prices has a likelier cause.
    return {number: text for number, text in misses.items() if not rules[number].is_poor}
