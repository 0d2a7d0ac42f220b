"""As many conversions as can be had at a target cost for each."""

from replay.arrays import Floats
from replay.strategies.base import BidCurves, Strategy


def up_to_target(curves: BidCurves) -> Floats:
    """Clicks are valued at the target, so it is met while they cost no more than their value."""
    return curves.largest(curves.value - curves.cost)


TARGET_CPA = Strategy(
    "target_cpa",
    up_to_target,
    counts=lambda auctions, _: auctions.conversions,
    price=lambda target: target,
)
