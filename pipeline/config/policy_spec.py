"""A policy as the config and the frontier spell it."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import polars as pl
from pydantic import BaseModel, ConfigDict, create_model

from pipeline.config.policies import traits_of
from pipeline.config.policy_keys import KEYS, row_dtypes, row_fields
from replay import Policy, Ranker
from replay.keys import declared_keys
from replay.policy import FITTED, PolicyKeys
from replay.rankers.base import Traits
from replay.rankers.registry import TRAITS

POLICY_SCHEMA = row_dtypes(KEYS)

_PRICES = {"gsp": "GSP prices", "vcg": "VCG prices", "first_price": "first prices"}
_WORDS: dict[str, Callable[[Any], str]] = {
    "reserve_score": "reserve score {:g}".format,
    "pricing": _PRICES.__getitem__,
    "slots": lambda slots: f"{slots} slot{'s' * (slots > 1)}",
    "increment": "increment {:g}".format,
    "rounding": lambda way: "prices not rounded" if way == "none" else f"prices rounded {way}",
    "tick": "a tick of {:g}".format,
    "one_per_advertiser": lambda one: f"{'one ad' if one else 'several ads'} for each advertiser",
    "quality": lambda name: f"quality from {'the fitted CTR' if name == FITTED else name}",
    "credits": lambda path: f"credits from {Path(path or '').name}",
    "by_keyword": lambda path: f"keyword settings from {Path(path or '').name}",
    "utility": "{} as the utility".format,
    "assume": "the assumption {}".format,
}
"""How a description words each key, in order. Any other key follows, as its name and value."""
_ALWAYS_DESCRIBED = ("ranker", "exponent", "reserve_price", "keep_floors")

if TYPE_CHECKING:

    class _Row(BaseModel, PolicyKeys, frozen=True):
        ranker: str
        by_keyword: str | None
else:
    _Row = create_model("Row", __config__=ConfigDict(frozen=True), **row_fields(KEYS))


class PolicySpec(_Row, frozen=True):
    """A value for every policy key, with the ranker and any tables given by name."""

    if TYPE_CHECKING:

        def __init__(self, **keys: Any) -> None: ...

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Self:
        """Read a table's row. A key that is newer than the table takes its default."""
        return cls(**{key: row[key] for key in cls.model_fields if key in row})

    @property
    def traits(self) -> Traits:
        """The ranker's traits. A user's own has the defaults here, and its own in `policy`."""
        return traits_of(self.ranker, vars(self))

    @property
    def is_plain(self) -> bool:
        return self.traits.plain

    def changed(self, **keys: Any) -> Self:
        """Copy the policy with these keys, resetting those that a new ranker has no use for."""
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
        """Make the policy that `replay` runs. `rankers` holds those it does not know by name."""
        keys = {key.name: getattr(self, key.name) for key in declared_keys(PolicyKeys)}
        made = self.traits if self.traits.configure else (rankers or {}).get(self.ranker)
        keys["ranker"] = made or self.ranker
        return Policy(
            **keys,
            reserve_prices=self.by_keyword and f"{self.by_keyword}:reserve_price",
            exponents=self.by_keyword and f"{self.by_keyword}:exponent",
        )

    def describe(self, logged: "PolicySpec | None" = None) -> str:
        """Put the policy in words, giving lesser keys only where they differ from `logged`."""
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
        for key in _WORDS | type(self).model_fields:
            value = getattr(self, key)
            differs = value != getattr(usual, key) or (key == "reserve_score" and value)
            if differs and key not in _ALWAYS_DESCRIBED:
                parts.append(
                    _WORDS[key](value) if key in _WORDS else f"{key.replace('_', ' ')} {value}"
                )
        listed = " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))
        return f"{self.traits.label or f'{self.ranker} ranking'} with {listed}"


def is_launchable() -> pl.Expr:
    """Whether a platform could run the policy in each row of a table with a `ranker` column."""
    return ~pl.col("ranker").is_in([name for name in TRAITS if not TRAITS[name].launchable])
