"""An auction rule: who is shown, in what order, and at what price."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Annotated

import numpy as np

from replay.arrays import Floats
from replay.auctions import Auctions
from replay.keys import Key, declared_keys
from replay.rankers.base import PageMechanism, Ranker
from replay.rankers.registry import RANKERS
from replay.scoring import Billing, Pricing, Rounding, Scoring, Terms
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


@dataclass(frozen=True, kw_only=True)
class Policy(PolicyKeys):
    """A ranker and its settings."""

    reserve_prices: str | None = None
    exponents: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.ranker, str) and self.ranker not in RANKERS:
            raise ValueError(f"unknown ranker {self.ranker!r}; choose from {', '.join(RANKERS)}")
        for key in declared_keys(type(self)):
            # A default needs no check, and a grid builds thousands of policies.
            if (given := getattr(self, key.name)) is not key.default:
                key.check(given)
        if self.rule.pricing not in (None, self.pricing):
            raise ValueError(f"{self.rule.name} needs pricing {self.rule.pricing!r}")
        if self.rule.whole_page and (self.reserve_score or self.one_per_advertiser):
            raise ValueError(
                f"{self.rule.name} chooses whole pages, so it takes neither a "
                "reserve_score nor one_per_advertiser"
            )

    @cached_property
    def rule(self) -> Ranker | PageMechanism:
        return RANKERS[self.ranker] if isinstance(self.ranker, str) else self.ranker

    @property
    def anchored(self) -> bool:
        return isinstance(self.rule, Ranker) and self.rule.anchored

    @property
    def billing(self) -> Billing:
        return Billing.of(self.increment, self.rounding, self.tick)

    def reserves(self, auctions: Auctions) -> Floats:
        """The per-click reserve of each candidate."""
        reserve = auctions.floor
        if self.reserve_price is not None:
            reserve = np.full(len(reserve), float(self.reserve_price))
        reserve = _override(reserve, auctions, self.reserve_prices)
        return np.maximum(reserve, auctions.floor) if self.keep_floors else reserve

    def terms(self, auctions: Auctions, *, at_values: bool = False) -> Terms:
        """With `at_values`, each candidate bids the most that it would pay for a click."""
        credit = auctions.column(self.credits) if self.credits else np.ones(len(auctions.bid))
        if self.credits and not ((credit > 0) & (credit <= 1)).all():
            raise ValueError("credits must be above 0 and at most 1")
        if self.one_per_advertiser and auctions.advertiser is None:
            raise ValueError("one_per_advertiser needs the advertiser of each candidate")
        return Terms(
            auctions,
            self.slots,
            # A bid of 0 is a paused ad, which stays out whatever its value.
            np.where(auctions.bid > 0, auctions.value / credit, 0.0) if at_values else auctions.bid,
            self.reserves(auctions),
            credit,
            float(self.reserve_score),
            self.anchored,
            self.billing,
            one_per_advertiser=self.one_per_advertiser,
        )

    def scoring(self, auctions: Auctions, users: Users) -> Scoring:
        if not isinstance(self.rule, Ranker):
            raise ValueError(f"{self.rule.name} gives no scores")
        forecast = auctions.forecast or users
        if self.quality != LOGGED:
            quality = forecast.ctr if self.quality == FITTED else auctions.column(self.quality)
            auctions = replace(auctions, quality=quality)
        exponent = _override(self.exponent, auctions, self.exponents)
        with np.errstate(over="ignore"):
            scores = self.rule.scoring(auctions, forecast, exponent)
        return _checked(
            scores if isinstance(scores, Scoring) else Scoring(scores), auctions, self.rule
        )


def _override(usual: float | Floats, auctions: Auctions, name: str | None) -> Floats:
    if name is None:
        return usual  # type: ignore[return-value]
    column = auctions.column(name)
    return np.where(np.isnan(column), usual, column)


def _checked(scoring: Scoring, auctions: Auctions, ranker: Ranker) -> Scoring:
    """A ranker may be the user's own, and the kernels check nothing."""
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
