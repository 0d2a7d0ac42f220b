"""The names that platforms give to bidding strategies."""

import re
from collections.abc import Collection

from pipeline.errors import suggest
from pipeline.logs.formats.header import plain

_USUAL = {
    "manual": "manual_cpc manual_cpm manual_cpa manual_bid manual_bids manual_bidding "
    "enhanced_cpc ecpc",
    "target_cpa": "tcpa cpa_target target_cost_per_action target_cost_per_acquisition "
    "target_cost_per_conversion cost_cap",
    "target_roas": "troas roas_target target_return_on_ad_spend target_return_on_spend",
    "budget": "pacing paced budget_pacing lowest_cost target_spend max_clicks max_conversions "
    "max_conversion_value",
    "fixed": "fixed_bid fixed_bids",
}
_OURS = {plain(name): ours for ours, names in _USUAL.items() for name in (ours, *names.split())}
# These spend a budget, unless they are given a target.
_WITH_TARGET = {"maxconversions": "target_cpa", "maxconversionvalue": "target_roas"}


def strategy_named(given: str, strategies: Collection[str], *, has_target: bool) -> str | None:
    """The one of the `strategies` that is meant. A user's own name comes before a usual one."""
    if given in strategies:
        return given
    name = plain(given)
    if same := [strategy for strategy in strategies if plain(strategy) == name]:
        return min(same)
    if both := re.fullmatch(r"([^()]+)\(([^()]+)\)\s*", given):  # The brackets narrow it down.
        return strategy_named(both[2], strategies, has_target=has_target)
    name = name.replace("maximise", "max").replace("maximize", "max")
    ours = _WITH_TARGET[name] if has_target and name in _WITH_TARGET else _OURS.get(name)
    return ours if ours in strategies else None


def suggest_strategy(given: str, strategies: Collection[str]) -> str:
    return suggest("_".join(given.lower().replace("-", " ").split()), strategies)
