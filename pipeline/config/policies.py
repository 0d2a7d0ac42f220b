"""`[auction]` and `[[policies]]`, and the combinations of their keys that make no sense."""

import math
from collections.abc import Iterator, Mapping
from itertools import product
from typing import TYPE_CHECKING, Annotated, Any, Self

from pydantic import Field, create_model, model_validator

from pipeline.config.policy_keys import KEYS, auction_fields, grid_fields
from pipeline.config.section import OneOrMore, Section, Text
from replay.rankers.base import Traits
from replay.rankers.registry import TRAITS

BASELINE = "logged"
BUILT_IN = tuple(TRAITS)

if TYPE_CHECKING:

    class _AuctionKeys(Section):
        def __getattr__(self, key: str) -> Any: ...

    _GridKeys = _AuctionKeys
else:
    _AuctionKeys = create_model("AuctionKeys", __base__=Section, **auction_fields(KEYS))
    _GridKeys = create_model(
        "GridKeys", __base__=Section, name=(Text | None, None), **grid_fields(KEYS)
    )


def traits_of(ranker: str, keys: Mapping[str, Any]) -> Traits:
    """The traits of a ranker under a policy's keys. A user's own ranker gets the defaults."""
    traits = TRAITS.get(ranker) or Traits()
    if traits.configure is None:
        return traits
    return traits.configure(*(keys.get(key.name, key.default) for key in traits.settings))


class Auction(_AuctionKeys):
    """The rule that produced the log. What is left out is inferred."""


PositionEffects = OneOrMore[Annotated[float, Field(gt=0)]]


class PlacementSettings(_AuctionKeys):
    """Where one placement's logged rule differs from `[auction]`, and its position effects."""

    position_effects: PositionEffects | None = None


class PolicyGrid(_GridKeys):
    """The logged rule with these keys changed, in every combination."""

    placements: OneOrMore[str] | None = None
    """The placements that change, all together. By default it is every one."""

    @model_validator(mode="after")
    def _makes_sense(self) -> Self:
        if self.name == BASELINE:
            raise ValueError(f"the name {BASELINE!r} is kept for the baseline. Choose another")
        rankers = self.ranker or ["score"]
        for owner, traits in TRAITS.items():
            own = [key.name for key in traits.settings]
            if any(getattr(self, key) for key in own) and rankers != [owner]:
                are = "are settings" if len(own) > 1 else "is a setting"
                raise ValueError(f'{" and ".join(own)} {are} of ranker = "{owner}" alone')
        for ranker in rankers:
            traits = traits_of(ranker, {})
            if not traits.uses_quality and (set(self.exponent or []) - {1} or self.quality):
                raise ValueError(
                    f"{ranker} ranks by the click model, so it takes no exponent or quality. "
                    "Give it a policy of its own"
                )
            if self.score and not traits.plain:
                raise ValueError(f"{ranker} has its own score. Give it a policy with none")
            if traits.pricing and set(self.pricing or []) - {traits.pricing}:
                reason = (
                    "chooses whole pages, so no next score can set a price"
                    if traits.whole_page
                    else f"works with {traits.pricing} prices alone"
                )
                raise ValueError(f"{ranker} {reason}. Leave pricing out")
            needs_scores = (self.reserve_score, self.one_per_advertiser, self.bonus_weight)
            if traits.whole_page and any(any(given or []) for given in needs_scores):
                raise ValueError(
                    f"{ranker} chooses whole pages, so it takes neither reserve_score nor "
                    "one_per_advertiser nor bonus_weight"
                )
        if self.budget_scale and self.placements:
            raise ValueError("budgets are spent on all placements, so budget_scale takes none")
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
        return self.count()

    def count(self) -> int:
        """The number of policies in the grid. Unlike `len`, it cannot overflow on a huge one."""
        lists = self.model_dump(exclude={"name", "placements", "parameters"}, exclude_none=True)
        return math.prod(map(len, [*lists.values(), *(self.parameters or {}).values()]))

    def combinations(self) -> Iterator[dict[str, Any]]:
        lists = self._lists()
        return (dict(zip(lists, keys, strict=True)) for keys in product(*lists.values()))

    def _lists(self) -> dict[str, list[Any]]:
        lists = self.model_dump(exclude={"name", "placements"}, exclude_none=True)
        if swept := lists.pop("parameters", None):
            lists["parameters"] = [
                dict(zip(swept, x, strict=True)) for x in product(*swept.values())
            ]
        return lists
