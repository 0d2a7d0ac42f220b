"""The traffic that an A/B test needs."""

import math

import numpy as np

from pipeline.steps.bench import Bench
from pipeline.steps.recommendation.result import Experiment
from pipeline.steps.world import Scenario, Scene

_NORMALS = 1.959964 + 0.841621  # For a two-sided test at 5%, with 80% power.


def size_experiment(
    bench: Bench, control: Scenario, treatment: Scenario, lift: float | None
) -> Experiment | None:
    """Advertisers do not adapt to a slice of traffic, so a test sees the lift of launch day."""
    if lift is None or lift < 1e-4 or not bench.world.clicks.are_chances:
        return None
    log = bench.log
    scene = bench.world.scene(log.sample)
    (mean, variance), (_, other_variance) = (_moments(scene, arm) for arm in (control, treatment))
    if not mean:
        return None
    auctions = math.ceil(
        float(f"{_NORMALS**2 * (variance + other_variance) / (lift * mean) ** 2:.2g}")
    )
    daily = log.auctions * log.mean_weight / len(log.days)
    return Experiment(
        auctions_per_arm=auctions, days=2 * auctions / daily if log.has("timestamp") else None
    )


def _moments(scene: Scene, scenario: Scenario) -> tuple[float, float]:
    """The mean and variance of what one auction really earns, clicks being a matter of chance."""
    page, auctions = scene.page(scenario), scene.auctions
    clicks = page.clicks(auctions, scene.users)
    auction = auctions.spread(np.arange(len(auctions)))
    revenue = np.bincount(auction, clicks * page.price)
    # Clicks are taken as independent. A cascade user's are less, which errs towards more traffic.
    luck = np.bincount(auction, clicks * np.maximum(1 - clicks, 0) * page.price**2)
    mean = float(np.average(revenue, weights=auctions.weight))
    return mean, float(np.average(luck + (revenue - mean) ** 2, weights=auctions.weight))
