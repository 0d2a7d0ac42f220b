"""The traffic that an A/B test needs."""

from estimators.decision.power import auctions_per_arm, revenue_moments
from pipeline.evaluation.evaluator import Evaluator
from pipeline.evaluation.market import Scenario
from pipeline.evaluation.recommendation import Experiment


def size_experiment(
    evaluator: Evaluator, control: Scenario, treatment: Scenario, lift: float | None
) -> Experiment | None:
    """Size a test that would detect the revenue `lift`, unless it is too small to detect.

    Advertisers do not adapt to a slice of traffic, so a test sees the lift of launch day.
    """
    log = evaluator.log
    is_sized = evaluator.market.clicks.are_chances or log.all_per_impression
    if lift is None or lift < 1e-4 or not is_sized:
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
    daily = log.auctions * log.mean_weight / len(log.days)
    return Experiment(
        auctions_per_arm=needed, days=2 * needed / daily if log.has("timestamp") else None
    )
