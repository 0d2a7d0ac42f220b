"""The traffic that an A/B test needs to detect a lift in revenue."""

import math
from typing import NamedTuple

import numpy as np

from replay import Allocation, Auctions, Users

_NORMALS = 1.959964 + 0.841621  # For a two-sided test at 5%, with 80% power.


class Moments(NamedTuple):
    mean: float
    variance: float


def revenue_moments(auctions: Auctions, users: Users, page: Allocation) -> Moments:
    """Return the mean and variance of what one auction earns, its clicks being random."""
    clicks = page.clicks(auctions, users)
    auction = np.repeat(np.arange(len(auctions)), auctions.sizes)
    revenue = np.bincount(auction, clicks * page.price)
    # Clicks are taken as independent. A cascade user's are less, which errs towards more traffic.
    click_variance = np.bincount(auction, clicks * np.maximum(1 - clicks, 0) * page.price**2)
    mean = float(np.average(revenue, weights=auctions.weight))
    variance = np.average(click_variance + (revenue - mean) ** 2, weights=auctions.weight)
    return Moments(mean, float(variance))


def auctions_per_arm(control: Moments, treatment: Moments, lift: float) -> int:
    """Return, to two digits, the size of arm that detects `lift` 4 times in 5 at the 5% level.

    >>> auctions_per_arm(Moments(1.0, 1.0), Moments(1.1, 1.0), lift=0.1)
    1600
    """
    needed = _NORMALS**2 * (control.variance + treatment.variance) / (lift * control.mean) ** 2
    return math.ceil(float(f"{needed:.2g}"))
