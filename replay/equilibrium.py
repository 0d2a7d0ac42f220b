"""Equilibria of the generalised second-price auction, and tests of them.

In a symmetric Nash equilibrium (SNE) no ad would rather have another's slot at that ad's price
(Varian, "Position Auctions"). For cascade users the lowest one is that of Balakrishnan and
Kambhampati's Theorem 4.
"""

from dataclasses import replace
from typing import Literal

import numpy as np

from replay.arrays import Bools, Floats
from replay.auctions import Auctions
from replay.engine import allocate
from replay.policy import LOGGED, Policy
from replay.rankers.base import PageMechanism
from replay.ranking import rank
from replay.scoring import least_bid, score_at
from replay.users import Users

_MARGIN = 1e-9

UPPER_BOUND = "an upper bound on revenue"


def equilibrium_bids(auctions: Auctions, policy: Policy, users: Users) -> Floats:
    """Find the bids of the lowest symmetric Nash equilibrium (SNE).

    The top ad and the losers bid their values. Under "score" with a reserve price, no bid is put
    under the reserve, and the result need not be an SNE (Roberts et al., Appendix A).

    Args:
        auctions: The candidates, with their values.
        policy: A rule whose scores rise in a straight line with the bid.
        users: How users click.

    Returns:
        (candidate) Bids in money per click.

    >>> users = Users.position([0.1] * 3, [1, 0.5])
    >>> equilibrium_bids(Auctions.of([10, 4, 2]), Policy(slots=2), users).tolist()
    [10.0, 3.0, 2.0]
    """
    users.check(len(auctions.bid))
    _require_per_click(auctions)
    terms, scoring = policy.terms(auctions, at_values=True), policy.scoring(auctions, users)
    if scoring.curves is not None or not scoring.weight.all():
        raise ValueError("equilibrium bids need scores that rise in a straight line with the bid")
    weight, bonus, anchor = scoring.weight, scoring.bonuses, terms.anchor
    least = np.maximum(terms.reserve_score, score_at(terms.reserve, weight, bonus, anchor))
    score, order = rank(terms, scoring)
    bids, decay = terms.bid.copy(), users.decay(policy.slots)
    below = np.full(len(auctions), np.nan)
    for place in range(min(policy.slots, auctions.sizes.max(initial=0) - 1), 0, -1):
        deep = np.flatnonzero(auctions.sizes > place)
        deep = deep[order[auctions.offsets[deep] + place] >= 0]
        rows = order[auctions.offsets[deep] + place]
        kept = decay[place - 1] * users.continuation[rows]
        below[deep] = (1 - kept) * score[rows] + kept * np.fmax(below[deep], least[rows])
        bids[rows] = least_bid(below[deep], weight[rows], bonus[rows], anchor[rows])
    return bids


def is_equilibrium(
    auctions: Auctions, policy: Policy, users: Users, kind: Literal["sne", "nash"] = "sne"
) -> Bools:
    """Test whether no ad gains by moving to another slot, or by leaving.

    Args:
        auctions: The candidates, with their bids and values.
        policy: A rule with plain GSP prices, and scores that rise in a straight line with the bid.
        users: How users click.
        kind: With "nash", an ad that moves up must outbid the ad that it displaces. With "sne", it
            must not want the move even at that ad's price. Cascade users have no such fixed slots
            to envy, so for them the two tests are the same.

    Returns:
        (auction) Whether each is in equilibrium.

    >>> auctions = Auctions.of([10, 3, 2, 10, 9, 2], value=[10, 4, 2] * 2, sizes=[3, 3])
    >>> is_equilibrium(auctions, Policy(slots=2), Users.position([0.1] * 6, [1, 0.5])).tolist()
    [True, False]
    """
    if kind not in ("sne", "nash"):
        raise ValueError(f"unknown kind {kind!r}; choose sne or nash")
    _require_per_click(auctions)
    adjusted = policy.increment or policy.rounding != "none"
    if policy.pricing != "gsp" or policy.one_per_advertiser or adjusted:
        raise ValueError("the test is for plain GSP prices, with every ad bidding alone")
    terms, scoring = policy.terms(auctions), policy.scoring(auctions, users)
    if scoring.curves is not None or not scoring.weight.all():
        raise ValueError("the test needs scores that rise in a straight line with the bid")
    page = allocate(auctions, policy, users)
    profit = page.clicks(auctions, users) * (auctions.value - page.price)
    bonus, anchor = scoring.bonuses, terms.anchor
    ranked = rank(replace(terms, slots=policy.slots + 1), scoring).order
    effects = users.effects(min(policy.slots, auctions.sizes.max(initial=0)))

    def has_no_better_slot(row: int, leaders: list[int]) -> bool:
        place = leaders.index(row) if row in leaders else len(leaders)
        rivals = [other for other in leaders if other != row]
        scores = np.append(page.score[rivals], [0.0, 0.0])
        best, reach = 0.0, 1.0
        for slot in range(min(len(effects), len(rivals) + 1)):
            to_beat = scores[slot]
            if kind == "sne" and slot < place and users.position_effects is not None:
                to_beat = page.score[leaders[slot + 1]] if slot + 1 < len(leaders) else 0.0
            needed = max(to_beat, terms.reserve_score)
            threshold = least_bid(needed, scoring.weight[row], bonus[row], anchor[row])
            price = terms.credit[row] * max(terms.reserve[row], threshold)
            best = max(best, reach * effects[slot] * users.ctr[row] * (auctions.value[row] - price))
            reach *= users.continuation[rivals[slot]] if slot < len(rivals) else 0.0
        return bool(profit[row] >= best - _MARGIN * users.ctr[row] * auctions.value[row])

    stable = np.empty(len(auctions), np.bool_)
    for auction, (first, end) in enumerate(
        zip(auctions.offsets, auctions.offsets[1:], strict=False)
    ):
        leaders = [row for row in ranked[first:end].tolist() if row >= 0]
        stable[auction] = all(has_no_better_slot(row, leaders) for row in range(first, end))
    return stable


def equilibrium_caveat(policy: Policy, auctions: Auctions) -> str | None:
    """Say what `bidders="equilibrium"` computes, where the theory gives no lowest SNE.

    Args:
        policy: The rule.
        auctions: The candidates, whose reserves and qualities decide whether the theory holds.

    Returns:
        A note for users, or None if the result is a true equilibrium.

    >>> auctions = Auctions.of([3, 2])
    >>> equilibrium_caveat(Policy(slots=1), auctions) is None
    True
    >>> equilibrium_caveat(Policy(slots=1, pricing="first_price"), auctions).split(".")[0]
    'First price has no equilibrium in fixed bids'
    """
    rule = policy.rule
    if isinstance(rule, PageMechanism) or policy.pricing == "vcg":
        return None
    if policy.pricing == "first_price":
        return (
            "First price has no equilibrium in fixed bids. These are the truthful payments for "
            "the same ranking."
        )
    if rule.caveat:
        return rule.caveat
    if auctions.pays_per_impression and policy.slots > 1:
        return (
            "No equilibrium is known for bids per impression on a page of several slots. These "
            "are the truthful payments for the same ranking."
        )
    if policy.has_bonus and policy.slots > 1:
        return "A bonus in the score may leave no SNE. These are the truthful payments."
    by_bid = policy.exponent == 0 and not policy.exponents
    is_flat = policy.quality == LOGGED and not np.ptp(auctions.quality)
    alike = rule.plain and not policy.formula and (by_bid or is_flat)
    reserves = policy.reserves(auctions)
    if not policy.anchored and reserves.any() and not (alike and not np.ptp(reserves)):
        return (
            "A reserve price that is not anchored may leave no SNE. These are the truthful "
            f"payments, {UPPER_BOUND}."
        )
    if policy.one_per_advertiser:
        return "This is the lowest SNE among each advertiser's best ad by value."
    return None


def _require_per_click(auctions: Auctions) -> None:
    if auctions.unit is not None and auctions.unit.any():
        raise ValueError("the theory of these equilibria is for bids per click")


substitute = equilibrium_caveat
"""An alias of `equilibrium_caveat`, for programs that import this name."""
