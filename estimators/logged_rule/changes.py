"""Detect a log that two rules produced, one after the other or side by side."""

from collections.abc import Collection
from dataclasses import dataclass
from datetime import datetime

import numpy as np
import polars as pl

from estimators.logged_rule.checker import RuleChecker
from estimators.logged_rule.fidelity import MOSTLY, mostly
from replay import Policy

_FEWEST_AUCTIONS = 30


@dataclass(frozen=True)
class RuleChange:
    """How two rules share one log."""

    current: Policy
    """The later rule, or the more common one if the two are mixed."""
    other: Policy
    time: datetime | None
    """When `current` took over, or None if the two ran side by side."""


def other_rule(
    sample: RuleChecker, policy: Policy, guess: Policy, free: Collection[str]
) -> Policy | None:
    """Find a second rule that explains nearly all the auctions that `policy` does not, if any.

    The search starts from `guess`, and changes its `free` settings.
    """
    fails = sample.fails(policy)
    if min(fails.sum(), (~fails).sum()) < _FEWEST_AUCTIONS:
        return None
    other = sample.where(fails).infer(guess, free)
    also_fails = sample.fails(other)
    is_needed = (also_fails & ~fails).sum() >= _FEWEST_AUCTIONS
    return other if is_needed and mostly(fails, ~also_fails) else None


def change_of_rule(
    sample: RuleChecker, times: pl.Series, policy: Policy, other: Policy
) -> RuleChange:
    """Find the moment that best separates the two rules' auctions, given each auction's time."""
    order = times.arg_sort().to_numpy()
    # +1 where only `policy` holds, and −1 where only the other does.
    votes = (sample.fails(other).astype(int) - sample.fails(policy))[order]
    split = np.abs(2 * votes.cumsum() - votes.sum())
    last = min(int(split.argmax()), len(order) - 2)
    if times.null_count() or split[last] < MOSTLY * np.abs(votes).sum():
        usual, rarer = (policy, other) if votes.sum() >= 0 else (other, policy)
        return RuleChange(usual, rarer, None)
    before, after = (policy, other) if votes[: last + 1].sum() > 0 else (other, policy)
    return RuleChange(after, before, times[int(order[last + 1])])
