"""As many sales as can be had at a target return on spend."""

from replay.arrays import Floats
from replay.auctions import Auctions
from replay.strategies.base import Strategy
from replay.strategies.target_cpa import up_to_target


def _sales(auctions: Auctions, ctr: Floats) -> Floats:
    """Such bids follow the expected sales, so where those are unknown they stand in for them."""
    if auctions.conversions is None or auctions.conversion_value is None:
        return auctions.bid * auctions.units_per_click(ctr)
    return auctions.conversions * auctions.conversion_value


TARGET_ROAS = Strategy("target_roas", up_to_target, counts=_sales, price=lambda target: 1 / target)
