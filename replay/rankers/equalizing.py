"""The ceiling on revenue.

After Li et al., "An Adaptive Online Ad Auction Scoring Algorithm for Revenue Maximization". A
platform that knew the values could score each ad by bid over value. Every ad must then bid its
value and pay it, and the platform is free to choose the page that is worth most.
"""

from dataclasses import replace

import numpy as np

from replay.kernels.general import rank_and_price
from replay.outcomes import Allocation
from replay.rankers.base import PageMechanism, Scoring
from replay.rankers.markov.auction import markov_auction
from replay.scoring import Terms
from replay.users import Users


def _assign(terms: Terms, users: Users) -> Allocation:
    # No price may exceed its bid, so bids under the values hold the ceiling down.
    most = np.minimum(terms.bid, terms.auctions.value / terms.credit)
    paying = replace(terms, bid=most * terms.credit, reserve=terms.reserve * terms.credit)
    if users.position_effects is None:
        page = markov_auction(paying, users, priced=False)
    else:
        page = rank_and_price(paying, Scoring(users.ctr), users, "first_price")
    return replace(page, price=np.where(page.position > 0, most, 0.0))


EQUALIZING = PageMechanism("equalizing", _assign, "gsp")
