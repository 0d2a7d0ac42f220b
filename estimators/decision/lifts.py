"""Lifts over a baseline, and the two sources of their error.

The last axis of every array of totals has an entry for each policy, the baseline first.
"""

import numpy as np

from replay.arrays import Floats

Z = 2.0
"""Student's 97.5% point for the 60 or so degrees of freedom that each variance has."""

_FEWEST_GROUPS = 10


def lift(totals: Floats) -> Floats:
    """Return each policy's relative change from the baseline, or NaN where that is 0."""
    return totals / np.where(totals[..., :1] > 0, totals[..., :1], np.nan) - 1


def traffic_variance(by_group: Floats) -> Floats:
    """Return each lift's variance, from (metric × group × policy) totals of random groups.

    With G groups, it is `G / (G − 1) × Σ (policy − (1 + lift) × baseline)² / (Σ baseline)²`, summed
    over the groups: the variance of a ratio estimator. It is NaN if too few groups have traffic.
    """
    totals, has_traffic = by_group.sum(1), np.asarray((by_group > 0).any(0))
    groups = (has_traffic | has_traffic[:, :1]).sum(0)
    groups = np.where(groups < _FEWEST_GROUPS, np.nan, groups)
    residuals = by_group - (1 + lift(totals))[:, None] * by_group[..., :1]
    return np.asarray(
        np.square(residuals).sum(1) / totals[:, :1].clip(1e-150) ** 2 * groups / (groups - 1)
    )


def model_variance(shifts: Floats) -> Floats:
    """Return each lift's variance, from its (draw × metric × 2 × ...) shifts under draws.

    Each draw of the click model is replayed on two separate samples of auctions. The square of one
    shift would count the sample's own noise as well; the product of the two does not.
    """
    return np.asarray(np.maximum(np.nan_to_num(shifts.prod(2)).mean(0), 0))
