"""The keys that give a rule its own formula: `score`, `eligibility` and `parameters`."""

import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

from pipeline.errors import suggest
from pipeline.schema import COLUMNS
from pipeline.sql.engine import SqlError
from pipeline.sql.expression import columns_in, names_in
from pipeline.sql.score import score_of

INFER = "infer"
OR_PARAMETER = "If it is a number of yours, give it under parameters."
EXPRESSION_KEYS = ("score", "eligibility")
BUILT_IN_SCORE = {"exponent": 1.0, "quality": "logged", "bonus_weight": 0.0}
"""The keys that a formula takes the place of, and the values at which they do nothing."""

_OUTCOMES = ("position", "price", "clicked", "converted")


def bid_names(columns: Mapping[str, str]) -> frozenset[str]:
    """What an expression may call the bid, in lower case, given `[columns]`."""
    return frozenset({"bid", columns.get("bid", "bid").lower()})


def named_columns(rule: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield each of a rule's expression keys with each column that it names."""
    parameters = {name.lower() for name in rule.get("parameters") or ()}
    for key in filter(rule.get, EXPRESSION_KEYS):
        yield from ((key, name) for name in columns_in(rule[key]) if name.lower() not in parameters)


def used_parameters(rule: Mapping[str, Any], key: str | None = None) -> list[str]:
    """The parameters that one of a rule's expressions names, or by default either."""
    texts = filter(None, map(rule.get, [key] if key else EXPRESSION_KEYS))
    named = {name for text in texts for name in names_in(text)}
    return [name for name in rule.get("parameters") or () if name.lower() in named]


def check_formula(
    rule: Mapping[str, Any],
    must_be_used: Collection[str],
    columns: Mapping[str, str],
    keys: Collection[str],
) -> None:
    """Raise a ValueError unless a rule's expressions and parameters can be used together.

    `columns` is the config's section of that name, and `keys` are those of a policy.
    """
    parameters = rule.get("parameters") or {}
    taken = {name.lower() for name in (*COLUMNS, *columns.values(), *keys)}
    for name in parameters:
        if not re.fullmatch(r"[A-Za-z_]\w*", name):
            raise ValueError(f"the parameter {name!r} should be named with letters, digits and _")
        if name.lower() in taken:
            raise ValueError(f"the parameter {name!r} has a column's or a key's name. Rename it")
        taken.add(name.lower())
    for key in filter(rule.get, EXPRESSION_KEYS):
        try:
            _check_expression(key, rule[key], frozenset(map(str.lower, parameters)), columns)
        except SqlError as error:
            raise ValueError(f"{key} = {rule[key]!r} cannot be used: {error}") from error
    if rule.get("score") and (clash := next(filter(rule.__contains__, BUILT_IN_SCORE), None)):
        raise ValueError(
            f"{clash} is a setting of the built-in score, and this rule has its own: "
            f"{rule['score']!r}. Put it in that formula, as a parameter or a column"
        )
    used = used_parameters(rule)
    for name in set(must_be_used) - {*used}:
        hint = suggest(name, used) if used else "Give a score that names it."
        raise ValueError(f"neither score nor eligibility names the parameter {name!r}. {hint}")


def _check_expression(
    key: str, text: str, parameters: frozenset[str], columns: Mapping[str, str]
) -> None:
    named, bids = names_in(text), bid_names(columns)
    outcomes = {name.lower() for ours in _OUTCOMES for name in (ours, columns.get(ours, ours))}
    if named & outcomes:
        raise SqlError(
            f"it names {min(named & outcomes)}, which is known only after the auction. Leave it out"
        )
    if key == "score":
        score_of(text, bids, parameters)
    elif named & bids:
        raise SqlError(
            "it names the bid, which moves as bidders respond. For a least bid, use reserve_price "
            "or reserve_score"
        )
