"""An exponent and a reserve for each placement, where that beats one setting for all."""

import polars as pl

from pipeline.config.policy_spec import PolicySpec
from pipeline.evaluation.choice.recommendation import Candidate, HeldOutLift
from pipeline.evaluation.choice.tuning import (
    fails_under_budgets,
    held_out_gains,
    settings_table,
    settings_to_try,
    tune,
)
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.policies.support import Support
from pipeline.passes.result import Figures, Result


class TunedPlacements(Result):
    """A tuned exponent and reserve price for each placement.

    The table is `placement_settings.csv`. It is empty unless `tuned` clearly earns more than
    `single` on the holdout half.
    """

    single: PolicySpec | None = None
    """The best setting for all placements, which may be to leave each as it is."""
    tuned: PolicySpec | None = None
    gains: list[HeldOutLift] = []
    """The lifts of `tuned` over `single`, under each response."""

    def figures(self) -> Figures:
        return {f"{gain.bidders}_revenue_gain": gain.revenue_lift for gain in self.gains}


def tune_placements(evaluator: Evaluator, candidate: Candidate | None) -> TunedPlacements:
    log, logged = evaluator.log, evaluator.market.logged.rule
    support = Support.of(evaluator.market, log.sample)
    grid = settings_to_try(evaluator, candidate)
    rules = [logged, *map(support.where_supported, grid)]
    if set(rules) == {logged}:
        return TunedPlacements()

    single, chosen = tune(evaluator, rules, lambda batch: batch.placements, len(log.placements))
    tuned = PolicySpec.across(dict(rules[n].by_placement[index] for index, n in enumerate(chosen)))
    if fails_under_budgets(evaluator, rules[single], tuned):
        tuned = rules[single]
    gains = held_out_gains(evaluator.half("holdout"), rules[single], tuned)
    table = settings_table(tuned.each).select(
        pl.Series("placement", [each.name for each in log.placements]),
        pl.Series("ranker", [rule.ranker for rule in tuned.each]),
        pl.all(),
    )
    is_better = (gains[0].revenue_lift_low or 0) > 1e-9
    return TunedPlacements(
        table=table if is_better else table.clear(), single=rules[single], tuned=tuned, gains=gains
    )
