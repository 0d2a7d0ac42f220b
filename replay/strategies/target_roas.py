"""The target ROAS strategy: as many sales as can be had at a target return on spend."""

from replay.arrays import Floats
from replay.auctions import Auctions
from replay.strategies.base import Strategy
from replay.strategies.target_cpa import up_to_target


def _sales(auctions: Auctions, _: Floats) -> Floats | None:
    if auctions.conversions is None or auctions.conversion_value is None:
        return None
    return auctions.conversions * auctions.conversion_value


TARGET_ROAS = Strategy("target_roas", up_to_target, counts=_sales, price=lambda target: 1 / target)
