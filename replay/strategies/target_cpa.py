"""The target CPA strategy: as many conversions as can be had at a target cost for each."""

from replay.arrays import Floats
from replay.strategies.base import BidCurves, Strategy


def up_to_target(curves: BidCurves) -> Floats:
    """The largest multiplier at which cost stays within value, with clicks valued at the target."""
    return curves.largest(curves.value - curves.cost)


TARGET_CPA = Strategy(
    "target_cpa",
    up_to_target,
    counts=lambda auctions, _: auctions.conversions,
    price=lambda target: target,
)
