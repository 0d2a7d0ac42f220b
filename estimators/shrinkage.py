"""Shrink the estimates of many groups towards their common value, by empirical Bayes."""

from typing import NamedTuple

import numpy as np

from replay.arrays import Floats


class Shrunk(NamedTuple):
    common: float
    between: float
    """The standard deviation of the groups' true values."""
    common_se: float
    """The part of the common value's standard error that comes from having only these groups."""
    each: Floats
    each_se: Floats
    trust: Floats
    """The weight that each group's own estimate gets, from 0 to 1."""


def shrink(estimate: Floats, precision: Floats, common: float | None = None) -> Shrunk:
    """A group whose `precision` is 0 gets the common value, which is estimated unless it is given.

    The spread between groups is DerSimonian and Laird's moment estimate.
    """
    groups, total, between = int(np.count_nonzero(precision)), precision.sum(), 0.0
    if groups > 1:
        excess = precision @ (estimate - precision @ estimate / total) ** 2 - (groups - 1)
        between = max(excess, 0.0) / (total - precision @ precision / total)
    weight = precision / (1 + between * precision)
    pooled_variance = 1 / max(weight.sum(), 1e-300)
    if common is None:
        common = float(weight @ estimate * pooled_variance)
    trust = between * weight
    # Groups may differ even where the estimate says not, so errors allow for its standard error.
    spread = between + (np.sqrt(2 / (weight @ weight)) if groups > 1 else 0.0)
    return Shrunk(
        common,
        float(np.sqrt(between)),
        float(np.sqrt(between / max(groups, 1))),
        common + trust * (estimate - common),
        np.sqrt(spread / (1 + spread * precision) + (1 - trust) ** 2 * pooled_variance),
        trust,
    )
