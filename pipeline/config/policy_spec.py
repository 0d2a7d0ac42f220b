"""A policy as the config and the frontier spell it."""

import json
from collections import defaultdict
from collections.abc import Callable, Collection, Mapping
from typing import TYPE_CHECKING, Any, Self

import polars as pl
from pydantic import BaseModel, ConfigDict, create_model, field_serializer, field_validator

from pipeline.config.formulas import BUILT_IN_SCORE, used_parameters
from pipeline.config.policies import traits_of
from pipeline.config.policy_keys import (
    KEYS,
    SCENARIO_KEYS,
    TABLE_KEYS,
    Parameters,
    row_dtypes,
    row_fields,
)
from pipeline.formatting import listed, table_name
from replay import Policy, Ranker
from replay.keys import declared_keys
from replay.policy import FITTED, PolicyKeys
from replay.rankers.base import Traits
from replay.rankers.registry import TRAITS

POLICY_KEYS = tuple(row_dtypes(KEYS))
POLICY_SCHEMA = row_dtypes(KEYS) | {"by_placement": pl.String}

_PRICES = {"gsp": "GSP prices", "vcg": "VCG prices", "first_price": "first prices"}
_WORDS: dict[str, Callable[[Any], str]] = {
    "reserve_score": "reserve score {:g}".format,
    "pricing": _PRICES.__getitem__,
    "slots": lambda slots: f"{slots} slot{'s' * (slots > 1)}",
    "increment": "increment {:g}".format,
    "increment_on_reserve": lambda on: f"{'the' if on else 'no'} increment over a reserve",
    "rounding": lambda way: "prices not rounded" if way == "none" else f"prices rounded {way}",
    "tick": "a tick of {:g}".format,
    "one_per_advertiser": lambda one: f"{'one ad' if one else 'several ads'} for each advertiser",
    "quality": lambda name: f"quality from {'the fitted CTR' if name == FITTED else name}",
    "credits": lambda path: f"credits from {table_name(path)}",
    "by_keyword": lambda path: f"keyword settings from {table_name(path)}",
    "by_segment": lambda path: f"settings by segment from {table_name(path)}",
    "eligibility": lambda text: f"only ads with {text}" if text else "every ad eligible",
    "bonus_weight": "bonus weight {:g}".format,
    "utility": "{} as the utility".format,
    "assume": "the assumption {}".format,
    "without": "no bids where {}".format,
    "bid_scale": "bids times {}".format,
    "budget_scale": "budgets times {:g}".format,
}
"""How a description words each key, in order. Any other key follows, as its name and value."""
_ALWAYS_DESCRIBED = (
    "ranker",
    "exponent",
    "reserve_price",
    "keep_floors",
    "by_placement",
    "score",
    "parameters",
)
_MOST_DESCRIBED = 3

if TYPE_CHECKING:

    class _Row(BaseModel, PolicyKeys, frozen=True):
        ranker: str
        by_keyword: str | None
        without: str | None
        bid_scale: str | None
        budget_scale: float | None
        score: str | None
        eligibility: str | None
        parameters: Parameters
        by_segment: str | None
else:
    _Row = create_model("Row", __config__=ConfigDict(frozen=True), **row_fields(KEYS))


class PolicySpec(_Row, frozen=True):
    """A value for every policy key, with the ranker and any tables given by name."""

    by_placement: tuple[tuple[str, "PolicySpec"], ...] = ()
    """Each placement's name and rule, in the log's order, if the log has several.

    The other keys are then those of the busiest placement that the policy changes.
    """

    if TYPE_CHECKING:

        def __init__(self, **keys: Any) -> None: ...

    @classmethod
    def of(cls, row: Mapping[str, Any]) -> Self:
        """Read a table's row. A key that is newer than the table takes its default."""
        return cls(**{key: row[key] for key in cls.model_fields if key in row})

    @classmethod
    def across(cls, rules: Mapping[str, Self], lead: Self | None = None) -> Self:
        """Combine a rule for each placement into one policy.

        Its top-level keys are those of `lead`, which by default is the first rule.
        """
        lead = lead or next(iter(rules.values()))
        return (
            lead.model_copy(update={"by_placement": tuple(rules.items())})
            if len(rules) > 1
            else lead
        )

    @field_validator("by_placement", mode="before")
    @classmethod
    def _from_document(cls, given: Any) -> Any:
        given = json.loads(given) if isinstance(given, str) else given or ()
        return [(rule["placement"], rule) if isinstance(rule, dict) else rule for rule in given]

    @field_serializer("by_placement")
    def _to_document(self, rules: tuple[tuple[str, "PolicySpec"], ...]) -> Any:
        return [{"placement": name, **rule.key_values()} for name, rule in rules] or None

    @field_validator("parameters", mode="before")
    @classmethod
    def _from_mapping(cls, given: Any) -> Any:
        return sorted(dict(json.loads(given) if isinstance(given, str) else given or ()).items())

    @field_serializer("parameters")
    def _to_mapping(self, parameters: Parameters) -> dict[str, float] | None:
        return dict(parameters) or None

    def key_values(self) -> dict[str, Any]:
        keys = {key: getattr(self, key) for key in type(self).model_fields if key != "by_placement"}
        return keys | {"parameters": self._to_mapping(self.parameters)}

    def settings(self) -> dict[str, Any]:
        """The keys, with each parameter under its own name."""
        keys = self.key_values()
        return (keys.pop("parameters") or {}) | keys

    def row(self) -> dict[str, Any]:
        """The policy as a row of a table, with any placements' rules as JSON."""
        row = self.key_values() | {"by_placement": self._to_document(self.by_placement)}
        nested = (key for key in ("parameters", "by_placement") if row[key])
        return row | {key: json.dumps(row[key], ensure_ascii=False) for key in nested}

    @property
    def each(self) -> list["PolicySpec"]:
        """The rule of each placement."""
        return [rule for _, rule in self.by_placement] or [self]

    def on(self, placement: int) -> "PolicySpec":
        """The rule on one placement."""
        return self.by_placement[placement][1] if self.by_placement else self

    def changed_placements(self, logged: "PolicySpec") -> list[str]:
        pairs = zip(self.by_placement, logged.by_placement, strict=True)
        return [name for (name, rule), (_, before) in pairs if rule != before]

    def moves_to_first_price(self, before: "PolicySpec") -> bool:
        """Whether it charges the bid on a placement where `before` does not."""
        pairs = zip(self.each, before.each, strict=True)
        return any(rule.pricing == "first_price" != other.pricing for rule, other in pairs)

    @property
    def traits(self) -> Traits:
        """The ranker's traits. A user's own has the defaults here, and its own in `policy`."""
        return traits_of(self.ranker, vars(self))

    @property
    def is_plain(self) -> bool:
        return all(rule.traits.plain for rule in self.each)

    @property
    def has_formula(self) -> bool:
        return any(rule.score for rule in self.each)

    @property
    def is_scenario(self) -> bool:
        return any(getattr(rule, key) is not None for rule in self.each for key in SCENARIO_KEYS)

    @property
    def budget_factor(self) -> float:
        return 1.0 if self.budget_scale is None else self.budget_scale

    def changed(self, placements: Collection[str] | None = None, **keys: Any) -> "PolicySpec":
        """Copy the policy with these keys, in the given `placements` or else in all."""
        return self.mapped(lambda rule: rule._with(keys), placements)

    def mapped(
        self, change: Callable[["PolicySpec"], "PolicySpec"], only: Collection[str] | None = None
    ) -> "PolicySpec":
        """Pass each placement's rule through `change`, or `only` those of some."""
        if not self.by_placement:
            return change(self)
        rules = {
            name: change(rule) if only is None or name in only else rule
            for name, rule in self.by_placement
        }
        if only is None:
            return PolicySpec.across(rules, change(self.model_copy(update={"by_placement": ()})))
        return PolicySpec.across(rules, next(rules[name] for name in rules if name in only))

    def _with(self, keys: Mapping[str, Any]) -> "PolicySpec":
        """Set these keys, and reset those that a new ranker has no use for."""
        implied: dict[str, Any] = {}
        traits = traits_of(keys["ranker"], keys) if "ranker" in keys else Traits()
        if not traits.uses_quality:
            implied |= {"exponent": 1.0, "reserve_score": 0.0, "bonus_weight": 0.0}
        if "ranker" in keys and not traits.plain:
            implied["score"] = None
        if keys.get("score"):
            implied |= BUILT_IN_SCORE
        if traits.pricing:
            implied["pricing"] = traits.pricing
        if traits.whole_page:
            implied |= {"reserve_score": 0.0, "one_per_advertiser": False}
        if keys.get("pricing") == "first_price" != self.pricing and self.rounding == "down":
            implied["rounding"] = "none"  # The inherited rounding was meant for second prices.
        if "tick" in keys and self.rounding == "none":
            implied["rounding"] = "nearest"
        parameters = dict(self.parameters) | dict(keys.get("parameters") or ())
        return self.model_validate(
            {**self.key_values(), **implied, **keys, "parameters": parameters}
        )

    def policy(self, rankers: dict[str, Ranker] | None = None, **columns: Any) -> Policy:
        """Make the policy that `replay` runs. `rankers` holds those it does not know by name.

        Its expressions and tables count only through the further keys in `columns`.
        """
        keys = {key.name: getattr(self, key.name) for key in declared_keys(PolicyKeys)}
        made = self.traits if self.traits.configure else (rankers or {}).get(self.ranker)
        keys["ranker"] = made or self.ranker
        return Policy(**keys | columns)

    def describe(self, logged: "PolicySpec | None" = None) -> str:
        """Put the policy in words, giving lesser keys only where they differ from `logged`."""
        if self.by_placement:
            return self._describe_placements(logged)
        usual = logged or PolicySpec(slots=self.slots)
        parts = [f"exponent {self.exponent:g}"] * (self.traits.uses_quality and not self.score)
        used = used_parameters(self.key_values())
        parts += [f"{name} = {value:g}" for name, value in self.parameters if name in used]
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
            differs = value != getattr(usual, key) or (
                key in ("reserve_score", "bonus_weight") and value
            )
            if differs and key not in _ALWAYS_DESCRIBED:
                parts.append(
                    _WORDS[key](value) if key in _WORDS else f"{key.replace('_', ' ')} {value}"
                )
        ranking = self.traits.label or f"{self.ranker} ranking"
        if self.score:
            formula = "the logged formula" if self.score == usual.score else self.score
            ranking = f"{ranking.removeprefix('score ')} by {formula},"
        return f"{ranking} with {listed(parts)}"

    def describe_changes(self, logged: "PolicySpec") -> str:
        """List only the keys that differ from `logged`, as in `exponent = 0.5 on app`."""
        parts = []
        after, before = ([rule.settings() for rule in each.each] for each in (self, logged))
        places = [name or "(none)" for name, _ in self.by_placement] or [""]
        for key in {key: None for settings in after for key in settings}:
            names = defaultdict(list)
            for name, new, old in zip(places, after, before, strict=True):
                if new.get(key) != old.get(key):
                    names[new.get(key)].append(name)
            for value, changed in names.items():
                is_everywhere = all(new.get(key) == value for new in after)
                where = "" if is_everywhere else f" on {', '.join(changed)}"
                if key in TABLE_KEYS:
                    value = table_name(value)
                parts.append(f"{key} = {format(value, 'g' * isinstance(value, float))}{where}")
        return ", ".join(parts) or "no change"

    def _describe_placements(self, logged: "PolicySpec | None") -> str:
        """Describe the placements that differ from `logged`, and name together those alike."""
        before = dict(logged.by_placement) if logged else {}
        differing = [pair for pair in self.by_placement if pair[1] != before.get(pair[0])]
        names: dict[str, list[str]] = defaultdict(list)
        for name, rule in differing or self.by_placement:
            names[rule.describe(before.get(name))].append(name or "(none)")
        parts = [f"{words} on {', '.join(alike)}" for words, alike in names.items()]
        if len(parts) > _MOST_DESCRIBED:
            parts[_MOST_DESCRIBED - 1 :] = ["the like on the other placements"]
        if 0 < len(differing) < len(self.by_placement):
            return f"{', and '.join(parts)} alone"
        return next(iter(names)) if len(names) == 1 else ", and ".join(parts)


def is_scenario() -> pl.Expr:
    """Whether each row of a table of policies changes the market. Older tables have no such row."""
    keys = pl.col(f"^({'|'.join(SCENARIO_KEYS)})$")
    return pl.any_horizontal(pl.col("ranker").is_null(), keys.is_not_null())


def is_launchable() -> pl.Expr:
    """Whether a platform could run the policy in each row of a table with a `ranker` column."""
    return ~pl.col("ranker").is_in([name for name in TRAITS if not TRAITS[name].launchable])
