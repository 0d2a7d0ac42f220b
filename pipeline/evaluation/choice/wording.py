"""The recommendation, in words."""

from collections.abc import Mapping
from typing import Any

from pipeline.config.changes import changes
from pipeline.config.document import StudySettings
from pipeline.config.policy_spec import PolicySpec
from pipeline.evaluation.choice.recommendation import Candidate
from pipeline.fits.rule.stored import LoggedRule
from pipeline.fits.strategies.stored import StrategyFit
from pipeline.fits.worlds import WORLD_LABELS
from pipeline.formatting import METRIC_NAMES, listed, percent

KEEP = "Keep the current rule."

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
    logged: LoggedRule,
    settings: StudySettings,
    strategies: StrategyFit,
) -> tuple[str, str]:
    """Return the recommendation's headline, and the sentences that follow it."""
    if candidate is None:
        return KEEP, f"No supported policy clearly earns more while {_limits(settings)}."
    actions = as_actions(logged, candidate.rule)
    if not change:
        return KEEP, (
            f"Nothing is clearly better. The best candidate is to {actions}. "
            f"{_outlook(candidate, logged)}{_range(candidate, strategies)}"
        )
    return f"Test this change: {actions}.", _outlook(candidate, logged) + _range(
        candidate, strategies
    )


def as_actions(logged: LoggedRule, rule: PolicySpec) -> str:
    *others, last = [
        change.action for change in changes(logged.rule, rule, logged.reserve_unit)
    ] or ["change nothing"]
    return f"{', '.join(others)}, and {last}" if others else last


def _limits(settings: StudySettings) -> str:
    losses = [
        f"{loss * 100:g}% of {METRIC_NAMES[name].lower()}" for name, loss in settings.limits.items()
    ]
    losses.append(f"{settings.max_launch_revenue_loss * 100:g}% of revenue on launch day")
    rise = settings.max_price_rise
    prices = "" if rise is None else f", and raising no advertiser's price by over {rise * 100:g}%"
    return f"losing at most {listed(losses)}{prices}"


def _outlook(candidate: Candidate, logged: LoggedRule) -> str:
    launch, settled = candidate.launch, candidate.long_run
    if launch.revenue_lift is None:
        return "The log is too small to say what it would earn."
    when = "on launch day" + ", before bids fall" * candidate.rule.moves_to_first_price(logged.rule)
    if settled is None:
        return (
            f"Revenue changes by {launch.revenue} {when}, and clicks by "
            f"{percent(launch.clicks_lift)}."
        )
    return (
        f"Revenue changes by {percent(launch.revenue_lift)} {when}, and by "
        f"{percent(settled.revenue_lift)} once bids settle. Clicks change by "
        f"{percent(launch.clicks_lift)} on launch day, and by {percent(settled.clicks_lift)} once "
        "settled."
    )


def barred_note(actions: str, lifts: Mapping[str, Any], settings: StudySettings) -> str:
    """Say which world rules out the best policy. `lifts` is that world's row."""
    metric = min(settings.limits, key=lambda m: (lifts[f"{m}_lift_low"] or 0) + settings.limits[m])
    return (
        f" One option is to {actions}. "
        f"That may earn more, but could change {METRIC_NAMES[metric].lower()} by "
        f"{percent(lifts[f'{metric}_lift_low'])} {WORLD_LABELS[lifts['world']]}. To rule that out, "
        f"{_REMEDIES['unknown_strategies'] if settings.strategies else _DESCRIBE}."
    )


def _range(candidate: Candidate, strategies: StrategyFit) -> str:
    """Give the range of the settled revenue, what its estimate assumes, and how to narrow it."""
    lifts = candidate.long_run
    if not lifts or lifts.revenue_lift_min is None or lifts.revenue_lift_max is None:
        return ""
    text = (
        f" The settled revenue could be from {percent(lifts.revenue_lift_min)} to "
        f"{percent(lifts.revenue_lift_max)}"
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
