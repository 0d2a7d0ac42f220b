"""The traffic that an A/B test needs to detect a lift in revenue."""

import math
from typing import NamedTuple

import numpy as np

from replay.arrays import Bools, Floats, Ints

_NORMALS = 1.959964 + 0.841621  # For a two-sided test at 5%, with 80% power.


class RevenueMoments(NamedTuple):
    mean: float
    variance: float


def revenue_moments(
    offsets: Ints, weight: Floats, spend: Floats, price: Floats, is_random: Bools
) -> RevenueMoments:
    """Return the mean and variance of what one auction earns, given each candidate's `spend`.

    `is_random` marks those who pay for a click or a conversion, which may or may not come.
    """
    revenue = np.add.reduceat(spend, offsets[:-1])
    # Clicks are taken as independent. A cascade user's are less, which errs towards more traffic.
    chance_variance = np.add.reduceat(
        spend * np.maximum(price - spend, 0) * is_random, offsets[:-1]
    )
    mean = float(np.average(revenue, weights=weight))
    return RevenueMoments(
        mean, float(np.average(chance_variance + (revenue - mean) ** 2, weights=weight))
    )


def auctions_per_arm(control: RevenueMoments, treatment: RevenueMoments, lift: float) -> int:
    """Return, to two digits, the size of arm that detects `lift` 4 times in 5 at the 5% level.

    >>> auctions_per_arm(RevenueMoments(1.0, 1.0), RevenueMoments(1.1, 1.0), lift=0.1)
    1600
    """
    needed = _NORMALS**2 * (control.variance + treatment.variance) / (lift * control.mean) ** 2
    return math.ceil(float(f"{needed:.2g}"))
