"""What an A/B test would show, and the traffic that it needs."""

from dataclasses import replace

from estimators.decision.power import auctions_per_arm, revenue_moments
from pipeline.config.policy_spec import PolicySpec
from pipeline.evaluation.chunk import Run
from pipeline.evaluation.evaluator import Evaluator
from pipeline.evaluation.market import Scenario
from pipeline.evaluation.recommendation import Experiment, SplitTest
from pipeline.evaluation.settling import SettlingSample

_LEAST_LIFT = 1e-4


def size_experiment(
    evaluator: Evaluator, control: Scenario, treatment: Scenario, lift: float | None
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
    sample: SettlingSample,
    number: int,
    rule: PolicySpec,
    launch: dict[str, float | None],
) -> SplitTest:
    """Settle a test of each design. Software responds to a test, and people do not.

    Where only the traffic is split, a campaign meets its limit over both arms with one multiplier.
    So spend moves between the arms, as it could not in a launch.
    """
    logged, world = evaluator.market.logged.rule, evaluator.market.world
    assert world is not None
    runs = [Run(its, only_software=True) for its in (logged, rule)]
    runs.append(replace(runs[1], splits_traffic=True))
    control, treatment, shared = (its.scenario for its in sample.settle(evaluator, runs))

    def lifts(*arms: Scenario) -> dict[str, float | None]:
        return dict(zip(evaluator.metrics, evaluator.lifts(arms).row(1), strict=True))

    apart = lifts(control, treatment)
    change, sized = abs(apart["revenue"] or 0), None
    if change >= evaluator.study.settings.study.min_revenue_gain:
        sized = size_experiment(evaluator, control, treatment, change)
    return SplitTest(
        number=number,
        world=world.name,
        launch=launch,
        traffic_split=lifts(replace(shared, rule=logged), shared),
        budget_split=apart,
        experiment=sized and sized.model_copy(update={"design": "budget_split"}),
    )
