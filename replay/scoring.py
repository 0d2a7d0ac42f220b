"""The rule of the auction, stated once: scores, the least bid for a score, and billing.

A candidate's score is `weight × (bid − anchor) + bonus`, where the anchor is its per-click
reserve under an anchored ranker, and otherwise 0. Here every bid and reserve is per click.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from replay.arrays import NOISE, Bools, Floats, Ints
from replay.auctions import Auctions
from replay.jit import lean_inline

Pricing = Literal["gsp", "vcg", "first_price"]
Amount = TypeVar("Amount", float, Floats)
Rounding = Literal["none", "up", "down", "nearest"]

_ON_A_TICK = 1e-9  # A price this near a tick is on it.


class Curves(NamedTuple):
    """Rising, piecewise linear functions of the bid: row `i` follows `heights[curve[i]]`."""

    bids: Floats
    heights: Floats
    curve: Ints
    scale: Floats = np.empty(0)
    """Unless it is empty, each row's bid is divided by this before it meets its curve."""


@dataclass(frozen=True)
class Scoring:
    """What a ranker gives: each candidate's score is `weight × bid + bonus`.

    Roberts et al., "Ranking and Tradeoffs in Sponsored Search Auctions", show that scores of this
    form keep the equilibria of the plain auction.

    Attributes:
        weight: (candidate) Score for each unit of bid. It may be 0 only with a bonus or curves.
        bonus: (candidate) Score that does not depend on the bid, or None.
        curves: Rising functions through which the bids pass first, or None.

    >>> boost = Ranker("boost", lambda *_: Scoring(np.ones(2), bonus=np.array([0, 2])))
    >>> users = Users.position([0.1, 0.1], [1])
    >>> allocate(Auctions.of([3, 2]), Policy(slots=1, ranker=boost), users).price.tolist()
    [0.0, 1.0]
    """

    weight: Floats
    bonus: Floats | None = None
    curves: Curves | None = None

    @property
    def proportional(self) -> bool:
        """Whether each score is the bid times the weight, with no bonus or curve.

        >>> Scoring(np.ones(2)).proportional
        True
        """
        return self.bonus is None and self.curves is None

    @property
    def bonuses(self) -> Floats:
        """The bonus of each candidate, which is 0 if there is none.

        >>> Scoring(np.ones(2)).bonuses.tolist()
        [0.0, 0.0]
        """
        return np.zeros(len(self.weight)) if self.bonus is None else self.bonus


class Billing(NamedTuple):
    """A price is rounded to `floor(price × scale + shift) / per_unit`, unless `scale` is 0."""

    increment: float
    scale: float
    shift: float
    per_unit: float

    @classmethod
    def of(cls, increment: float, rounding: Rounding, tick: float) -> "Billing":
        sign = {"none": 0.0, "up": -1.0, "down": 1.0, "nearest": 1.0}[rounding]
        # A bonus may cancel a price all but for noise, which must not be rounded up to a tick.
        shift = {"nearest": 0.5, "up": _ON_A_TICK}.get(rounding, 0.0)
        return cls(float(increment), (sign + abs(sign) * _ON_A_TICK) / tick, shift, sign / tick)

    def rounded(self, price: Floats) -> Floats:
        return np.floor(price * self.scale + self.shift) / self.per_unit if self.scale else price

    def under(self, pricing: str) -> "Billing":
        """The billing under `pricing`. First prices are only ever rounded down, into buckets."""
        is_down = self.scale > 0 and not self.shift
        return self._replace(scale=0.0) if pricing == "first_price" and not is_down else self

    @property
    def surcharge(self) -> float:
        """What the increment and the rounding add to a price on average."""
        return self.increment + ((self.shift - 0.5) / self.per_unit if self.scale else 0.0)


@dataclass(frozen=True)
class Terms:
    """A policy's settings, worked out for each candidate of a batch.

    A new term needs a default that changes nothing, as fast kernels run only while it has that.
    The bid landscape, which adaptive bidders need, refuses other values until it lists the term.
    """

    auctions: Auctions
    slots: int
    bid: Floats
    reserve: Floats
    credit: Floats
    """The share of its price that each candidate pays."""
    reserve_score: float
    anchored: bool
    billing: Billing
    one_per_advertiser: bool = False
    per_click: Floats | None = None
    """The factor from each candidate's own unit to per click, or None if all bid per click."""
    reserve_per_click: Floats | None = None
    """The factor that converts reserves to per click. `bid` and `reserve` are already converted."""
    increment_on_reserve: bool = False

    def in_clicks(self, amount: Floats) -> Floats:
        """Convert an amount from each candidate's own unit to an amount per click."""
        return amount if self.per_click is None else amount * self.per_click

    def in_own_unit(self, amount: Floats) -> Floats:
        return amount if self.per_click is None else amount / self.per_click

    @property
    def increment(self) -> Floats | float:
        """The increment, converted from each candidate's own unit to an amount per click."""
        return self.billing.increment * (1.0 if self.per_click is None else self.per_click)

    @property
    def anchor(self) -> Floats:
        """What is taken off each candidate's bid before it is weighted."""
        return self.reserve if self.anchored else np.zeros(len(self.reserve))

    @property
    def exclusive_owner(self) -> Ints:
        """Each candidate's advertiser under `one_per_advertiser`, and otherwise an empty array."""
        owner = self.auctions.advertiser if self.one_per_advertiser else None
        return np.ascontiguousarray([] if owner is None else owner, np.int64)

    @property
    def meets_reserve(self) -> Bools:
        return (self.bid > 0) & (self.bid >= self.reserve * (1 - NOISE))


def score_at(
    bid: Amount, weight: Amount | float, bonus: Amount | float, anchor: Amount | float
) -> Amount:
    """The score that a bid earns, where scores are straight lines in the bid."""
    return weight * (bid - anchor) + bonus


def least_bid(
    score: Amount, weight: Amount | float, bonus: Amount | float, anchor: Amount | float
) -> Amount:
    """The least bid that earns `score`, where scores are straight lines in the bid.

    It is the inverse of `score_at`, and may lie under the reserve.
    """
    return (score - bonus) / weight + anchor


_least_bid = lean_inline(least_bid)


@lean_inline
def least_bid_of_row(
    score: float,
    weight: float,
    bonus: float,
    anchor: float,
    curves: Curves | None,
    row: int,
    nudge: float,
) -> float:
    """`least_bid` for kernels, which also follows the row's curve if there are `curves`.

    Where a curve is flat, a `nudge` just under 1 picks the near end and just over 1 the far end.
    """
    if curves is None:
        return _least_bid(score, weight, bonus, anchor)
    height = _least_bid(score, weight, bonus, 0.0) * nudge
    bid = _bid_at_height(height, curves.bids, curves.heights[curves.curve[row]])
    return float(bid * _scale_of_row(curves, row) + anchor)


@lean_inline
def height_of_row(bid: float, curves: Curves, row: int) -> float:
    """Follow a row's curve. Before its first point it is flat, and past its last it has slope 1."""
    bid = bid / _scale_of_row(curves, row)
    curve, after = curves.heights[curves.curve[row]], np.searchsorted(curves.bids, bid)
    if after == 0:
        return float(curve[0])
    if after == len(curve):
        return float(curve[-1] + bid - curves.bids[-1])
    low, high = curves.bids[after - 1], curves.bids[after]
    return float(curve[after - 1] + (curve[after] - curve[after - 1]) * (bid - low) / (high - low))


@lean_inline
def _scale_of_row(curves: Curves, row: int) -> float:
    return float(curves.scale[row]) if len(curves.scale) else 1.0


@lean_inline
def _bid_at_height(height: float, bids: Floats, curve: Floats) -> float:
    """The least bid at which the curve reaches `height`."""
    after = np.searchsorted(curve, height)
    if after == 0:
        return 0.0
    if after == len(curve):
        return float(bids[-1] + height - curve[-1])
    share = (height - curve[after - 1]) / (curve[after] - curve[after - 1])
    return float(bids[after - 1] + share * (bids[after] - bids[after - 1]))
