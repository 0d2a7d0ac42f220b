"""Choose an exponent and a reserve for each keyword or placement, at the logged bids."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from estimators.decision.by_market import choose_settings
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import FIXED
from pipeline.evaluation.evaluator import Evaluator
from pipeline.evaluation.grid import ShownAds, tuning_grid
from pipeline.evaluation.market import ReplayBatch, Scenario
from pipeline.evaluation.recommendation import Candidate, HeldOutLift
from pipeline.study.batch import Batch
from replay.arrays import Floats, Ints
from replay.outcomes import by_metric

KEYS = ("exponent", "reserve_price")


def settings_to_try(evaluator: Evaluator, candidate: Candidate | None) -> list[PolicySpec]:
    """A grid under the best candidate's ranker, or else the logged one."""
    logged = evaluator.market.logged
    ranker = candidate.rule.ranker if candidate and candidate.rule.is_plain else logged.rule.ranker
    return tuning_grid(ShownAds.of(evaluator.log.sample, logged), logged.rule, ranker)


def settings_table(rules: Sequence[PolicySpec]) -> pl.DataFrame:
    columns = {key: [getattr(rule, key) for rule in rules] for key in KEYS}
    return pl.DataFrame(columns, dict.fromkeys(KEYS, pl.Float64))


def tune(
    evaluator: Evaluator,
    rules: Sequence[PolicySpec],
    market_of: Callable[[Batch], Ints],
    count: int,
) -> tuple[int, Ints]:
    """On the selection half, find the best of the rules for all, and for each of `count` markets.

    `market_of` gives each auction's market, or `count` if it is to keep the single setting.
    """
    scenarios, groups = [Scenario(r) for r in (evaluator.market.logged.rule, *rules)], count + 1

    def by_market(piece: ReplayBatch) -> tuple[Floats, Floats]:
        group, weight = market_of(piece.batch), piece.weight[piece.batch.offsets[:-1]]
        sizes = [np.bincount(group, counted, groups) for counted in (weight, None)]
        return piece.totals(scenarios, group, groups), np.array(sizes)

    totals, sizes = np.zeros(()), np.zeros(())
    for more_totals, more_sizes in evaluator.half("selection").replay_batches().map(by_market):
        totals, sizes = totals + more_totals, sizes + more_sizes
    named, limits = by_metric(totals), evaluator.study.settings.study.limits
    return choose_settings(
        {metric: total[:, 1:] for metric, total in named.items()},
        settings_table(rules).select(pl.all().fill_null(0).rank("dense")).to_numpy().astype(float),
        {metric: named[metric][:, 0].sum() * (1 - loss) for metric, loss in limits.items()},
        np.divide(sizes[0], sizes[1], out=np.ones(groups), where=sizes[0] > 0),
    )


def held_out_gains(holdout: Evaluator, single: PolicySpec, tuned: PolicySpec) -> list[HeldOutLift]:
    """The lifts of `tuned` over `single`, under each response that needs no rounds."""
    responses = [r for r in holdout.study.settings.study.responses if not r.in_rounds] or [FIXED]
    return [
        HeldOutLift(
            bidders=response.name,
            **holdout.measure([Scenario(single, response), Scenario(tuned, response)]).row(
                1, named=True
            ),
        )
        for response in responses
    ]
