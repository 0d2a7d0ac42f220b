"""What changed between two configs, in the words that a report uses."""

from collections.abc import Callable, Collection, Iterator, Mapping
from itertools import zip_longest
from pathlib import PurePath
from typing import Any

from pipeline.config import Settings
from pipeline.config.changes import words_for
from pipeline.formatting import listed
from pipeline.nightly.config_keys import leaves

_SHARES = {
    "study.max_clicks_loss": "the limit on lost clicks",
    "study.max_welfare_loss": "the limit on lost value to advertisers",
    "study.max_conversions_loss": "the limit on lost conversions",
    "study.max_sales_loss": "the limit on lost sales",
    "study.max_launch_revenue_loss": "the limit on revenue lost on launch day",
    "study.max_price_rise": "the limit on price rises",
    "study.min_revenue_gain": "the least gain that is worth a change",
    "study.never_react": "the share of bidders who never react",
}
_FILES = {
    "study.budgets": "the table of budgets",
    "study.campaigns": "the table of campaigns",
    "input.logs": "the auction log",
    "input.clicks": "the click log",
}
_OTHERS = {
    "study.bidders": "the ways in which bidders respond",
    "study.adaptive_policies": "the number of promising policies whose bids settle",
    "study.frontier_policies": "the number of further policies whose bids settle",
    "study.adaptive_auctions": "the number of auctions on which bids settle",
    "study.slices": "the slices",
    "study.seed": "the random seed",
    "nightly.window_days": "the number of days studied",
    "nightly.stale_after_days": "the age in days at which a report is stale",
    "input.where": "the condition on the log's rows",
    "input.time_zone": "the time zone",
    "clicks.model": "the click model",
    "clicks.features": "the click model's features",
    "clicks.position_effects": "the position effects",
    "conversions.delay_days": "the days allowed for conversions",
    "values.method": "the way that values are inferred",
}
_BY_PREFIX = {
    "columns.": "the column read as {}",
    "input.units.": "the unit of {}",
    "study.strategies.": "the share of spend under {}",
    "rankers.": "the ranker {}",
    "strategies.": "the strategy {}",
}


def config_changes(
    before: Settings, after: Settings, keys: Collection[str], unit: str
) -> list[str]:
    """Describe in a clause how each of these keys changed.

    A key whose value is the same names a file that was edited.
    """
    was, now = (settings.model_dump(exclude_none=True) for settings in (before, after))
    grids = [document.pop("policies") for document in (was, now)]
    was, now = dict(leaves(was)), dict(leaves(now))
    clauses = [
        _clause(*_words(key, unit), was.get(key), now.get(key))
        for key in keys
        if not key.startswith("policies[")
    ]
    if any(key.startswith("policies[") for key in keys):
        clauses += [*_policy_changes(grids[0], grids[1], unit)] or ["a policy's table was edited"]
    return clauses


def config_topics(keys: Collection[str]) -> list[str]:
    """Say which settings changed, for when their old and new values are not known."""
    topics = (
        "the policies to try" if key.startswith("policies[") else _words(key, "click")[0]
        for key in keys
    )
    return [f"{topic} changed" for topic in dict.fromkeys(topics)]


def _words(key: str, unit: str) -> tuple[str, Callable[[Any], str]]:
    if key in _SHARES:
        return _SHARES[key], lambda share: f"{100 * share:g}%"
    if key in _FILES:
        return _FILES[key], lambda path: PurePath(path).name
    section, *placement, name = key.split(".") if "." in key else ["", key]
    if section in ("auction", "placements"):
        placement = [part for part in placement if part != "parameters"]
        setting, spelt = words_for(name, unit)
        return f"“{setting}” in today's rule{' on ' * bool(placement)}{'.'.join(placement)}", spelt
    for prefix, words in _BY_PREFIX.items():
        if key.startswith(prefix):
            return words.format(key.removeprefix(prefix)), str
    return _OTHERS.get(key, f"the setting {name.replace('_', ' ')} under [{section}]"), str


def _clause(subject: str, spelt: Callable[[Any], str], before: Any, after: Any) -> str:
    if before == after:
        return f"{subject} was edited"
    return f"{subject} went from {_spelt(spelt, before)} to {_spelt(spelt, after)}"


def _spelt(spelt: Callable[[Any], str], setting: Any) -> str:
    if setting is None or setting == []:
        return "none"
    values = setting if isinstance(setting, list | tuple) else [setting]
    each = [value if value == "infer" else spelt(value) for value in values]
    if len(each) > 5:
        return f"{len(each):,} values between {each[0]} and {each[-1]}"
    return listed(each)


def _policy_changes(
    before: list[dict[str, Any]], after: list[dict[str, Any]], unit: str
) -> Iterator[str]:
    """Describe the changes to `[[policies]]`, pairing tables by name since their numbers shift."""
    before, after = ([*map(_with_parameters_apart, grids)] for grids in (before, after))
    gone = [grid for grid in before if grid not in after]
    new = [grid for grid in after if grid not in before]
    for name in dict.fromkeys(grid.get("name") for grid in (*gone, *new)):
        policy = f"the policy “{name}”" if name else "a policy"
        named = ([grid for grid in grids if grid.get("name") == name] for grids in (gone, new))
        for was, now in zip_longest(*named):
            if was is None or now is None:
                what = _settings_of(now if was is None else was, unit)
                yield f"{policy} was {'added' if was is None else 'dropped'}{what}"
                continue
            for key in dict.fromkeys([*was, *now]):
                if was.get(key) != now.get(key):
                    setting, spelt = words_for(key, unit)
                    yield _clause(f"“{setting}” in {policy}", spelt, was.get(key), now.get(key))


def _with_parameters_apart(grid: dict[str, Any]) -> dict[str, Any]:
    return {**{key: grid[key] for key in grid if key != "parameters"}, **grid.get("parameters", {})}


def _settings_of(grid: Mapping[str, Any], unit: str) -> str:
    named = ((*words_for(key, unit), grid[key]) for key in grid if key != "name")
    settings = ", ".join(f"{setting}: {_spelt(spelt, given)}" for setting, spelt, given in named)
    return f" ({settings})" * bool(settings)
