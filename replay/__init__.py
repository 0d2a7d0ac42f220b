"""Auction rules, prices and equilibria. Arrays in, frozen results out.

The names here are the public API; docs/python.md shows them in use. The examples in their
docstrings assume `from replay import *` and `import numpy as np`. Money is in the currency of the
bids, and a shape of (candidate) means one entry for each row of the `Auctions`.
"""

from replay.auctions import Auctions
from replay.engine import allocate, replay
from replay.equilibrium import equilibrium_bids, is_equilibrium
from replay.outcomes import Allocation, Totals
from replay.policy import Policy
from replay.rankers.base import Ranker
from replay.rankers.click_efficiency import click_efficiency
from replay.rankers.virtual_value import optimal_reserve, virtual_value
from replay.scoring import Scoring
from replay.strategies.base import BidCurves, Strategy
from replay.users import Users

__all__ = [
    "Allocation",
    "Auctions",
    "BidCurves",
    "Policy",
    "Ranker",
    "Scoring",
    "Strategy",
    "Totals",
    "Users",
    "allocate",
    "click_efficiency",
    "equilibrium_bids",
    "is_equilibrium",
    "optimal_reserve",
    "replay",
    "virtual_value",
]
