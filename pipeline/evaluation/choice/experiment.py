"""What an A/B test would show, and the traffic that it needs."""

from dataclasses import replace

import polars as pl

from estimators.decision.power import auctions_per_arm, revenue_moments
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import FIXED
from pipeline.evaluation.choice.recommendation import Experiment, SplitTest
from pipeline.evaluation.evaluation import Evaluation
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.settling.chunk import SettlingRun
from pipeline.evaluation.settling.sample import SettlingSample
from pipeline.fits.fitted_market import Counterfactual
from replay.outcomes import by_metric

_LEAST_LIFT = 1e-4
_BOUND = 0.05  # A traffic split misleads once budgets or targets bind on this share of spend.
_SIZES = {
    "policy": pl.String,
    "number": pl.Int64,
    "design": pl.String,
    "revenue_lift": pl.Float64,
    "auctions_per_arm": pl.Int64,
    "days": pl.Float64,
}


def experiment_sizes(evaluation: Evaluation) -> pl.DataFrame:
    """Table the design, expected revenue lift and size of an A/B test of each policy.

    No test can show a scenario, and none is sized for a lift that is too small to detect.
    """
    evaluator, policies, rows = evaluation.evaluator, evaluation.policies, []
    launch = evaluation.replays.table.filter(bidders=FIXED.name)["revenue_lift"]
    for row in policies.table[1:].select("policy", "number").to_dicts():
        rule, lift = policies.rules[row["number"]], launch[row["number"]]
        if rule.is_scenario:
            rows.append(row)
            continue
        if needs_budget_split(evaluator, rule):
            test = split_test(evaluator, row["number"], rule, {})
            design, lift, size = "budget_split", test.budget_split["revenue"], test.experiment
        else:
            control, treatment = evaluation.counterfactuals(FIXED, [row["number"]])
            size = size_experiment(evaluator, control, treatment, lift and abs(lift))
            design = "traffic_split"
        rows.append(row | {"design": design, "revenue_lift": lift} | dict(size or {}))
    return pl.from_dicts(rows, _SIZES)


def needs_budget_split(evaluator: Evaluator, rule: PolicySpec) -> bool:
    """Whether a test of the policy must split budgets as well as traffic.

    It must if budgets or targets bind on enough spend. The answer is False for a ranker that
    chooses whole pages.
    """
    world, has_rounds = evaluator.market.world, not any(e.traits.whole_page for e in rule.each)
    return has_rounds and world is not None and world.bound_share > _BOUND


def size_experiment(
    evaluator: Evaluator, control: Counterfactual, treatment: Counterfactual, lift: float | None
) -> Experiment | None:
    """Size a test that would detect the revenue `lift`, unless it is too small to detect."""
    log = evaluator.log
    is_sized = evaluator.market.clicks.are_chances or log.all_per_impression
    if lift is None or lift < _LEAST_LIFT or not is_sized:
        return None
    replay_batch, auctions = evaluator.market.replay_batch(log.sample), log.sample.auctions()
    is_random = auctions.billed.per_impression == 0
    before, after = (
        revenue_moments(auctions.offsets, auctions.weight, o.amounts["revenue"], o.price, is_random)
        for o in map(replay_batch.outcome, (control, treatment))
    )
    if not before.mean:
        return None
    needed = auctions_per_arm(before, after, lift)
    daily = log.auctions * log.mean_weight / log.duration
    return Experiment(
        auctions_per_arm=needed, days=2 * needed / daily if log.has("timestamp") else None
    )


def split_test(
    evaluator: Evaluator,
    number: int,
    rule: PolicySpec,
    launch: dict[str, float | None],
) -> SplitTest:
    """Predict the lifts that a traffic split and a budget split would each show.

    Bidding software responds to a test, and manual bidders do not. In a traffic split, a campaign
    meets its budget or target over both arms with one bid multiplier. So spend moves between the
    arms, as it could not in a launch.
    """
    logged, world = evaluator.market.logged.rule, evaluator.market.world
    assert world is not None
    runs = [SettlingRun(policy, only_software=True) for policy in (logged, rule)]
    runs.append(replace(runs[1], splits_traffic=True))
    control, treatment, shared = (
        settled.counterfactual for settled in SettlingSample.of(evaluator).settle(evaluator, runs)
    )

    arms = [control, treatment, replace(shared, rule=logged), shared]
    totals = by_metric(evaluator.by_group(arms).sum(1))

    def lifts(first: int) -> dict[str, float | None]:
        pairs = {metric: totals[metric][first : first + 2] for metric in evaluator.metrics}
        return {metric: b / a - 1 if a > 0 else None for metric, (a, b) in pairs.items()}

    apart = lifts(0)
    change, sized = abs(apart["revenue"] or 0), None
    if change >= evaluator.settings.min_revenue_gain:
        sized = size_experiment(evaluator, control, treatment, change)
    return SplitTest(
        number=number,
        world=world.name,
        launch=launch,
        traffic_split=lifts(2),
        budget_split=apart,
        experiment=sized and sized.model_copy(update={"design": "budget_split"}),
    )
