"""An auction rule: who is shown, in what order, and at what price."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from replay.arrays import Floats
from replay.auctions import Auctions, value_in_own_unit
from replay.formula import Formula
from replay.keys import Key, declared_keys
from replay.rankers.base import PageMechanism, Ranker
from replay.rankers.registry import RANKERS
from replay.scoring import Billing, Pricing, Rounding, Scoring, Terms
from replay.units import UNITS, per_click
from replay.users import Users

LOGGED, FITTED = "logged", "fitted"

_BAD_AMOUNT = "reserves, increment and tick must be finite and not negative"
_AMOUNT = Key(least=0, logged=True, error=_BAD_AMOUNT)


@dataclass(frozen=True, kw_only=True)
class PolicyKeys:
    """The one declaration of the keys that a config and `Policy` share. `Policy` explains each.

    The config's sections, the stored row and the choice of kernel all derive from these fields. A
    new key needs a default that changes nothing, and takes effect in `Policy.terms` or
    `Policy.scoring`. Policies that set it go to the general kernel until a fast one lists it.
    """

    slots: Annotated[int, Key(least=1, logged=True, error="a page needs at least one slot")]
    ranker: Annotated[str | Ranker, Key(logged=True)] = "score"
    pricing: Annotated[Pricing, Key(logged=True)] = "gsp"
    exponent: Annotated[float, Key(logged=True, error="the exponent must be finite")] = 1.0
    reserve_price: Annotated[float | None, _AMOUNT] = None
    reserve_score: Annotated[float, _AMOUNT] = 0.0
    keep_floors: bool = False
    increment: Annotated[float, _AMOUNT] = 0.0
    rounding: Annotated[Rounding, Key(logged=True)] = "none"
    tick: Annotated[float, Key(above=0, logged=True, error=_BAD_AMOUNT)] = 0.01
    one_per_advertiser: Annotated[bool, Key(logged=True)] = False
    quality: str = LOGGED
    credits: str | None = None
    bonus_weight: Annotated[float, Key(logged=True, error="the bonus weight must be finite")] = 0.0
    increment_on_reserve: Annotated[bool, Key(logged=True)] = False


@dataclass(frozen=True, kw_only=True)
class Policy(PolicyKeys):
    """An auction rule: a ranker, a pricing and the marketplace's settings.

    Attributes:
        slots: The most ads on a page.
        ranker: A `Ranker`, or the name of a built-in one, such as "score", "anchored" or "markov".
        pricing: "gsp", "vcg" or "first_price".
        exponent: The power of quality in the weight: 0 ranks by bid, and 1 by bid × quality.
        reserve_price: The least bid and price, in the auctions' `reserve_unit`, which is usually
            the click. None keeps each ad's floor.
        reserve_score: The least score that is shown, in units of bid × weight.
        keep_floors: Whether a floor above `reserve_price` still applies.
        increment: Money in the ad's own unit, added to a price that a rival sets.
        increment_on_reserve: Whether it is also added to a price that a reserve sets.
        rounding: "none", "up", "down" or "nearest". First prices are only ever rounded down.
        tick: The amount of money to whose multiples prices are rounded.
        one_per_advertiser: Whether only each advertiser's best ad takes part.
        quality: "logged", "fitted" for the forecast click chance, or a column of the auctions.
        credits: The column with the share of its price that each candidate pays.
        bonus_weight: Each candidate's `bonus` times this is added to its score.
        reserve_prices, exponents, bonus_weights: Columns that replace `reserve_price`, `exponent`
            and `bonus_weight` where they are not NaN.
        eligible: A column that is 0 for each candidate that may not compete.
        formula: The weight and the bonus, in place of those from quality and `bonus_weight`.

    >>> allocate(Auctions.of([3, 1]), Policy(slots=2, reserve_price=2)).price.tolist()
    [2.0, 0.0]
    """

    reserve_prices: str | None = None
    exponents: str | None = None
    bonus_weights: str | None = None
    eligible: str | None = None
    formula: Formula | None = None

    def __post_init__(self) -> None:
        if isinstance(self.ranker, str) and self.ranker not in RANKERS:
            raise ValueError(f"unknown ranker {self.ranker!r}; choose from {', '.join(RANKERS)}")
        kind: type = type(self)
        for key in declared_keys(kind):
            # A default needs no check, and a grid builds thousands of policies.
            if (given := getattr(self, key.name)) is not key.default:
                key.check(given)
        if self.rule.pricing not in (None, self.pricing):
            raise ValueError(f"{self.rule.name} needs pricing {self.rule.pricing!r}")
        has_own_score = self.exponent != 1 or self.exponents or self.bonus_weight
        if self.formula and (has_own_score or self.bonus_weights or not self.rule.plain):
            raise ValueError("a formula takes the place of the exponent, bonus weight and ranker")
        if self.rule.whole_page and (
            self.reserve_score or self.one_per_advertiser or self.has_bonus
        ):
            raise ValueError(
                f"{self.rule.name} chooses whole pages, so it takes neither a "
                "reserve_score nor one_per_advertiser nor a bonus_weight"
            )

    @cached_property
    def rule(self) -> Ranker | PageMechanism:
        """The ranker itself, with its traits, even if `ranker` is only its name.

        >>> Policy(slots=1, ranker="equalizing").rule.launchable
        False
        """
        return RANKERS[self.ranker] if isinstance(self.ranker, str) else self.ranker

    @cached_property
    def anchored(self) -> bool:
        """Whether the per-click reserve is taken off each bid before it is weighted.

        >>> Policy(slots=1, ranker="anchored").anchored
        True
        """
        return isinstance(self.rule, Ranker) and self.rule.anchored

    @property
    def has_bonus(self) -> bool:
        """Whether it adds a term to the ranker's scores.

        >>> Policy(slots=1, bonus_weight=0.5).has_bonus
        True
        """
        products = self.formula.bonus if self.formula else ()
        return bool(self.bonus_weight or self.bonus_weights or any(p.coefficient for p in products))

    @property
    def billing(self) -> Billing:
        """The increment and the rounding, in the form that kernels use.

        >>> Policy(slots=1, rounding="up", tick=0.5).billing.rounded(np.array([1.2])).tolist()
        [1.5]
        """
        return Billing.of(self.increment, self.rounding, self.tick)

    def reserves(self, auctions: Auctions) -> Floats:
        """Work out the per-click reserve of each candidate of the `auctions`, in money.

        >>> policy = Policy(slots=1, reserve_price=1, keep_floors=True)
        >>> policy.reserves(Auctions.of([3, 3], floor=[0, 2])).tolist()
        [1.0, 2.0]
        """
        reserve = auctions.floor
        if self.reserve_price is not None:
            reserve = np.full(len(reserve), float(self.reserve_price))
        reserve = _override(reserve, auctions, self.reserve_prices)
        reserve = np.maximum(reserve, auctions.floor) if self.keep_floors else reserve
        rate = self._reserve_per_click(auctions)
        return reserve if rate is None else reserve * rate

    def terms(self, auctions: Auctions, *, at_values: bool = False) -> Terms:
        """Work out the bid and reserve per click, and the credit, of the `auctions`' candidates.

        With `at_values`, each candidate bids the most that it would pay for a click.

        >>> Policy(slots=1).terms(Auctions.of([3, 2], value=[4, 5]), at_values=True).bid.tolist()
        [4.0, 5.0]
        """
        credit = auctions.column(self.credits) if self.credits else np.ones(len(auctions.bid))
        if self.credits and not ((credit > 0) & (credit <= 1)).all():
            raise ValueError("credits must be above 0 and at most 1")
        if self.one_per_advertiser and auctions.advertiser is None:
            raise ValueError("one_per_advertiser needs the advertiser of each candidate")
        bid, rate = auctions.bid, None
        if at_values:
            # A bid of 0 is a paused ad, which stays out whatever its value.
            bid = np.where(bid > 0, value_in_own_unit(auctions) / credit, 0.0)
        if self.eligible:
            bid = bid * auctions.column(self.eligible)
        if self.formula:
            bid = bid * self.formula.lines(auctions).competes
        if auctions.unit is not None:
            rate = per_click(auctions.unit, self._click_chance(auctions), auctions.conversion_rate)
            bid, rate = bid * rate, np.where(rate > 0, rate, 1.0)
        return Terms(
            auctions,
            self.slots,
            bid,
            self.reserves(auctions),
            credit,
            float(self.reserve_score),
            self.anchored,
            self.billing,
            one_per_advertiser=self.one_per_advertiser,
            per_click=rate,
            reserve_per_click=self._reserve_per_click(auctions),
            increment_on_reserve=self.increment_on_reserve,
        )

    def scoring(self, auctions: Auctions, users: Users) -> Scoring:
        """Ask the ranker to weight each candidate of the `auctions`, and check its answer.

        The ranker sees the auctions' forecast, or `users` if there is none.

        >>> auctions, users = Auctions.of([3, 2], [4, 9]), Users.position([0.1, 0.1], [1])
        >>> Policy(slots=1, exponent=0.5).scoring(auctions, users).weight.round(9).tolist()
        [2.0, 3.0]
        """
        if not isinstance(self.rule, Ranker):
            raise ValueError(f"{self.rule.name} gives no scores")
        if self.formula:
            weight, bonus, _ = self.formula.lines(auctions)
            return Scoring(weight, bonus if self.has_bonus else None)
        forecast = auctions.forecast or users
        if self.quality != LOGGED:
            quality = forecast.ctr if self.quality == FITTED else auctions.column(self.quality)
            auctions = replace(auctions, quality=quality)
        exponent = _override(self.exponent, auctions, self.exponents)
        with np.errstate(over="ignore"):
            scores = self.rule.scoring(auctions, forecast, exponent)
        scoring = _checked(
            scores if isinstance(scores, Scoring) else Scoring(scores), auctions, self.rule
        )
        if not self.has_bonus:
            return scoring
        if auctions.bonus is None:
            raise ValueError("a bonus_weight needs the bonus of each candidate")
        bonus = _override(self.bonus_weight, auctions, self.bonus_weights) * auctions.bonus
        return replace(scoring, bonus=bonus if scoring.bonus is None else scoring.bonus + bonus)

    def _click_chance(self, auctions: Auctions) -> Floats:
        """The click chance that converts amounts per impression to amounts per click.

        It is the same chance that the policy ranks by.
        """
        if self.quality == FITTED or not self.rule.uses_quality:
            return auctions.forecast.ctr if auctions.forecast else auctions.quality
        return auctions.quality if self.quality == LOGGED else auctions.column(self.quality)

    def _reserve_per_click(self, auctions: Auctions) -> Floats | None:
        if auctions.reserve_unit == "click":
            return None
        unit = UNITS.index(auctions.reserve_unit)
        return per_click(unit, self._click_chance(auctions), auctions.conversion_rate)


def _override(usual: float | Floats, auctions: Auctions, name: str | None) -> Floats:
    if name is None:
        return usual  # type: ignore[return-value]
    column = auctions.column(name)
    return np.where(np.isnan(column), usual, column)


def _checked(scoring: Scoring, auctions: Auctions, ranker: Ranker) -> Scoring:
    """Check a ranker's scores, as it may be the user's own and the kernels check nothing."""
    weight = np.ascontiguousarray(scoring.weight, np.float64)
    bonus = None if scoring.bonus is None else np.ascontiguousarray(scoring.bonus, np.float64)
    if any(part is not None and part.shape != auctions.bid.shape for part in (weight, bonus)):
        raise ValueError(f"{ranker.name} must give one weight for each candidate")
    if len(weight):
        least = weight.min()
        positive = least > 0 if scoring.proportional else least >= 0
        if not (positive and weight.max() < np.inf and (bonus is None or np.isfinite(bonus).all())):
            raise ValueError(f"the weights of {ranker.name} must be positive and finite")
    return Scoring(weight, bonus, scoring.curves)
