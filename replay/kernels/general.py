"""Rank and price auctions under one policy with any settings. The fast kernels must agree with it.

An ad has a threshold bid for each rival below it: the least bid that keeps it ahead of that rival.
GSP charges the highest threshold for all the ad's clicks. The truthful (Myerson) price charges each
threshold for the clicks that it adds, which is also what GSP earns in its lowest symmetric Nash
equilibrium (SNE).
"""

from dataclasses import replace
from typing import Literal, NamedTuple, get_args

import numpy as np

from replay.arrays import NOISE, Floats, Ints
from replay.auctions import Auctions, with_forecast
from replay.jit import inline, kernel
from replay.outcomes import Allocation
from replay.policy import Policy
from replay.rankers.base import PageMechanism, Ranker
from replay.ranking import LONG_PAGE, rank
from replay.scoring import Curves, Scoring, Terms, least_bid_of_row
from replay.users import Users

Bidders = Literal["fixed", "equilibrium"]
Charge = Literal["gsp", "vcg", "first_price", "highest_sne"]


class _PriceTerms(NamedTuple):
    """What it takes to turn a rival's score into a bid. Parts that do not apply are empty."""

    weight: Floats
    bonus: Floats
    reserve: Floats
    anchored: bool
    reserve_score: float
    increment: float
    per_click: Floats


_NOTHING = np.empty(0)


def charge_for(policy: Policy, bidders: Bidders) -> Charge:
    """The pricing to compute. In equilibrium, every pricing earns the truthful (VCG) payments."""
    if bidders not in get_args(Bidders):
        raise ValueError(f"unknown bidders {bidders!r}; choose from {', '.join(get_args(Bidders))}")
    return "vcg" if bidders == "equilibrium" else policy.pricing


def has_highest_sne(policy: Policy, bidders: Bidders) -> bool:
    """Whether the policy has a range of equilibria, whose top is reported as well."""
    return bidders == "equilibrium" and policy.pricing == "gsp" and isinstance(policy.rule, Ranker)


def run(
    auctions: Auctions,
    users: Users,
    policy: Policy,
    bidders: Bidders,
    charge: Charge,
    scoring: Scoring | None = None,
) -> Allocation:
    """Allocate and price every auction under one policy. Pass `scoring` if it is already known."""
    auctions = with_forecast(auctions, users)
    terms = policy.terms(auctions, at_values=bidders == "equilibrium")
    if isinstance(policy.rule, PageMechanism):
        page = policy.rule.assign(terms, auctions.forecast or users)
    else:
        page = rank_and_price(terms, scoring or policy.scoring(auctions, users), users, charge)
    price, bid = terms.in_own_unit(page.price), terms.in_own_unit(terms.bid)
    price = terms.billing.under(charge).rounded(price)
    # Adding 0 turns the −0 of rounding up into 0.
    price = np.minimum(price, bid) * terms.credit + 0.0
    if bidders == "equilibrium" and auctions.pays_per_impression:
        # In equilibrium, a bid per impression falls in proportion to the slot's attention.
        seen = page.clicks(auctions, replace(users, ctr=np.ones(len(price))))
        price = np.where(auctions.billed.per_impression > 0, price * seen, price)
    return replace(page, price=price)


def rank_and_price(terms: Terms, scoring: Scoring, users: Users, charge: Charge) -> Allocation:
    """Fill each page by score, and price it per click, before rounding and credits."""
    score, order = rank(terms, scoring)
    price_terms = _PriceTerms(
        scoring.weight,
        _NOTHING if scoring.bonus is None else scoring.bonus,
        terms.reserve,
        terms.anchored,
        terms.reserve_score,
        0.0 if terms.increment_on_reserve else terms.billing.increment,
        _NOTHING if terms.per_click is None else terms.per_click,
    )
    by_threshold = charge in ("vcg", "highest_sne")
    offsets, highest = terms.auctions.offsets, charge == "highest_sne"
    decay = users.decay(terms.slots) if by_threshold else np.zeros(terms.slots)
    is_linear = scoring.curves is None and scoring.bonus is None
    if by_threshold and is_linear and terms.slots > LONG_PAGE:
        position, price = _long_page_prices(
            offsets, order, score, price_terms, users.continuation, decay, highest
        )
    else:
        position, price = _prices(
            offsets, order, score, price_terms, scoring.curves, users.continuation, decay, highest
        )
    if charge == "first_price":
        price = np.where(position > 0, terms.bid, 0.0)
    elif terms.increment_on_reserve:
        price += (position > 0) * terms.increment
    return Allocation(position, price, score, order)


@inline
def _threshold_bid(
    score: float, row: int, terms: _PriceTerms, curves: Curves | None, wins_ties: bool
) -> float:
    if terms.weight[row] == 0:
        return 0.0
    bonus = terms.bonus[row] if len(terms.bonus) else 0.0
    anchor = terms.anchored * terms.reserve[row]
    nudge = 1 - 2 * NOISE if wins_ties else 1 + 2 * NOISE
    return least_bid_of_row(score, terms.weight[row], bonus, anchor, curves, row, nudge)


@kernel
def _prices(
    offsets: Ints,
    order: Ints,
    score: Floats,
    terms: _PriceTerms,
    curves: Curves | None,
    continuation: Floats,
    decay: Floats,
    highest: bool,
) -> tuple[Ints, Floats]:
    """Find positions and prices. The ad that only sets the last price is dropped from `order`."""
    position, price = np.zeros(len(score), np.int64), np.zeros(len(score))
    slots = len(decay)
    for auction in range(len(offsets) - 1):
        page = order[offsets[auction] : offsets[auction + 1]]
        for slot in range(min(slots, len(page))):
            row = page[slot]
            if row < 0:
                break
            floor = max(
                terms.reserve[row], _threshold_bid(terms.reserve_score, row, terms, curves, True)
            )
            paid, share = 0.0, 1.0
            increment = terms.increment * (terms.per_click[row] if len(terms.per_click) else 1.0)
            for below in range(slot + 1, min(slots + 1, len(page))):
                rival = page[below]
                if rival < 0 or share == 0:
                    break
                # In the highest SNE a rival bids up to the indifference of the ad above it.
                to_beat = score[page[below - 1] if highest else rival]
                threshold = _threshold_bid(to_beat, row, terms, curves, row < rival) + increment
                kept = share * decay[below - 1] * continuation[rival]
                paid, share = paid + (share - kept) * max(floor, threshold), kept
            position[row], price[row] = slot + 1, paid + share * floor
        if len(page) > slots:
            page[slots] = -1
    return position, price


@kernel
def _long_page_prices(
    offsets: Ints,
    order: Ints,
    score: Floats,
    terms: _PriceTerms,
    continuation: Floats,
    decay: Floats,
    highest: bool,
) -> tuple[Ints, Floats]:
    """As `_prices`, with no pass over each ad's rivals. Thresholds must be linear in the score.

    Step s is the fall from slot s to the next. All ads share the sums of the steps below them.
    """
    position, price = np.zeros(len(score), np.int64), np.zeros(len(score))
    slots = len(decay)
    to_beat, tail = np.empty(slots), np.empty(slots + 1)
    log_kept, stop = np.empty(slots + 1), np.empty(slots + 1, np.int64)
    for auction in range(len(offsets) - 1):
        page, ranked = order[offsets[auction] : offsets[auction + 1]], 0
        while ranked < min(slots + 1, len(page)) and page[ranked] >= 0:
            ranked += 1
        steps = max(ranked - 1, 0)
        tail[steps], log_kept[steps], stop[steps] = 0.0, 0.0, steps
        for step in range(steps - 1, -1, -1):
            kept = decay[step] * continuation[page[step + 1]]
            to_beat[step] = score[page[step if highest else step + 1]]
            tail[step] = (1 - kept) * to_beat[step] + kept * tail[step + 1]
            # In logarithms, as the product would underflow. No user passes a `stop`.
            log_kept[step] = log_kept[step + 1] + (np.log(kept) if kept > 0 else 0.0)
            stop[step] = stop[step + 1] if kept > 0 else step
        for slot in range(min(slots, ranked)):
            row = page[slot]
            least = _threshold_bid(terms.reserve_score, row, terms, None, True)
            floor = max(terms.reserve[row], least)
            increment = terms.increment * (terms.per_click[row] if len(terms.per_click) else 1.0)
            base = _threshold_bid(0.0, row, terms, None, True) + increment
            slope = 1 / terms.weight[row] if terms.weight[row] else 0.0
            cut, end = slot, steps  # From the step `cut` on, the ad pays its floor.
            while cut < end:
                middle = (cut + end) // 2
                is_above = base + slope * to_beat[middle] > floor
                cut, end = (middle + 1, end) if is_above else (cut, middle)
            share = np.exp(log_kept[slot] - log_kept[cut]) if cut <= stop[slot] else 0.0
            paid = slope * (tail[slot] - share * tail[cut]) + (1 - share) * base
            position[row], price[row] = slot + 1, paid + share * floor
        if len(page) > slots:
            page[slots] = -1
    return position, price
