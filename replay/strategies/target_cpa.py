"""As many conversions as can be had at a target cost for each."""

from replay.arrays import Floats
from replay.auctions import Auctions
from replay.strategies.base import BidCurves, Strategy


def up_to_target(curves: BidCurves) -> Floats:
    """Clicks are valued at the target, so it is met while they cost no more than their value."""
    return curves.largest(curves.value - curves.cost)


def conversions(auctions: Auctions, ctr: Floats) -> Floats:
    """Such bids follow the conversion rate, so where no rate is known they stand in for it."""
    if auctions.conversions is None:
        return auctions.bid * auctions.units_per_click(ctr)
    return auctions.conversions


TARGET_CPA = Strategy("target_cpa", up_to_target, counts=conversions, price=lambda target: target)
