"""The traffic that an A/B test needs."""

import math

import numpy as np

from pipeline.evaluation.evaluator import Evaluator
from pipeline.evaluation.market import ReplayBatch, Scenario
from pipeline.evaluation.recommendation import Experiment

_NORMALS = 1.959964 + 0.841621  # For a two-sided test at 5%, with 80% power.


def size_experiment(
    evaluator: Evaluator, control: Scenario, treatment: Scenario, lift: float | None
) -> Experiment | None:
    """Advertisers do not adapt to a slice of traffic, so a test sees the lift of launch day."""
    if lift is None or lift < 1e-4 or not evaluator.market.clicks.are_chances:
        return None
    log = evaluator.log
    replay_batch = evaluator.market.replay_batch(log.sample)
    (mean, variance), (_, other_variance) = (
        _moments(replay_batch, arm) for arm in (control, treatment)
    )
    if not mean:
        return None
    auctions = math.ceil(
        float(f"{_NORMALS**2 * (variance + other_variance) / (lift * mean) ** 2:.2g}")
    )
    daily = log.auctions * log.mean_weight / len(log.days)
    return Experiment(
        auctions_per_arm=auctions, days=2 * auctions / daily if log.has("timestamp") else None
    )


def _moments(replay_batch: ReplayBatch, scenario: Scenario) -> tuple[float, float]:
    """The mean and variance of what one auction really earns, clicks being a matter of chance."""
    page, auctions = replay_batch.page(scenario), replay_batch.auctions
    clicks = page.clicks(auctions, replay_batch.users)
    auction = auctions.spread(np.arange(len(auctions)))
    revenue = np.bincount(auction, clicks * page.price)
    # Clicks are taken as independent. A cascade user's are less, which errs towards more traffic.
    null_error = np.bincount(auction, clicks * np.maximum(1 - clicks, 0) * page.price**2)
    mean = float(np.average(revenue, weights=auctions.weight))
    return mean, float(np.average(null_error + (revenue - mean) ** 2, weights=auctions.weight))
