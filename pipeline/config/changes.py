"""What a policy changes from the logged rule: in plain words, and as a config."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pipeline.config.formulas import BUILT_IN_SCORE
from pipeline.config.policy_spec import POLICY_KEYS, PolicySpec
from pipeline.formatting import listed, table_name
from replay.policy import FITTED

_RANKERS = {
    "score": "bid × quality",
    "anchored": "(bid − minimum price) × quality",
}
_PRICINGS = {"gsp": "second price", "vcg": "truthful (VCG) prices", "first_price": "first price"}


@dataclass(frozen=True)
class _Words:
    setting: str
    action: str
    """A template for the change. `{raise_}` and `{more}` follow the way that a number moves."""
    effects: tuple[str, str] = ("", "")
    """The change's effect: when the setting falls, and when it rises or is not a number."""
    spelt: Callable[[Any], str] = "{:g}".format


def _number(setting: float | None) -> str:
    return f"{setting:g}" if isinstance(setting, int | float) else str(setting or "none")


def _or(unset: str) -> Callable[[Any], str]:
    return lambda setting: unset if setting is None else str(setting)


_WORDS = {
    "reserve_price": _Words(
        "Minimum price per {unit}",
        "{raise_} the minimum price{from_} to {after} per {unit}",
        (
            "Lower bids can be shown, and the last ad may pay less.",
            "Lower bids are not shown, and no ad pays under the minimum.",
        ),
        lambda price: "each ad's own" if price is None else f"{price:g}",
    ),
    "exponent": _Words(
        "Weight of quality in the ranking",
        "give ad quality {more} weight in the ranking",
        (
            "High bids move up the page, and much-clicked ads move down. At 0, only the bid "
            "counts.",
            "Much-clicked ads move up the page, and high bids move down.",
        ),
    ),
    "ranker": _Words(
        "Ads are ranked by",
        "rank ads by {after}",
        spelt=lambda name: _RANKERS.get(name, f"the {name.replace('_', ' ')} rule"),
    ),
    "reserve_score": _Words(
        "Minimum score",
        "{raise_} the minimum score{from_} to {after}",
        ("Weaker ads can be shown.", "Ads with a low bid and low quality are not shown."),
    ),
    "pricing": _Words(
        "Pricing",
        "switch to {after}",
        ("", "The order stays, but bids will change."),
        _PRICINGS.__getitem__,
    ),
    "slots": _Words("Ads on a page, at most", "show up to {after} ads on a page"),
    "bonus_weight": _Words("Weight of the bonus", "give the score bonus {more} weight"),
    "quality": _Words(
        "Quality comes from",
        "take quality from {after}",
        spelt=lambda name: {"logged": "the log", FITTED: "the fitted click rate"}.get(name, name),
    ),
    "one_per_advertiser": _Words(
        "Ads for each advertiser",
        "allow each advertiser {after} on a page",
        spelt=lambda one: "one ad" if one else "several ads",
    ),
    "increment": _Words("Increment over the next bid", "{raise_} the increment{from_} to {after}"),
    "increment_on_reserve": _Words(
        "Increment over a minimum price",
        "add {after} to a minimum price",
        spelt=lambda on: "the increment" if on else "nothing",
    ),
    "credits": _Words("Credits", "give the credits in {after}", spelt=table_name),
    "by_keyword": _Words(
        "Settings by keyword", "use the keyword settings in {after}", spelt=table_name
    ),
    "by_segment": _Words("Settings by segment", "use the settings in {after}", spelt=table_name),
    "score": _Words("Score", "rank ads by {after}", spelt=_or("the built-in one")),
    "eligibility": _Words("Ads compete if", "let ads compete if {after}", spelt=_or("they bid")),
    "without": _Words("Bids that leave", "take out the bids where {after}", spelt=_or("none")),
    "bid_scale": _Words("Bids are multiplied by", "multiply bids by {after}", spelt=_or("1")),
    "budget_scale": _Words(
        "Budgets are multiplied by", "multiply budgets by {after}", spelt=_or("1")
    ),
}
_ANCHORED = (
    "rank ads on the part of their bid above the minimum price",
    "Bids near the minimum drop down the page, and the ads above them pay more.",
)


@dataclass(frozen=True)
class Change:
    key: str
    """Its name in the config."""
    setting: str
    before: str
    after: str
    action: str
    effect: str


def _words(key: str) -> _Words:
    plain = _Words(key.replace("_", " ").capitalize(), f"set {key} to {{after}}", spelt=str)
    if key not in (*POLICY_KEYS, "placements", "position_effects"):
        # A parameter keeps the name that the user gave it.
        return _Words(key, f"{{raise_}} {key}{{from_}} to {{after}}", spelt=_number)
    return _WORDS.get(key, plain)


def words_for(key: str, unit: str) -> tuple[str, Callable[[Any], str]]:
    """What a report calls a policy's key, and how it spells one of its values."""
    return _words(key).setting.format(unit=unit), _words(key).spelt


def changes(logged: PolicySpec, rule: PolicySpec, unit: str) -> list[Change]:
    """List the settings in which `rule` differs from `logged`. `unit` is that of reserve prices."""
    names = [name or "(none)" for name, _ in logged.by_placement] or [""]
    found = []
    before, after = ([each.settings() for each in spec.each] for spec in (logged, rule))
    for key in dict.fromkeys([*_WORDS, *(key for settings in after for key in settings)]):
        words = _words(key)
        pairs = {
            name: (old.get(key), new.get(key))
            for name, old, new in zip(names, before, after, strict=True)
        }
        changed = {name: pair for name, pair in pairs.items() if pair[0] != pair[1]}
        if changed and key != "keep_floors":
            # If all placements end up with the same setting, describe the change for all of them.
            is_everywhere = len({new for _, new in pairs.values()}) == 1
            found.append(
                _change(key, words, pairs if is_everywhere else changed, len(pairs), unit, rule)
            )
    return found


def _change(
    key: str,
    words: _Words,
    pairs: dict[str, tuple[Any, Any]],
    placements: int,
    unit: str,
    rule: PolicySpec,
) -> Change:
    def spelt(side: int) -> str:
        texts = {name: words.spelt(pair[side]) for name, pair in pairs.items()}
        if len({*texts.values()}) == 1:
            return next(iter(texts.values()))
        return ", ".join(f"{text} on {name}" for name, text in texts.items())

    numbers = [
        (old or 0, new) for old, new in pairs.values() if type(new) in (int, float) and old != new
    ]
    ways = {new > old for old, new in numbers}
    rises, is_mixed = ways != {False}, len(ways) > 1
    before, after = spelt(0), "at least " * (key == "reserve_price" and rule.keep_floors) + spelt(1)
    is_one = len({old for old, _ in pairs.values()}) == 1 and None not in next(iter(pairs.values()))
    action = words.action.format(
        raise_="set" if is_mixed else "raise" if rises else "lower",
        more="a different" if is_mixed else "more" if rises else "less",
        from_=f" from {before}" * is_one,
        after=after,
        unit=unit,
    )
    effect = "" if is_mixed else words.effects[rises]
    if key == "ranker" and rule.ranker == "anchored":
        action, effect = _ANCHORED
    if key == "ranker" and (weights := {spec.exponent for spec in rule.each}) != {1}:
        effect += f" Quality counts to the power {' or '.join(f'{x:g}' for x in sorted(weights))}"
        effect = effect.strip() + (", by placement." if len(weights) > 1 else ".")
    where = f" on {listed(list(pairs))}" * (len(pairs) < placements)
    return Change(
        key, words.setting.format(unit=unit) + where, before, after, action + where, effect
    )


def in_brief(logged: PolicySpec, rule: PolicySpec, unit: str) -> str:
    """The new settings on one line, for a table or a tooltip."""

    def brief(change: Change) -> str:
        setting = change.setting.replace(" in the ranking", "").replace("Ads are ranked", "Ranked")
        colon = "" if change.key in ("ranker", "quality") else ":"
        if change is not found[0] and change.key in POLICY_KEYS:
            setting = setting[0].lower() + setting[1:]
        return f"{setting}{colon} {change.after}"

    found = changes(logged, rule, unit)
    return "; ".join(map(brief, found)) or "Today's rule"


def as_config(logged: PolicySpec, rule: PolicySpec) -> str:
    """A `[[policies]]` table that gives this rule, or its settings as comments if none can."""
    pairs = [
        (old.key_values(), new.key_values())
        for old, new in zip(logged.each, rule.each, strict=True)
    ]
    names = [name for name, _ in logged.by_placement]
    changed = [index for index, (old, new) in enumerate(pairs) if old != new]
    keys = {
        key: new[key]
        for old, new in pairs
        for key in new
        if old[key] != new[key] and new[key] is not None
    }
    if "score" in keys:  # These follow from a formula, and may not be given beside one.
        keys = {key: setting for key, setting in keys.items() if key not in BUILT_IN_SCORE}
    if "parameters" in keys:
        moved = (pair for new in rule.each for pair in new.parameters)
        keys["parameters"] = dict(
            p for p in moved if any(p not in o.parameters for o in logged.each)
        )
    only = [names[index] for index in changed] if 0 < len(changed) < len(pairs) else None
    for placements in (None, only):
        if logged.changed(placements, **keys).each == rule.each:
            return "\n".join(
                ["[[policies]]", *_lines(keys | ({"placements": placements} if placements else {}))]
            )
    lines = ["# Its placements differ, and one [[policies]] table sets them alike."]
    for name, (old, new) in zip(names, pairs, strict=False):
        own = {key: new[key] for key in new if old[key] != new[key]}
        lines.append(f"# On {json.dumps(name)}: {', '.join(_lines(own)) or 'as logged'}")
    return "\n".join(lines)


def _lines(keys: dict[str, Any]) -> list[str]:
    parameters = {f"parameters.{name}": x for name, x in (keys.get("parameters") or {}).items()}
    flat = {key: setting for key, setting in keys.items() if key != "parameters"} | parameters
    return [f"{key} = {json.dumps(setting, ensure_ascii=False)}" for key, setting in flat.items()]
