"""The recommendation, in words."""

from collections.abc import Mapping
from typing import Any

from pipeline.config.document import StudySettings
from pipeline.config.policy_spec import PolicySpec
from pipeline.evaluation.evaluator import LIFT_METRICS
from pipeline.evaluation.recommendation import Candidate
from pipeline.fitted.strategies import WORLD_LABELS, StrategyFit
from pipeline.formatting import listed, percent

_WIDE = 0.05
_DESCRIBE = "give study.campaigns or study.strategies"
_REMEDIES = {
    "traffic": "study more days",
    "clicks": "study more days",
    "values": "log each ad's value or max_bid",
    "unsettled_bids": "raise study.adaptive_auctions, or backtest a past change",
    "unknown_strategies": "list every campaign in study.campaigns",
}


def verdict(
    candidate: Candidate | None,
    change: bool,
    logged: PolicySpec,
    settings: StudySettings,
    strategies: StrategyFit,
) -> str:
    if candidate is None:
        limits = listed([f"{loss * 100:g}% of {name}" for name, loss in settings.limits.items()])
        return (
            "Keep the current rule: no supported policy clearly earns more while losing at most "
            f"{limits}."
        )
    rule, decisive = candidate.rule.describe(logged), candidate.decisive
    if not change:
        return (
            f"Keep the current rule: nothing is clearly better. The best candidate, {rule}, "
            f"changes revenue by {decisive.revenue} on auctions that had no part in choosing it."
        ) + _range(candidate, strategies)
    gain = f"{candidate.launch.revenue} on launch day"
    if candidate.rule.moves_to_first_price(logged):
        gain += ", before bids fall,"
    if candidate.long_run:
        gain += f" and about {percent(decisive.revenue_lift, 0)} once bids settle"
    lifts = {
        "clicks": decisive.clicks_lift,
        "welfare": decisive.welfare_lift,
        "conversions": decisive.conversions_lift,
        "sales": decisive.sales_lift,
    }
    others = [
        f"{name} {percent(lift)}"
        for name, lift in lifts.items()
        if lift is not None or name in LIFT_METRICS
    ]
    return f"Test {rule}: revenue {gain}, with {listed(others)}.{_range(candidate, strategies)}"


def barred_note(rule: str, lifts: Mapping[str, Any], settings: StudySettings) -> str:
    """Say which world rules out the best policy. `lifts` is that world's row."""
    metric = min(settings.limits, key=lambda m: (lifts[f"{m}_lift"] or 0) + settings.limits[m])
    return (
        f" {rule[0].upper()}{rule[1:]} may earn more, but changes {metric} by "
        f"{percent(lifts[f'{metric}_lift'])} {WORLD_LABELS[lifts['world']]}. To rule that out, "
        f"{_REMEDIES['unknown_strategies'] if settings.strategies else _DESCRIBE}."
    )


def _range(candidate: Candidate, strategies: StrategyFit) -> str:
    """Give the range of the settled revenue, what its estimate assumes, and how to narrow it."""
    lifts = candidate.long_run
    if not lifts or lifts.revenue_lift_min is None or lifts.revenue_lift_max is None:
        return ""
    text = (
        f" The settled revenue could be from {percent(lifts.revenue_lift_min, 0)} to "
        f"{percent(lifts.revenue_lift_max, 0)}"
    )
    if strategies.has_unknown:
        bids = "unlisted campaigns bid" if strategies.is_described else "advertisers bid"
        remedy = _REMEDIES["unknown_strategies"] if strategies.is_described else _DESCRIBE
        return f"{text}: the estimate assumes that {bids} by hand. To narrow that, {remedy}."
    if lifts.response.in_equilibrium:
        text += ", if every bidder maximises its profit"
    if lifts.revenue_lift_max - lifts.revenue_lift_min < _WIDE:
        return f"{text}."
    widths = candidate.range_widths["revenue"]
    return f"{text}. To narrow that, {_REMEDIES[max(widths, key=lambda key: widths[key] or 0)]}."
