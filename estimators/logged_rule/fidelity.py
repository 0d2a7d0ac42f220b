"""How much of a log a rule reproduces."""

from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np

from replay import Allocation, Auctions
from replay.arrays import Bools, Floats, Ints

GOOD_FIDELITY = 0.95
"""A rule that reproduces a smaller share of positions or of prices fits the log poorly."""

_MANY_PRICES = 20
_PRINTED = 2e-5  # An export may print a price, and two qualities, to six significant digits.

MOSTLY = 0.8
"""An explanation is accepted if it covers more than this share of a rule's errors."""


@dataclass(frozen=True)
class LoggedOutcomes:
    """What the log says happened to each candidate."""

    position: Ints | None
    """None if the log has no positions."""
    price: Floats
    """In the unit of the candidate's bid, and NaN where the log has no price."""
    tick: float
    """The step that prices were rounded to, or 0."""
    slots: Ints | None = None
    """How many ads its request could show, if the log says."""
    score: Floats | None = None
    slack: Floats | None = None
    """The relative error in each price that rounded qualities can cause, if they are rounded."""
    prices_every_ad: bool = False
    """Whether, in a log with no positions, a price is what marks a shown ad."""

    def __getitem__(self, rows: Bools) -> "LoggedOutcomes":
        arrays: dict[str, Any] = {
            name: column[rows]
            for name, column in vars(self).items()
            if isinstance(column, np.ndarray)
        }
        return replace(self, **arrays)

    @property
    def shown(self) -> Bools:
        return ~np.isnan(self.price) if self.position is None else self.position > 0

    def neighbours(self, auctions: Auctions, score: Floats, enough: int) -> tuple[Ints, Ints]:
        """Each shown ad that has one below it, and that ad. Under the last is the best loser.

        A loser may have been under a reserve, so none is used if there are `enough` other pairs.
        """
        shown = self.shown
        place = np.where(shown, 0 if self.position is None else self.position, np.inf)
        auction = auctions.spread(np.arange(len(auctions)))
        order = np.lexsort((-score, place, auction))
        upper, lower = order[:-1], order[1:]
        paired = shown[upper] & (auction[upper] == auction[lower])
        both_shown = paired & shown[lower]
        used = both_shown if both_shown.sum() >= enough else paired & (score[lower] > -np.inf)
        return upper[used], lower[used]

    def within_slots(self, page: Allocation) -> Allocation:
        """Cut each page to its request's slots. That leaves its other GSP prices as they are."""
        if self.slots is None:
            return page
        fits = page.position <= self.slots
        return replace(page, position=page.position * fits, price=page.price * fits)


@dataclass(frozen=True)
class Fidelity:
    """Counts over shown ads, which add across shards."""

    shown: int = 0
    same_position: int = 0
    priced: int = 0
    same_price: int = 0

    def __add__(self, other: "Fidelity") -> "Fidelity":
        return Fidelity(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def position_match(self) -> float | None:
        return self.same_position / self.shown if self.shown else None

    @property
    def price_match(self) -> float | None:
        return self.same_price / self.priced if self.priced else None


def fidelity(page: Allocation, logged: LoggedOutcomes) -> Fidelity:
    """Compare a replay with the log. A price matches if it is less than one tick from the log's."""
    return Fidelity(*(int(rows.sum()) for rows in _compared(page, logged)))


def is_poor(*shares: float | None) -> bool:
    """Tell whether any of these shares of matches is known and under `GOOD_FIDELITY`."""
    return any(share is not None and share < GOOD_FIDELITY for share in shares)


def mostly(among: Bools, holds: Bools) -> bool:
    """Tell whether `holds` is true of more than `MOSTLY` of the entries marked in `among`."""
    return bool((among & holds).sum() > MOSTLY * among.sum())


def mismatches(page: Allocation, logged: LoggedOutcomes) -> Bools:
    """The rows whose logged position or price the replay does not give."""
    shown, same_position, priced, same_price = _compared(page, logged)
    return (shown & ~same_position) | (priced & ~same_price)


def _compared(page: Allocation, logged: LoggedOutcomes) -> tuple[Bools, Bools, Bools, Bools]:
    shown = (page.position if logged.position is None else logged.position) > 0
    priced = shown & ~np.isnan(logged.price)
    tolerance = np.maximum(logged.tick * (1 - 1e-6), _PRINTED * page.price)
    if logged.slack is not None:
        tolerance += logged.slack * page.price
    same_price = priced & (page.position > 0) & (np.abs(page.price - logged.price) <= tolerance)
    checked = shown & (logged.position is not None)
    return checked, checked & (page.position == logged.position), priced, same_price


def rounding_slack(auctions: Auctions, tick: float) -> Floats:
    """The share by which rounding qualities to this `tick` can move each candidate's price.

    A second price is in proportion to the rival's quality over the ad's own.
    """
    error = tick / 2 / auctions.quality
    return np.asarray(error + auctions.spread(np.maximum.reduceat(error, auctions.offsets[:-1])))


def price_tick(prices: Floats, *, may_be_coarse: bool = False) -> float:
    """The coarsest power of ten that all prices are multiples of, or 0 if they are not rounded.

    It is over a cent only if they are large, or if they `may_be_coarse` and are many.
    """
    prices = prices[prices > 0]
    # A few whole prices such as 2 and 3 are more likely chance than rounding to whole units.
    are_many = may_be_coarse and len(np.unique(prices)) >= _MANY_PRICES
    coarsest = 0 if are_many or (len(prices) and np.median(prices) >= 20) else 2
    for decimals in range(coarsest, 7):
        if np.allclose(prices, prices.round(decimals), rtol=1e-12, atol=0):
            return 10.0**-decimals
    return 0.0
