"""`[auction]` and `[[policies]]`, and the combinations of their keys that make no sense."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pipeline.config.section import OneOrMore, Section, Text
from pipeline.schema import MAX_SLOTS
from replay.rankers.base import Traits
from replay.rankers.click_efficiency import Assumption, Utility
from replay.rankers.registry import TRAITS
from replay.scoring import Pricing, Rounding

BASELINE = "logged"
BUILT_IN = tuple(TRAITS)
_DEFAULTS = {"utility": "bid", "assume": "nothing"}

Slots = Annotated[int, Field(ge=1, le=MAX_SLOTS)]
Exponent = Annotated[float, Field(ge=-10, le=10)]
Amount = Annotated[float, Field(ge=0)]
Tick = Annotated[float, Field(gt=0)]


def traits_of(ranker: str, keys: Mapping[str, Any]) -> Traits:
    """The traits of a ranker under a policy's keys. A user's own ranker gets the defaults."""
    traits = TRAITS.get(ranker) or Traits()
    if traits.configure is None:
        return traits
    return traits.configure(*(keys.get(key, _DEFAULTS[key]) for key in traits.settings))


class Auction(Section):
    """The rule that produced the log. What is left out is inferred."""

    slots: Slots | None = None
    ranker: Literal["score", "anchored"] | None = None
    pricing: Pricing | None = None
    exponent: Exponent | None = None
    reserve_price: Amount | None = None
    reserve_score: Amount | None = None
    increment: Amount | None = None
    rounding: Rounding | None = None
    tick: Tick | None = None
    one_per_advertiser: bool | None = None


class PolicyGrid(Section):
    """The logged rule with these keys changed, in every combination."""

    name: Text | None = None
    slots: OneOrMore[Slots] | None = None
    ranker: OneOrMore[Text] | None = None
    pricing: OneOrMore[Pricing] | None = None
    exponent: OneOrMore[Exponent] | None = None
    reserve_price: OneOrMore[Amount] | None = None
    reserve_score: OneOrMore[Amount] | None = None
    keep_floors: OneOrMore[bool] | None = None
    increment: OneOrMore[Amount] | None = None
    rounding: OneOrMore[Rounding] | None = None
    tick: OneOrMore[Tick] | None = None
    one_per_advertiser: OneOrMore[bool] | None = None
    quality: OneOrMore[Text] | None = None
    credits: OneOrMore[Text] | None = None
    by_keyword: OneOrMore[Text] | None = None
    utility: OneOrMore[Utility] | None = None
    assume: OneOrMore[Assumption] | None = None

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.name == BASELINE:
            raise ValueError(f"the name {BASELINE!r} is kept for the baseline. Choose another")
        rankers = self.ranker or ["score"]
        for owner, traits in TRAITS.items():
            if any(getattr(self, key) for key in traits.settings) and rankers != [owner]:
                keys = " and ".join(traits.settings)
                raise ValueError(f'{keys} are settings of ranker = "{owner}" alone')
        for ranker in rankers:
            traits = traits_of(ranker, {})
            if not traits.uses_quality and (set(self.exponent or []) - {1} or self.quality):
                raise ValueError(
                    f"{ranker} ranks by the click model, so it takes no exponent or quality. "
                    "Give it a policy of its own"
                )
            if traits.pricing and set(self.pricing or []) - {traits.pricing}:
                reason = (
                    "chooses whole pages, so no next score can set a price"
                    if traits.whole_page
                    else f"works with {traits.pricing} prices alone"
                )
                raise ValueError(f"{ranker} {reason}. Leave pricing out")
            needs_scores = any(self.reserve_score or []) or any(self.one_per_advertiser or [])
            if traits.whole_page and needs_scores:
                raise ValueError(
                    f"{ranker} chooses whole pages, so it takes neither reserve_score nor "
                    "one_per_advertiser"
                )
        if self.pricing == ["first_price"] and any(self.increment or []):
            raise ValueError("first price charges the bid, so it takes no increment")
        return self

    @property
    def needs_continuation(self) -> bool:
        return any(
            traits_of(keys["ranker"], keys).needs_continuation
            for keys in self.combinations()
            if "ranker" in keys
        )

    def __len__(self) -> int:
        return math.prod(map(len, self._lists().values()))

    def combinations(self) -> Iterator[dict[str, Any]]:
        lists = self._lists()
        return (dict(zip(lists, keys, strict=True)) for keys in product(*lists.values()))

    def _lists(self) -> dict[str, list[Any]]:
        return self.model_dump(exclude={"name"}, exclude_none=True)
