"""`[auction]` and `[[policies]]`, and the combinations of their keys that make no sense."""

import math
from collections.abc import Iterator
from itertools import product
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from pipeline.config.section import OneOrMore, Section, Text
from pipeline.schema import MAX_SLOTS
from replay.policy import Pricing
from replay.rankers.click_efficiency import Assumption, Utility
from replay.rankers.registry import RANKERS
from replay.scoring import Rounding

BASELINE = "logged"
BUILT_IN = (*RANKERS, "virtual_value")
UNSQUASHED = ("click_efficiency", "markov", "virtual_value", "equalizing")
"""Rankers that use the click model in place of the quality and its exponent."""
WHOLE_PAGE = {"markov": "vcg", "equalizing": "gsp"}
"""Rankers that have no scores to compare, with the one pricing of each."""

Slots = Annotated[int, Field(ge=1, le=MAX_SLOTS)]
Exponent = Annotated[float, Field(ge=-10, le=10)]
Amount = Annotated[float, Field(ge=0)]
Tick = Annotated[float, Field(gt=0)]


def needs_continuation(ranker: str, assume: str) -> bool:
    reads_on = assume in ("nothing", "clicks_follow_relevance")
    return ranker == "markov" or (ranker == "click_efficiency" and reads_on)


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
        if (self.utility or self.assume) and rankers != ["click_efficiency"]:
            raise ValueError('utility and assume are settings of ranker = "click_efficiency" alone')
        for ranker in rankers:
            if ranker in UNSQUASHED and (set(self.exponent or []) - {1} or self.quality):
                raise ValueError(
                    f"{ranker} ranks by the click model, so it takes no exponent or quality. "
                    "Give it a policy of its own"
                )
            if (pricing := WHOLE_PAGE.get(ranker)) is None:
                continue
            if set(self.pricing or []) - {pricing}:
                raise ValueError(
                    f"{ranker} chooses whole pages, so no next score can set a price. Leave "
                    "pricing out"
                )
            if any(self.reserve_score or []) or any(self.one_per_advertiser or []):
                raise ValueError(
                    f"{ranker} chooses whole pages, so it takes neither reserve_score nor "
                    "one_per_advertiser"
                )
        if self.pricing == ["first_price"] and any(self.increment or []):
            raise ValueError("first price charges the bid, so it takes no increment")
        return self

    @property
    def needs_continuation(self) -> bool:
        kinds = product(self.ranker or [], self.assume or ["nothing"])
        return any(needs_continuation(*kind) for kind in kinds)

    def __len__(self) -> int:
        return math.prod(map(len, self._lists().values()))

    def combinations(self) -> Iterator[dict[str, Any]]:
        lists = self._lists()
        return (dict(zip(lists, keys, strict=True)) for keys in product(*lists.values()))

    def _lists(self) -> dict[str, list[Any]]:
        return self.model_dump(exclude={"name"}, exclude_none=True)
