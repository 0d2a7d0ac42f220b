"""What each ad would win and pay at other bids, while its rivals keep theirs.

An ad's bid is the same share of some `base`, such as its value, in all its auctions. In each
auction it needs a certain share to reach each slot, so its clicks and cost rise in steps. One pass
adds every step to the first level of bid that takes it.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from replay.arrays import Floats, Ints
from replay.auctions import Auctions
from replay.jit import larger, lean_inline, lean_kernel, smaller
from replay.keys import uses_only
from replay.policy import Policy
from replay.ranking import rank
from replay.scoring import Curves, least_bid_of_row
from replay.users import Users

RESOLUTION = 100
"""Levels are whole multiples of one over this."""

BID_METRICS = ("revenue", "clicks", "welfare")
"""The metrics that a landscape totals at the bids as they are, in order."""

_TERMS = frozenset(
    {
        "auctions",
        "slots",
        "bid",
        "reserve",
        "credit",
        "reserve_score",
        "anchored",
        "billing",
        "one_per_advertiser",
    }
)
_REVENUE, _CLICKS, _WELFARE = map(BID_METRICS.index, ("revenue", "clicks", "welfare"))
_VALUE, _COST, _STEPS = range(3)
_TIE = 1e-11
_LEAST_WEIGHT = 1e-150  # In place of 0, so that no bid lifts the ad past a higher score.


@dataclass(frozen=True)
class BidMultipliers:
    """Each ad bids `keep` times its logged bid, plus `share` of the most that it would pay."""

    keep: Floats
    share: Floats

    def amounts(self, ad: Ints, logged: Floats, most: Floats) -> Floats:
        return self.keep.take(ad) * logged + self.share.take(ad) * most

    def placed(self, auctions: Auctions, policy: Policy, ad: Ints) -> Auctions:
        most = policy.terms(auctions, at_values=True).bid
        return replace(auctions, bid=self.amounts(ad, auctions.bid, most))


class BidTotals(NamedTuple):
    """Arrays of (ad × level), each summed over the ad's auctions. Costs are before credits."""

    value: Floats
    """The ad's clicks times its base."""
    cost: Floats
    steps: Floats
    """How many slots the ad has gained, counting up from not being shown."""
    profit: Floats
    """Each ad's value less cost, at the bids as they are."""
    totals: Floats
    """Revenue, clicks and welfare at the bids as they are."""


class _Rows(NamedTuple):
    ad: Ints
    base: Floats
    per_bid: Floats
    """Marks, of which `RESOLUTION` make the base, for each unit of bid."""
    clicks: Floats
    """The ad's clicks if every user saw it, times the auction's weight."""
    continuation: Floats
    credit: Floats
    value: Floats
    weight: Floats
    bonus: Floats
    anchor: Floats
    reserve: Floats
    least_bid: Floats
    """What the ad bids at any level that is lower."""


class _Line(NamedTuple):
    """How one row's score follows from its bid."""

    row: int
    weight: float
    bonus: float
    anchor: float


class _Rule(NamedTuple):
    effects: Floats
    reserve_score: float
    surcharge: float
    truthful: bool
    first_price: bool


class BidLandscape:
    """Each ad's totals if it alone bid `level × base`, made ready for many rounds of bids.

    Ads are numbered from 0. Prices carry the mean of what increments and rounding add. With
    `stay_eligible`, an ad that meets the per-click reserve never bids under it, which leaves
    only the steps between rivals.
    """

    def __init__(
        self,
        auctions: Auctions,
        users: Users,
        policy: Policy,
        ad: Ints,
        base: Floats,
        levels: Floats,
        *,
        ads: int,
        stay_eligible: bool = False,
    ) -> None:
        users.check(len(auctions.bid))
        if not len(ad) == len(base) == len(auctions.bid) or ((ad < 0) | (ad >= ads)).any():
            raise ValueError("every candidate needs an ad and a base")
        marks = np.rint(levels * RESOLUTION)
        if not np.allclose(marks, levels * RESOLUTION) or (np.diff(marks, prepend=0) <= 0).any():
            raise ValueError(f"levels must be rising multiples of 1/{RESOLUTION}")
        if not self.supports(policy, auctions):
            raise ValueError(
                "a bid landscape needs a ranker with scores, and terms that it knows: "
                "those listed in replay/kernels/landscape.py"
            )
        self._terms = terms = policy.terms(auctions)
        self._scoring = scoring = policy.scoring(auctions, users)
        self._ads, self._levels = ads, levels
        # One mark more, for the steps that no level takes.
        self._level_of = np.searchsorted(marks, np.arange(marks[-1] + 2))
        nothing = np.zeros(len(ad))
        self._rows = _Rows(
            ad,
            base,
            np.divide(RESOLUTION, base, out=nothing.copy(), where=base > 0),
            auctions.spread(auctions.weight) * users.ctr,
            users.continuation,
            terms.credit,
            auctions.value,
            np.maximum(scoring.weight, _LEAST_WEIGHT),
            scoring.bonuses,
            terms.anchor,
            terms.reserve,
            terms.reserve * terms.meets_reserve if stay_eligible else nothing,
        )
        self._rule = _Rule(
            users.effects(policy.slots),
            terms.reserve_score,
            terms.billing.surcharge,
            policy.pricing == "vcg",
            policy.pricing == "first_price",
        )

    @staticmethod
    def supports(policy: Policy, auctions: Auctions) -> bool:
        """Whether the policy ranks by score, and sets no term that the landscape would ignore."""
        return not policy.rule.whole_page and uses_only(
            policy.terms(auctions.part(0, 0)[1]), _TERMS
        )

    @cached_property
    def _lowest_level(self) -> Floats:
        """Where each ad's bid is held up by the reserve, on average."""
        rows = self._rows
        least, base = (np.bincount(rows.ad, bid, self._ads) for bid in (rows.least_bid, rows.base))
        return np.asarray(least / np.maximum(base, 1e-300))

    def curves(self, bid: Floats) -> BidTotals:
        """Work out each ad's totals at every level, against rivals who make these bids."""
        if bid.shape != self._rows.ad.shape:
            raise ValueError("every candidate needs a bid")
        terms, advertiser = replace(self._terms, bid=bid), None
        score, order = rank(terms, self._scoring)
        if terms.one_per_advertiser:
            advertiser = terms.auctions.advertiser
            score = rank(replace(terms, one_per_advertiser=False), self._scoring).score
        sums = np.zeros((self._ads, len(self._levels) + 1, 3))
        profit, totals = np.zeros(self._ads), np.zeros(len(BID_METRICS))
        _add_steps(
            terms.auctions.offsets,
            order,
            score,
            bid,
            self._rows,
            self._rule,
            self._scoring.curves,
            advertiser,
            self._level_of,
            sums,
            profit,
            totals,
            np.empty(terms.slots + 1, np.uint64),
            np.empty(terms.slots + 1),
        )
        value, cost, steps = np.moveaxis(sums[:, :-1], 2, 0)
        if self._rule.first_price:
            cost = value * np.maximum(self._levels, self._lowest_level[:, None])
        return BidTotals(value, cost, steps, profit, totals)


@lean_inline
def _threshold_bid(score: float, wins_ties: bool, line: _Line, curves: Curves | None) -> float:
    """The least bid that puts a row ahead of `score`."""
    nudge = 1 + _TIE - 2 * _TIE * wins_ties
    bid = least_bid_of_row(
        score * nudge, line.weight, line.bonus, line.anchor, curves, line.row, 1.0
    )
    return bid * nudge


@lean_kernel
def _add_steps(
    offsets: Ints,
    order: Ints,
    score: Floats,
    bid: Floats,
    rows: _Rows,
    rule: _Rule,
    curves: Curves | None,
    advertiser: Ints | None,
    level_of: Ints,
    sums: Floats,
    profit: Floats,
    totals: Floats,
    rivals: NDArray[np.uint64],
    reach: Floats,
) -> None:
    """Add each candidate's steps to `sums`, and its outcome as bid to `profit` and `totals`.

    `rivals` and `reach` are room to work in, with a place for each slot and one more.
    """
    slots, highest = len(rule.effects), len(level_of) - 2
    for auction in range(len(offsets) - 1):
        # Unsigned, to save numba's test for a negative index.
        candidates = range(np.uint64(offsets[auction]), np.uint64(offsets[auction + 1]))
        for row in candidates:
            ad, base = rows.ad[row], rows.base[row]
            if not base > 0:
                continue
            line = _Line(row, rows.weight[row], rows.bonus[row], rows.anchor[row])
            least = _threshold_bid(rule.reserve_score, True, line, curves)
            floor = entry = larger(rows.reserve[row] * (1 - _TIE), least)
            if advertiser is not None:
                # The advertiser's other ads must be beaten, but they set no price.
                for other in candidates:
                    if other != row and advertiser[other] == advertiser[row] and score[other] >= 0:
                        entry = larger(
                            entry, _threshold_bid(score[other], row < other, line, curves)
                        )

            rival_count, own_slot, reach[0] = 0, slots, rows.clicks[row]
            for place in candidates:
                rival = order[place]
                if rival < 0 or rival_count == slots:
                    break
                if rival == row:
                    own_slot = rival_count
                elif advertiser is None or advertiser[rival] != advertiser[row]:
                    rivals[rival_count], reach[rival_count + 1] = (
                        rival,
                        reach[rival_count] * rows.continuation[rival],
                    )
                    rival_count += 1

            clicks = cost = 0.0
            for slot in range(min(rival_count, slots - 1), -1, -1):
                to_beat = -np.inf
                if slot < rival_count:
                    to_beat = _threshold_bid(score[rivals[slot]], row < rivals[slot], line, curves)
                price, needed = larger(floor, to_beat + rule.surcharge), larger(entry, to_beat)
                mark = needed * rows.per_bid[row] * (needed > rows.least_bid[row])
                if mark > highest and slot < own_slot:
                    break
                gained = reach[slot] * rule.effects[slot] - clicks
                extra = gained * price if rule.truthful else (clicks + gained) * price - cost
                clicks, cost = clicks + gained, cost + extra
                level = level_of[int(np.ceil(smaller(mark, highest + 1.0)))]
                sums[ad, level, _VALUE] += gained * base
                sums[ad, level, _COST] += extra
                sums[ad, level, _STEPS] += 1
                if slot == own_slot:
                    paid = clicks * bid[row] if rule.first_price else cost
                    profit[ad] += clicks * base - paid
                    totals[_REVENUE] += paid * rows.credit[row]
                    totals[_CLICKS] += clicks
                    totals[_WELFARE] += clicks * rows.value[row]

    for ad in range(len(sums)):
        for level in range(1, sums.shape[1]):
            for term in range(3):
                sums[ad, level, term] += sums[ad, level - 1, term]
