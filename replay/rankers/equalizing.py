"""Equalizing scores, which give a ceiling on revenue.

After Li et al., "An Adaptive Online Ad Auction Scoring Algorithm for Revenue Maximization". A
platform that knew the values could score each ad by bid over value. Every ad must then bid its
value and pay it, and the platform is free to choose the page of greatest value.
"""

from dataclasses import replace

import numpy as np

from replay.arrays import Ints
from replay.auctions import value_in_own_unit
from replay.jit import kernel
from replay.outcomes import Allocation
from replay.rankers.base import PageMechanism
from replay.rankers.markov.auction import markov_auction
from replay.ranking import rank
from replay.scoring import Scoring, Terms
from replay.users import Users


def _assign(terms: Terms, users: Users) -> Allocation:
    # No price may exceed its bid, so bids under the values hold the ceiling down.
    most = np.minimum(terms.bid, terms.in_clicks(value_in_own_unit(terms.auctions)) / terms.credit)
    paying = replace(terms, bid=most * terms.credit, reserve=terms.reserve * terms.credit)
    if users.position_effects is None:
        page = markov_auction(paying, users, priced=False)
    else:
        # No rival sets a price, so the ranking need not reach past the last slot.
        score, order = rank(replace(paying, slots=terms.slots - 1), Scoring(users.ctr))
        page = Allocation(_positions(terms.auctions.offsets, order), most, score, order)
    return replace(page, price=np.where(page.position > 0, most, 0.0))


@kernel
def _positions(offsets: Ints, order: Ints) -> Ints:
    position = np.zeros(len(order), np.int64)
    for auction in range(len(offsets) - 1):
        for slot, row in enumerate(order[offsets[auction] : offsets[auction + 1]]):
            if row < 0:
                break
            position[row] = slot + 1
    return position


EQUALIZING = PageMechanism(
    "equalizing",
    _assign,
    label="equalizing scores",
    uses_quality=False,
    launchable=False,
    pricing="gsp",
    caveat=None,
)
