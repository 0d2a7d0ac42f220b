"""Click efficiency: rank by the utility earned for each user who stops at the ad.

After Balakrishnan and Kambhampati, "Click Efficiency: A Unified Optimal Ranking for Online Ads and
Documents". With a slot for every ad, no order earns more from cascade users.
"""

from functools import cache, partial
from typing import Literal, get_args

import numpy as np

from replay.arrays import Floats
from replay.auctions import Auctions
from replay.rankers.base import Ranker
from replay.scoring import Scoring
from replay.users import Users

Utility = Literal["bid", "value", "relevance"]
Assumption = Literal["nothing", "no_abandonment", "equal_stopping", "clicks_follow_relevance"]

_LEAST = 1e-9  # An ad at which nobody stops belongs at the top, but its score must be finite.


@cache
def click_efficiency(utility: Utility = "bid", assume: Assumption = "nothing") -> Ranker:
    """Make the ranker whose score is utility × click chance / chance of stopping.

    Args:
        utility: What a click earns: the "bid", the "value", or the "relevance", which is quality.
        assume: "nothing", or an assumption about users that gives one of the paper's reduced forms:

        | assume                  | by bid             | by relevance        |
        | no_abandonment          | rank by bid        | probability ranking |
        | equal_stopping          | by expected profit | perceived relevance |
        | clicks_follow_relevance |                    | abandonment ranking |

    >>> users = Users.cascade(ctr=[0.1, 0.1], continuation=[0.2, 0.8])
    >>> policy = Policy(slots=2, ranker=click_efficiency())
    >>> allocate(Auctions.of([3, 2]), policy, users).position.tolist()
    [2, 1]
    """
    for given, kind in ((utility, Utility), (assume, Assumption)):
        if given not in get_args(kind):
            raise ValueError(f"unknown setting {given!r}; choose from {', '.join(get_args(kind))}")
    return Ranker(
        "click_efficiency",
        partial(_scoring, utility, assume),
        label="click-efficiency ranking",
        uses_quality=False,
        needs_continuation=assume in ("nothing", "clicks_follow_relevance"),
        caveat=None,
        configure=click_efficiency,
    )


def _scoring(
    utility: Utility, assume: Assumption, auctions: Auctions, users: Users, exponent: float | Floats
) -> Scoring:
    weight = np.maximum(_efficiency(assume, auctions, users), _LEAST**2)
    if utility == "bid":
        return Scoring(weight)
    per_click = auctions.value if utility == "value" else auctions.quality
    return Scoring(np.zeros(len(weight)), bonus=per_click * weight)


def _efficiency(assume: Assumption, auctions: Auctions, users: Users) -> Floats:
    if assume == "no_abandonment":
        return np.ones(len(users.ctr))
    if assume == "equal_stopping":
        return users.ctr
    if users.position_effects is not None:
        raise ValueError("click_efficiency needs cascade users, who have a continuation")
    stopping = 1 - users.continuation
    if assume == "clicks_follow_relevance":
        return auctions.quality / (auctions.quality + np.maximum(stopping - users.ctr, 0))
    return users.ctr / np.maximum(stopping, _LEAST)
