"""A policy as the config and the frontier spell it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

import polars as pl
from pydantic import BaseModel, ConfigDict

from pipeline.config.policies import traits_of
from replay import Policy, Ranker
from replay.policy import LOGGED
from replay.rankers.base import Traits
from replay.rankers.click_efficiency import Assumption, Utility
from replay.rankers.registry import TRAITS
from replay.scoring import Pricing, Rounding

_PRICES = {"gsp": "", "vcg": "VCG prices", "first_price": "first prices"}


class PolicySpec(BaseModel):
    model_config = ConfigDict(frozen=True)

    ranker: str = "score"
    pricing: Pricing = "gsp"
    exponent: float = 1.0
    reserve_price: float | None = None
    reserve_score: float = 0.0
    slots: int
    keep_floors: bool = False
    increment: float = 0.0
    rounding: Rounding = "none"
    tick: float = 0.01
    one_per_advertiser: bool = False
    quality: str = LOGGED
    credits: str | None = None
    by_keyword: str | None = None
    utility: Utility = "bid"
    assume: Assumption = "nothing"

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Self:
        """From a row of a table that has the keys among its columns."""
        return cls(**{key: row[key] for key in cls.model_fields})

    @property
    def traits(self) -> Traits:
        """Those of a built-in ranker. For a user's own, ask `policy(rankers).rule`."""
        return traits_of(self.ranker, vars(self))

    @property
    def is_plain(self) -> bool:
        return self.traits.plain

    def changed(self, **keys: Any) -> Self:
        """With these keys, and without the settings that a new ranker has no use for."""
        implied: dict[str, Any] = {}
        traits = traits_of(keys["ranker"], keys) if "ranker" in keys else Traits()
        if not traits.uses_quality:
            implied |= {"exponent": 1.0, "reserve_score": 0.0}
        if traits.pricing:
            implied["pricing"] = traits.pricing
        if traits.whole_page:
            implied |= {"reserve_score": 0.0, "one_per_advertiser": False}
        if "tick" in keys and self.rounding == "none":
            implied["rounding"] = "nearest"
        return self.model_validate({**self.model_dump(), **implied, **keys})

    def policy(self, rankers: dict[str, Ranker] | None = None) -> Policy:
        """`rankers` holds those that `replay` does not know by name."""
        ranker = (rankers or {}).get(self.ranker, self.ranker)
        if self.traits.settings and isinstance(self.traits, Ranker):
            ranker = self.traits
        return Policy(
            **self.model_dump(exclude={"ranker", "by_keyword", "utility", "assume"}),
            ranker=ranker,
            reserve_prices=self.by_keyword and f"{self.by_keyword}:reserve_price",
            exponents=self.by_keyword and f"{self.by_keyword}:exponent",
        )

    def describe(self, logged: "PolicySpec | None" = None) -> str:
        """In words. Lesser settings are given only where they differ from the `logged` rule's."""
        usual = logged or PolicySpec(slots=self.slots)
        parts = [f"exponent {self.exponent:g}"] if self.traits.uses_quality else []
        if self.reserve_price is None:
            parts.append("the logged reserves")
        else:
            least = "at least " if self.keep_floors else ""
            price = self.reserve_price
            parts.append(
                f"reserve price {least}{price:g}" if price or least else "no reserve price"
            )
        words = {
            "reserve_score": f"reserve score {self.reserve_score:g}",
            "pricing": _PRICES[self.pricing] or "GSP prices",
            "slots": f"{self.slots} slot{'s' * (self.slots > 1)}",
            "increment": f"increment {self.increment:g}",
            "rounding": f"prices rounded {self.rounding}".replace("rounded none", "not rounded"),
            "tick": f"a tick of {self.tick:g}",
            "one_per_advertiser": ("several ads", "one ad")[self.one_per_advertiser]
            + " for each advertiser",
            "quality": (
                f"quality from {'the fitted CTR' if self.quality == 'fitted' else self.quality}"
            ),
            "credits": f"credits from {Path(self.credits or '').name}",
            "by_keyword": f"keyword settings from {Path(self.by_keyword or '').name}",
            "utility": f"{self.utility} as the utility",
            "assume": f"the assumption {self.assume}",
        }
        parts += [
            text
            for key, text in words.items()
            if getattr(self, key) != getattr(usual, key)
            or (key == "reserve_score" and self.reserve_score)
        ]
        listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
        return f"{self.traits.label or f'{self.ranker} ranking'} with {listed}"


def is_launchable() -> pl.Expr:
    """Whether a platform could run the policy in each row of a table with a `ranker` column."""
    return ~pl.col("ranker").is_in([name for name in TRAITS if not TRAITS[name].launchable])


POLICY_SCHEMA: dict[str, Any] = {
    **dict.fromkeys(PolicySpec.model_fields, pl.String),
    **dict.fromkeys(
        ("exponent", "reserve_price", "reserve_score", "increment", "tick"), pl.Float64
    ),
    **dict.fromkeys(("keep_floors", "one_per_advertiser"), pl.Boolean),
    "slots": pl.Int64,
}
