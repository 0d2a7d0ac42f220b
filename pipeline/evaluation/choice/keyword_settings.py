"""An exponent and a reserve for each keyword."""

import numpy as np
import polars as pl

from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import EQUILIBRIUM
from pipeline.evaluation.choice.recommendation import Candidate, HeldOutLift
from pipeline.evaluation.choice.squashing import squashing_by_keyword
from pipeline.evaluation.choice.tuning import (
    fails_under_budgets,
    held_out_gains,
    settings_table,
    settings_to_try,
    tune,
)
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.policies.support import Support
from pipeline.fits.rule.segments import SegmentTable
from pipeline.passes.result import Figures, Result, Table
from replay.arrays import Ints

_MOST_KEYWORDS = 1000
_TABLE = "keywords.csv"


class TunedKeywords(Result):
    """A tuned exponent and reserve price for each keyword.

    The table is `keywords.csv`, which a policy's `by_keyword` can name. It is empty for a log of
    one keyword.
    """

    single: PolicySpec | None = None
    """The best setting for all keywords alike. It also holds for keywords that are not listed."""
    gains: list[HeldOutLift] = []
    """The holdout lifts of the settings by keyword over `single`, under each bidder response."""
    squashing: Table = pl.DataFrame()
    """The table of `squashing.csv`."""

    @property
    def settled_squashing(self) -> pl.DataFrame:
        """Its rows in equilibrium, or if there are none, those on launch day."""
        if self.squashing.is_empty():
            return self.squashing
        settled = self.squashing.filter(bidders=EQUILIBRIUM.name)
        return settled if len(settled) else self.squashing

    def figures(self) -> Figures:
        return {f"{gain.bidders}_revenue_gain": gain.revenue_lift for gain in self.gains}


def tune_keywords(evaluator: Evaluator, candidate: Candidate | None) -> TunedKeywords:
    squashing = squashing_by_keyword(evaluator)
    return _tuned(evaluator, candidate).model_copy(update={"squashing": squashing})


def _tuned(evaluator: Evaluator, candidate: Candidate | None) -> TunedKeywords:
    log = evaluator.log
    if len(log.markets) < 2:
        return TunedKeywords()
    support = Support.of(evaluator.market, log.sample)
    grid = settings_to_try(evaluator, candidate)
    rules = [rule for rule in grid if not support.reason(rule)]
    if len(rules) < 2:
        return TunedKeywords()

    busiest = (
        log.markets.with_row_index("keyword_index")
        .sort("auctions", descending=True, maintain_order=True)
        .head(_MOST_KEYWORDS)
    )
    keyword_group = np.full(len(log.markets), len(busiest))
    keyword_group[busiest["keyword_index"].to_numpy()] = np.arange(len(busiest))
    ad_group = keyword_group[log.table["keyword_index"].to_numpy()]
    single, chosen = tune(
        evaluator, rules, lambda batch: ad_group[batch.ad[batch.offsets[:-1]]], len(busiest)
    )

    def with_settings(chosen: Ints) -> tuple[pl.DataFrame, Evaluator]:
        picked = settings_table(rules)[np.append(chosen, single)]
        if len({rule.exponent for rule in rules[single].each}) > 1:
            # The grid kept each placement's own exponent, which one for each keyword would replace.
            picked = picked.with_columns(exponent=pl.lit(None, pl.Float64))
        tables = {_TABLE: SegmentTable(table=picked[ad_group])}
        inputs = evaluator.market.inputs.including([], tables, evaluator.fits.columns)
        return picked, evaluator.with_market(inputs=inputs)

    tuned, (picked, with_table) = rules[single].changed(by_keyword=_TABLE), with_settings(chosen)
    if fails_under_budgets(with_table, rules[single], tuned):
        picked, with_table = with_settings(np.full_like(chosen, single))
    gains = held_out_gains(with_table.half("holdout"), rules[single], tuned)
    table = busiest.select("keyword").hstack(picked[:-1])
    table = table.with_columns(busiest["auctions"], ranker=pl.lit(tuned.ranker))
    return TunedKeywords(table=table, single=rules[single], gains=gains)
