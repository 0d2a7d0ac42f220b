"""What each bidder would win and pay at other bids, while its rivals keep theirs.

A bidder is an ad, or a campaign of many. Its bid is the same share of some `base`, such as its
value, in all its auctions. In each auction it needs a certain share to reach each slot, so its
clicks and cost rise in steps, which `bid_round` adds up in one pass. Auctions in which it has
several ads are left to `joint_landscape`.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from replay.arrays import Floats, Ints
from replay.auctions import Auctions, with_forecast
from replay.jit import kernel
from replay.kernels.bid_round import Bids, Round, run_round
from replay.kernels.bid_rows import (
    CAPPED_COST,
    COST,
    PROFIT,
    REVENUE,
    STEPS,
    TERMS,
    VALUE,
    BidRows,
    Rule,
)
from replay.kernels.joint_landscape import Work, add_joint_outcomes, shares_an_auction
from replay.keys import uses_only
from replay.multipliers import BidMultipliers
from replay.policy import Policy
from replay.users import Users

RESOLUTION = 100
"""Bid levels are whole multiples of 1 / `RESOLUTION`."""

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
        # The landscape ignores this term, as it does the rounding of a reserve.
        "increment_on_reserve",
        "one_per_advertiser",
        "per_click",
        "reserve_per_click",
    }
)
_LEAST_WEIGHT = 1e-150  # In place of 0, so that no bid lifts the ad past a higher score.


class BidTotals(NamedTuple):
    """Arrays of (bidder × level), each summed over its auctions. Costs are before credits."""

    value: Floats
    """What the bidder's clicks are worth."""
    cost: Floats
    steps: Floats
    """How many slots its ads have gained, counting up from not being shown."""
    outcomes: Floats
    """(bidder × outcome) The `BID_METRICS` at the current bids, and then profit."""

    @property
    def profit(self) -> Floats:
        """Each bidder's value less cost, at the bids as they are."""
        return self.outcomes[:, PROFIT]

    @property
    def spend(self) -> Floats:
        """What each bidder pays at the bids as they are, after credits."""
        return self.outcomes[:, REVENUE]

    @property
    def totals(self) -> Floats:
        """Revenue, clicks and welfare at the bids as they are."""
        return np.asarray(self.outcomes[:, :PROFIT].sum(0))


class BidLandscape:
    """Each bidder's totals if it alone bid `level × base`, made ready for many rounds of bids.

    Bidders are numbered from 0. `base`, `worth` and bids are in each candidate's own unit. `worth`
    is what that unit is worth to it in the top slot, which by default is the base. Prices carry the
    mean of what increments and rounding add. With `stay_eligible`, an ad that meets the reserve
    price never bids under it, which leaves only the steps between rivals. No bid
    exceeds its `most_bid`.
    """

    def __init__(
        self,
        auctions: Auctions,
        users: Users,
        policy: Policy,
        bidder: Ints,
        base: Floats,
        levels: Floats,
        *,
        bidders: int,
        worth: Floats | None = None,
        most_bid: Floats | None = None,
        stay_eligible: bool = False,
    ) -> None:
        users.check(len(auctions.bid))
        if not len(bidder) == len(base) == len(auctions.bid) or (
            ((bidder < 0) | (bidder >= bidders)).any()
        ):
            raise ValueError("every candidate needs a bidder and a base")
        marks = np.rint(levels * RESOLUTION)
        if not np.allclose(marks, levels * RESOLUTION) or (np.diff(marks, prepend=0) <= 0).any():
            raise ValueError(f"levels must be rising multiples of 1/{RESOLUTION}")
        if not self.supports(policy, auctions):
            raise ValueError(
                "a bid landscape needs a ranker with scores, and terms that it knows: "
                "those listed in replay/kernels/landscape.py"
            )
        auctions = with_forecast(auctions, users)
        self._terms = terms = policy.terms(auctions)
        self._scoring = scoring = policy.scoring(auctions, users)
        self._bidders, self._levels = bidders, np.asarray(levels, np.float64)
        # Maps a bid, in 1 / RESOLUTION of the base, to the first level that reaches it.
        self._level_of = np.searchsorted(marks, np.arange(marks[-1] + 1))
        nothing, count = np.zeros(len(bidder)), auctions.spread(auctions.weight)
        billed = clicks = count * users.ctr
        anyway = nothing
        if auctions.unit is not None:
            billed, anyway = (
                auctions.billed.per_click * clicks,
                auctions.billed.per_impression * count,
            )
            # A bid per conversion is worth 0 per click where the predicted conversion rate is 0.
            base = np.where((terms.bid > 0) | (auctions.bid == 0), base, 0.0)
        self._rows = BidRows(
            bidder=bidder,
            base=terms.in_clicks(base),
            clicks=clicks,
            worth=(base if worth is None else worth) * (billed + anyway),
            billed=terms.in_own_unit(billed),
            billed_anyway=terms.in_own_unit(anyway),
            continuation=users.continuation,
            credit=terms.credit,
            value=auctions.value,
            weight=np.maximum(scoring.weight, _LEAST_WEIGHT),
            bonus=scoring.bonuses,
            anchor=terms.anchor,
            reserve=terms.reserve,
            surcharge=terms.in_clicks(nothing + terms.billing.surcharge),
            least_bid=terms.reserve * terms.meets_reserve if stay_eligible else nothing,
            most_bid=nothing + np.inf if most_bid is None else terms.in_clicks(most_bid),
        )
        self._joint = shares_an_auction(auctions.offsets, bidder, base > 0, bidders)
        self._alone = (base > 0) & ~self._joint
        self._marks = np.divide(RESOLUTION, self._rows.base, out=nothing.copy(), where=self._alone)
        self._advertiser = auctions.advertiser if terms.one_per_advertiser else None
        self._round = self._set_up(self._rows)
        self._rule = Rule(
            users.effects(policy.slots),
            users.page_factors(0 if users.crowding is None else policy.slots),
            terms.reserve_score,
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
        """Each bidder's level below which the reserve holds its bids up, averaged over its rows."""
        rows = self._rows
        least, base = (
            np.bincount(rows.bidder, bid * self._alone, self._bidders)
            for bid in (rows.least_bid, rows.base)
        )
        return np.asarray(least / np.maximum(base, 1e-300))

    def curves(self, bids: BidMultipliers | None = None, scale: Floats | None = None) -> BidTotals:
        """Work out each bidder's totals at every level, against rivals who make these `bids`.

        Each bids its `keep` of the auctions' bids plus its `share` of the base, or by default just
        those bids. Its levels are multiples of its base times its `scale`, which must be above 0.
        """
        return self._curves(self._round, self._rows, self._rule, self._level_of, bids, scale)

    def curves_if_read(self, readers: Sequence[tuple[Users, float]]) -> Iterator[BidTotals]:
        """Yield the curves under other position effects or continuations, with the same ranking.

        Each of the `readers` is a `Users` and the highest level that is needed for it. The curves
        may be incomplete above that level.
        """
        for users, level in readers:
            users.check(len(self._marks))
            rows = self._rows._replace(continuation=users.continuation)
            is_same = np.array_equal(users.continuation, self._rows.continuation)
            setup = self._round if is_same else self._set_up(rows)
            rule = self._rule._replace(effects=users.effects(len(self._rule.effects)))
            yield self._curves(setup, rows, rule, self._level_of[: round(level * RESOLUTION) + 1])

    def _set_up(self, rows: BidRows) -> Round:
        terms, counts = self._terms, (self._bidders, self._terms.slots)
        offsets = terms.auctions.offsets
        return Round.of(offsets, rows, terms.bid, self._marks, self._advertiser, *counts)

    def _curves(
        self,
        setup: Round,
        rows: BidRows,
        rule: Rule,
        level_of: Ints,
        bids: BidMultipliers | None = None,
        scale: Floats | None = None,
    ) -> BidTotals:
        auctions, levels, curves = self._terms.auctions, self._levels, self._scoring.curves
        by_bidder = np.zeros((3, self._bidders + 1))
        by_bidder[0, :-1], by_bidder[1, :-1] = (bids.keep, bids.share) if bids else (1.0, 0.0)
        by_bidder[2, :-1] = 1.0 if scale is None else scale
        placed, steps = Bids(*by_bidder), np.zeros((self._bidders, len(levels) + 1, TERMS))
        run_round(setup, placed, rule, curves, np.append(level_of, len(levels)), steps)
        sums, outcomes = _accumulated(steps), steps[:, -1].copy()
        if rule.first_price:
            sums[COST] *= np.maximum(levels, self._lowest_level[:, None])
            sums[COST] += sums[CAPPED_COST]
        if self._joint.any():
            bid = BidMultipliers(*placed[:2]).amounts(rows.bidder, self._terms.bid, rows.base)
            add_joint_outcomes(
                auctions.offsets,
                self._joint,
                np.minimum(bid, rows.most_bid),
                levels,
                rows._replace(base=rows.base * placed.scale.take(rows.bidder)),
                rule,
                curves,
                self._advertiser,
                Work.of(len(bid), auctions.sizes.max(), len(levels)),
                np.moveaxis(sums, 0, 2),
                outcomes,
            )
        return BidTotals(sums[VALUE], sums[COST], sums[STEPS], outcomes)


@kernel
def _accumulated(steps: Floats) -> Floats:
    """Turn (bidder × level × term) steps into (term × bidder × level) sums, less the last level."""
    sums = np.empty((TERMS, len(steps), steps.shape[1] - 1))
    for bidder in range(len(steps)):
        value = cost = count = capped = 0.0
        for level in range(sums.shape[2]):
            value += steps[bidder, level, VALUE]
            cost += steps[bidder, level, COST]
            count += steps[bidder, level, STEPS]
            capped += steps[bidder, level, CAPPED_COST]
            sums[VALUE, bidder, level], sums[COST, bidder, level] = value, cost
            sums[STEPS, bidder, level], sums[CAPPED_COST, bidder, level] = count, capped
    return sums
