"""Whether the log can speak for a policy."""

import numpy as np

from pipeline.steps.rule import LoggedRule
from replay.auctions import Auctions
from replay.gsp import NOISE
from replay.policy import Policy
from replay.rankers import RANKERS

_NEGLIGIBLE = 0.01


def unsupported_reason(policy: Policy, rule: LoggedRule, sample: Auctions) -> str | None:
    """Why the policy may need candidates that the log has dropped, if it may."""
    logged, coverage = rule.policy, rule.coverage
    if policy == logged:
        return None
    if not coverage.losers:
        return "The log holds no losing candidates, who set prices and would fill emptied slots."

    def reserves(of: Policy) -> np.ndarray:
        return sample.floor if of.reserve_price is None else np.array(of.reserve_price)

    before, after = reserves(logged), reserves(policy)
    if not coverage.under_reserve_price and np.mean(after < before * (1 - NOISE)) > _NEGLIGIBLE:
        return "It lowers a per-click reserve, and the log holds no bids under that reserve."
    if logged.reserve_score and not coverage.under_reserve_score:
        scores_no_higher = policy.exponent == logged.exponent and np.all(
            after * RANKERS[policy.ranker].anchored >= before * RANKERS[logged.ranker].anchored
        )
        if not scores_no_higher or policy.reserve_score < logged.reserve_score:
            return "It may admit ads under the logged reserve score, and the log holds none."
    return None
