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
    if lift is None or lift < 1e-4 or not evaluator.market.clicks.are_chances:
        return None
    log = evaluator.log
    replay_batch = evaluator.market.replay_batch(log.sample)
    before, after = (
        revenue_moments(replay_batch.auctions, replay_batch.users, replay_batch.page(arm))
        for arm in (control, treatment)
    )
    if not before.mean:
        return None
    auctions = auctions_per_arm(before, after, lift)
    daily = log.auctions * log.mean_weight / len(log.days)
    return Experiment(
        auctions_per_arm=auctions, days=2 * auctions / daily if log.has("timestamp") else None
    )
