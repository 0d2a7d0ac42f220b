"""Whether the log can speak for a policy."""

import numpy as np

from pipeline.rules import Rule
from pipeline.steps.world import Scene
from replay.arrays import NOISE

_NEGLIGIBLE = 0.01


def unsupported_reason(rule: Rule, scene: Scene) -> str | None:
    """Why the rule may need candidates that the log has dropped, or clicks that it never saw."""
    world = scene.world
    logged, coverage = world.logged.rule, world.logged.coverage
    if rule == logged:
        return None
    if not coverage.losers:
        return "The log holds no losing candidates, who set prices and would fill emptied slots."
    if rule.slots > max(
        logged.slots, 0 if world.clicks.fitted else len(world.clicks.position_effects)
    ):
        return "It has more slots than the log, so their clicks are extrapolated."

    before, after = (world.policy(r).reserves(scene.auctions) for r in (logged, rule))
    if not coverage.under_reserve_price and np.mean(after < before * (1 - NOISE)) > _NEGLIGIBLE:
        return "It lowers a per-click reserve, and the log holds no bids under that reserve."
    if logged.reserve_score and not coverage.under_reserve_score:
        same_weights = (
            rule.is_plain
            and rule.quality == logged.quality
            and rule.exponent == logged.exponent
            and not rule.by_keyword
        )
        anchors = after * (rule.ranker == "anchored") >= before * (logged.ranker == "anchored")
        if not (same_weights and anchors.all() and rule.reserve_score >= logged.reserve_score):
            return "It may admit ads under the logged reserve score, and the log holds none."
    return None
