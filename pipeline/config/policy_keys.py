"""The fields of `[auction]`, `[[policies]]` and the stored row, derived from the declared keys.

The keys are those of `replay.policy.PolicyKeys`, then `by_keyword`, then each ranker's own, then
the scenarios, which change the market and not its rule, and last those of a formula.
"""

from collections.abc import Sequence
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

import polars as pl
from pydantic import BeforeValidator, Field

from pipeline.config.formulas import INFER
from pipeline.config.section import OneOrMore, Text
from pipeline.schema import MAX_SLOTS
from replay.keys import DeclaredKey, Key, declared_keys
from replay.policy import PolicyKeys
from replay.rankers.registry import TRAITS

Fields = dict[str, Any]
"""Each field's type and default, as `pydantic.create_model` takes them."""

SCENARIO_KEYS = ("without", "bid_scale", "budget_scale")
FORMULA_KEYS = ("score", "eligibility", "parameters", "by_segment")
TABLE_KEYS = ("credits", "by_keyword", "by_segment")
Parameters = tuple[tuple[str, float], ...]
"""Each parameter's name and value. A table of policies has them as JSON."""
KEYS = (
    # A config names its ranker, where Python may pass the ranker itself.
    *(key._replace(type=str) if key.name == "ranker" else key for key in declared_keys(PolicyKeys)),
    DeclaredKey("by_keyword", str | None, None, Key(), ()),
    *(key for traits in TRAITS.values() for key in traits.settings),
    DeclaredKey("without", str | None, None, Key(), ()),
    DeclaredKey("bid_scale", str | None, None, Key(), ()),
    DeclaredKey("budget_scale", float | None, None, Key(least=0), ()),
    DeclaredKey("score", str | None, None, Key(logged=True), ()),
    DeclaredKey("eligibility", str | None, None, Key(logged=True), ()),
    DeclaredKey("parameters", Parameters, (), Key(logged=True), ()),
    DeclaredKey("by_segment", str | None, None, Key(logged=True), ()),
)

_PLAIN_RANKERS = tuple(name for name, traits in TRAITS.items() if traits.plain)
_CONFIG_LIMITS: dict[str, dict[str, Any]] = {
    "slots": {"le": MAX_SLOTS},
    "exponent": {"ge": -10, "le": 10},
}
"""Limits that catch slips in a config, and that `replay` itself does not need."""
_LEADING_COLUMNS = ("ranker", "pricing", "exponent", "reserve_price", "reserve_score")
_DTYPES = {
    float: pl.Float64,
    int: pl.Int64,
    bool: pl.Boolean,
    str: pl.String,
    Parameters: pl.String,
}


def auction_fields(keys: Sequence[DeclaredKey]) -> Fields:
    """`[auction]` takes one value for each key that a logged rule can have."""
    fields = {key.name: (_checked(key) | None, None) for key in keys if key.key.logged}
    return fields | {
        "ranker": (Literal[_PLAIN_RANKERS] | None, None),
        "parameters": (dict[str, Annotated[float | str, BeforeValidator(_or_infer)]] | None, None),
    }


def grid_fields(keys: Sequence[DeclaredKey]) -> Fields:
    """`[[policies]]` takes one value or a list for every key."""
    one_or_more: Any = OneOrMore
    fields = {key.name: (one_or_more[_checked(key)] | None, None) for key in keys}
    return fields | {"parameters": (dict[str, one_or_more[float]] | None, None)}


def row_fields(keys: Sequence[DeclaredKey]) -> Fields:
    """A stored policy has a value for every key."""
    return {key.name: (key.type, key.default) for key in _in_column_order(keys)}


def row_dtypes(keys: Sequence[DeclaredKey]) -> dict[str, Any]:
    """The column types of a table of stored policies."""
    return {
        key.name: _DTYPES[type(key.choices[0]) if key.choices else _without_none(key.type)]
        for key in _in_column_order(keys)
    }


def _in_column_order(keys: Sequence[DeclaredKey]) -> list[DeclaredKey]:
    return sorted(keys, key=lambda key: key.name not in _LEADING_COLUMNS)


def _checked(key: DeclaredKey) -> Any:
    """The type of one value in a config, with its limits."""
    kind = _without_none(key.type)
    if key.name == "bid_scale":
        return Annotated[Text, BeforeValidator(_as_expression)]
    if kind not in (int, float):
        return Text if kind is str else kind
    limits: dict[str, Any] = {"ge": key.key.least, "gt": key.key.above, "le": key.key.most}
    return Annotated[kind, Field(**limits | _CONFIG_LIMITS.get(key.name, {}))]


def _or_infer(given: Any) -> Any:
    if given != INFER and type(given) not in (int, float):
        raise ValueError(f'should be a number or "{INFER}", not {given!r}')
    return given


def _as_expression(given: Any) -> Any:
    return str(given) if isinstance(given, int | float) and not isinstance(given, bool) else given


def _without_none(kind: Any) -> Any:
    if get_origin(kind) in (Union, UnionType):
        (kind,) = set(get_args(kind)) - {NoneType}
    return kind
