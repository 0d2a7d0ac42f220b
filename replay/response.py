"""What each ad would win and pay at other bids, while its rivals keep theirs.

An ad's bid is the same share of some `base`, such as its value, in all its auctions. In each
auction it needs a certain share to reach each slot, so its clicks and cost rise in steps. One pass
adds every step to the first level of bid that takes it.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from replay._compile import kernel
from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.ladder import rank
from replay.policy import Policy
from replay.rankers.base import Scoring
from replay.users import Users

RESOLUTION = 200
"""Levels are whole multiples of one over this."""

_TIE = 1e-9


@dataclass(frozen=True)
class StandingBids:
    """Each ad bids `keep` times its logged bid, plus `share` of the most that a click is worth."""

    keep: Floats
    share: Floats

    def placed(self, auctions: Auctions, policy: Policy, ad: Ints) -> Auctions:
        most = policy.terms(auctions, at_values=True).bid
        return replace(auctions, bid=self.keep[ad] * auctions.bid + self.share[ad] * most)


class Curves(NamedTuple):
    """Arrays of (ad × level), each summed over the ad's auctions."""

    worth: Floats
    """Clicks times the base."""
    cost: Floats
    steps: Floats
    """Slots gained."""
    profit: Floats
    """Each ad's worth less cost, at the bids as they are."""
    totals: Floats
    """Revenue, clicks and welfare at the bids as they are."""


class _Rows(NamedTuple):
    ad: Ints
    base: Floats
    credit: Floats
    value: Floats
    bid: Floats
    weight: Floats
    intercept: Floats
    """The score at a bid of 0."""
    floor: Floats
    ctr: Floats
    continuation: Floats


def responds(scoring: Scoring) -> bool:
    """Whether scores rise in a straight line with the bid, which `curves` needs."""
    return scoring.curves is None and bool(scoring.weight.all())


def curves(
    auctions: Auctions,
    users: Users,
    policy: Policy,
    ad: Ints,
    base: Floats,
    levels: Floats,
    *,
    ads: int,
    scoring: Scoring | None = None,
    stay_eligible: bool = False,
) -> Curves:
    """Each ad's totals if it alone bid `level × base`. Costs are before credits.

    Ads are numbered from 0. Prices carry the mean of what rounding adds. With `stay_eligible`, no
    level is too low for the per-click reserve, which leaves only the steps between rivals.
    """
    users.check(len(auctions.bid))
    terms, scoring = policy.terms(auctions), scoring or policy.scoring(auctions, users)
    if not responds(scoring):
        raise ValueError("responses need scores that rise in a straight line with the bid")
    if (
        not len(ad) == len(base) == len(auctions.bid)
        or not 0 <= ad.min(initial=0) <= ad.max(initial=0) < ads
    ):
        raise ValueError("every candidate needs an ad and a base")
    score, order = rank(terms, scoring)
    intercept = (
        0.0 if scoring.bonus is None else scoring.bonus
    ) - terms.anchored * terms.reserve * scoring.weight
    rows = _Rows(
        ad,
        base,
        terms.credit,
        auctions.value,
        auctions.bid,
        scoring.weight,
        intercept,
        terms.reserve,
        users.ctr,
        users.continuation,
    )
    marks = np.rint(levels * RESOLUTION)
    sums, profit, totals = _steps(
        auctions.offsets,
        order,
        score,
        rows,
        auctions.weight,
        auctions.advertiser if policy.one_per_advertiser else None,
        users.effects(policy.slots),
        terms.reserve_score,
        terms.billing.surcharge,
        policy.pricing == "vcg",
        policy.pricing == "first_price",
        stay_eligible,
        np.searchsorted(marks, np.arange(marks[-1] + 1)),
        ads,
    )
    worth, cost, steps = np.moveaxis(sums.cumsum(1), 2, 0)
    return Curves(
        worth, worth * levels if policy.pricing == "first_price" else cost, steps, profit, totals
    )


@kernel
def _steps(
    offsets: Ints,
    order: Ints,
    score: Floats,
    rows: _Rows,
    count: Floats,
    advertiser: Ints | None,
    effects: Floats,
    reserve_score: float,
    surcharge: float,
    truthful: bool,
    first_price: bool,
    stay_eligible: bool,
    level_of: Ints,
    ads: int,
) -> tuple[Floats, Floats, Floats]:
    sums, profit, totals = np.zeros((ads, level_of[-1] + 1, 3)), np.zeros(ads), np.zeros(3)
    slots = len(effects)
    rivals, reach = np.empty(slots, np.int64), np.empty(slots + 1)
    for auction in range(len(offsets) - 1):
        first, end = offsets[auction], offsets[auction + 1]
        for row in range(first, end):
            if not rows.base[row] > 0:
                continue
            ad, found, own_slot = rows.ad[row], 0, -1
            reach[0] = count[auction] * rows.ctr[row]
            for place in range(first, end):
                rival = order[place]
                if rival < 0 or found == slots:
                    break
                if rival == row:
                    own_slot = found
                elif advertiser is None or advertiser[rival] != advertiser[row]:
                    rivals[found], reach[found + 1] = rival, reach[found] * rows.continuation[rival]
                    found += 1

            per_score, per_bid = 1 / rows.weight[row], RESOLUTION / rows.base[row]
            least = (reserve_score - rows.intercept[row]) * per_score
            floor, clicks, cost = max(rows.floor[row], least), 0.0, 0.0
            for slot in range(min(found, slots - 1), -1, -1):
                needed, price = floor * (1 - _TIE), floor
                if slot < found:
                    to_beat = (score[rivals[slot]] - rows.intercept[row]) * per_score
                    needed = max(needed, to_beat * (1 - _TIE if row < rivals[slot] else 1 + _TIE))
                    price = max(floor, to_beat + surcharge)
                mark = (
                    0.0
                    if stay_eligible and needed <= rows.floor[row]
                    else np.ceil(needed * per_bid)
                )
                if mark >= len(level_of) and not 0 <= own_slot <= slot:
                    break
                gained = reach[slot] * effects[slot] - clicks
                extra = gained * price if truthful else (clicks + gained) * price - cost
                clicks, cost = clicks + gained, cost + extra
                if mark < len(level_of):
                    level = level_of[max(int(mark), 0)]
                    sums[ad, level, 0] += gained * rows.base[row]
                    sums[ad, level, 1] += extra
                    sums[ad, level, 2] += 1
                if slot == own_slot:
                    paid = clicks * rows.bid[row] if first_price else cost
                    profit[ad] += clicks * rows.base[row] - paid
                    totals[0] += paid * rows.credit[row]
                    totals[1] += clicks
                    totals[2] += clicks * rows.value[row]
    return sums, profit, totals
