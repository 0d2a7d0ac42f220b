"""Choose an exponent and a reserve for each keyword or placement, at the logged bids."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from estimators.decision.by_market import best_single, choose_settings
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import FIXED
from pipeline.evaluation.choice.recommendation import Candidate, HeldOutLift
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.launch.hard_caps import GroupOf
from pipeline.evaluation.policies.grid import ShownAds, tuning_grid
from pipeline.fits.fitted_market import Counterfactual
from pipeline.passes.batch import Batch
from replay.arrays import Floats, Ints
from replay.outcomes import by_metric

KEYS = ("exponent", "reserve_price")


def settings_to_try(evaluator: Evaluator, candidate: Candidate | None) -> list[PolicySpec]:
    """Return a grid of exponents and reserves, under the candidate's ranker or the logged one."""
    logged = evaluator.market.logged
    ranker = candidate.rule.ranker if candidate and candidate.rule.is_plain else logged.rule.ranker
    return tuning_grid(ShownAds.of(evaluator.log.sample, logged), logged.rule, ranker)


def settings_table(rules: Sequence[PolicySpec]) -> pl.DataFrame:
    columns = {key: [getattr(rule, key) for rule in rules] for key in KEYS}
    columns["exponent"] = [None if rule.score else rule.exponent for rule in rules]
    return pl.DataFrame(columns, dict.fromkeys(KEYS, pl.Float64))


def tune(
    evaluator: Evaluator,
    rules: Sequence[PolicySpec],
    market_of: GroupOf,
    count: int,
) -> tuple[int, Ints]:
    """Find the best single rule, and the best rule for each of `count` markets.

    A market is a keyword or a placement. `market_of` gives each auction's market, or `count` if it
    is to keep the single rule. Rules are compared on the selection half, and returned as indices
    into `rules`.
    """
    counterfactuals, groups = (
        [Counterfactual(r) for r in (evaluator.market.logged.rule, *rules)],
        count + 1,
    )
    selection, limits = evaluator.half("selection"), evaluator.settings.limits

    def totals_beside(reference: int) -> dict[str, Floats]:
        if not selection.budgets:
            return by_metric(selection.totals(counterfactuals, market_of, groups))
        return _without_moved_spend(selection, counterfactuals, 1 + reference, market_of, groups)

    def of_rules(totals: dict[str, Floats]) -> dict[str, Floats]:
        return {metric: total[:, 1:] for metric, total in totals.items()}

    totals = totals_beside(0)
    floors = {metric: totals[metric][:, 0].sum() * (1 - loss) for metric, loss in limits.items()}
    single = best_single(of_rules(totals), floors)
    if selection.budgets and single:  # Other accounts may exhaust their budgets under that rule.
        totals = totals_beside(single)
    return choose_settings(
        of_rules(totals),
        settings_table(rules).select(pl.all().fill_null(0).rank("dense")).to_numpy().astype(float),
        floors,
        _mean_weights(evaluator, market_of, groups),
        single,
    )


def fails_under_budgets(evaluator: Evaluator, single: PolicySpec, tuned: PolicySpec) -> bool:
    """Whether `tuned` gains nothing on `single`, or breaks a limit, on the selection half.

    Markets that share budgets do not add up, so their settings must be replayed together.
    """
    if not evaluator.budgets:
        return False
    rules = (evaluator.market.logged.rule, single, tuned)
    totals = by_metric(evaluator.half("selection").by_group([*map(Counterfactual, rules)]).sum(1))
    limits = evaluator.settings.limits
    return bool(totals["revenue"][2] <= totals["revenue"][1] * (1 + 1e-9)) or any(
        totals[metric][2] < totals[metric][0] * (1 - loss - 1e-9) for metric, loss in limits.items()
    )


def _without_moved_spend(
    half: Evaluator,
    counterfactuals: Sequence[Counterfactual],
    reference: int,
    market_of: GroupOf,
    groups: int,
) -> dict[str, Floats]:
    """Return each metric's (market × counterfactual) totals, under budgets.

    An account that reaches its budget under the `reference` counterfactual can spend more in one
    market only by spending less in another. So its further spend is left out of revenue, but any
    fall in its spend counts.
    """
    own, totals, bound = half.in_own_half(market_of, groups), np.zeros(()), np.zeros(())
    for more_totals, more_bound in half.capped_days(
        lambda day: day.totals_and_bound_spend(
            counterfactuals, counterfactuals[reference], own, groups + 1
        )
    ):
        totals, bound = totals + more_totals[:, :groups], bound + more_bound[:groups]
    named = by_metric(totals)
    return named | {"revenue": named["revenue"] - np.maximum(bound - bound[:, [reference]], 0)}


def _mean_weights(evaluator: Evaluator, market_of: GroupOf, groups: int) -> Floats:
    """Each market's mean sampling weight, on the selection half."""
    if not evaluator.log.has("weight"):
        return np.ones(groups)

    def sizes(batch: Batch) -> Floats:
        first = batch.offsets[:-1]
        group, counts = market_of(batch), batch.selects
        weight = batch.floats("weight", 1.0)[first]
        return np.array(
            [np.bincount(group, amount, groups) for amount in (weight * counts, counts)]
        )

    weights, auctions = sum(evaluator.batches().map(sizes), np.zeros((2, groups)))
    return np.asarray(np.divide(weights, auctions, out=np.ones(groups), where=weights > 0))


def held_out_gains(holdout: Evaluator, single: PolicySpec, tuned: PolicySpec) -> list[HeldOutLift]:
    """The lifts of `tuned` over `single`, under each response that needs no rounds."""
    responses = [r for r in holdout.settings.responses if not r.in_rounds] or [FIXED]
    return [
        HeldOutLift(
            bidders=response.name,
            **holdout.measure(
                [Counterfactual(single, response), Counterfactual(tuned, response)]
            ).row(1, named=True),
        )
        for response in responses
    ]
