"""Which policies are worth the cost of settling their bids."""

from collections.abc import Callable

import numpy as np
import polars as pl

from estimators.decision.pareto import pareto
from pipeline.config import Settings
from pipeline.config.document import StudySettings
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import FIXED
from pipeline.evaluation.policies.grid import has_long_pages
from pipeline.evaluation.policies.limits import recommendable, within_limits

_TURN = 0.02  # The penalty, in revenue lift, for each better policy of the same family.
_RUINOUS = -0.1  # The frontier is not traced to where revenue falls by more.
_ON_LONG_PAGES = 3
"""How many policies to settle on long pages, where a round's cost is quadratic in the slots."""


def shortlist_settings(config: Settings, logged: PolicySpec) -> Settings:
    """The settings, with a shorter list for the default sweep of long pages."""
    is_default = not config.policies and (
        config.study.adaptive_policies == StudySettings().adaptive_policies
    )
    if is_default and has_long_pages(logged):
        return config.changed("study", adaptive_policies=_ON_LONG_PAGES)
    return config


def shortlist(
    policies: pl.DataFrame,
    totals: pl.DataFrame,
    lifts_on_selection: Callable[[], pl.DataFrame],
    config: Settings,
) -> list[int]:
    """Return the numbers of the policies for which to run adaptive bidders.

    Families of policies take turns, as the forecast for one family may be poor. Each pricing is
    ranked separately, as fixed bids overstate first-price revenue and understate VCG's.
    """
    settings = config.study
    if len(policies) - 1 <= settings.settled_policies:
        return policies["number"].to_list()
    selection = lifts_on_selection()
    singly = policies.filter("named_singly")["number"]
    allowed = policies.filter(recommendable(config), ~pl.col("named_singly")).select(
        "number", "policy", "pricing"
    )
    at_launch = pl.concat([selection, totals], how="diagonal").filter(bidders=FIXED.name)
    beyond = at_launch.filter(~within_limits(settings, at_launch=True))["number"]
    allowed = allowed.with_columns(beyond=pl.col("number").is_in(beyond.implode()))
    lift = pl.col("revenue_lift").round(9)
    ranked = (
        selection.join(allowed, on="number")
        .sort(lift, "number", "bidders", descending=[True, False, False], nulls_last=True)
        .with_columns(
            turn=pl.int_range(pl.len()).over("beyond", "policy", "bidders", "pricing"),
            shortfall=lift.max().over("beyond", "bidders", "pricing") - lift,
        )
        .sort(
            "beyond",
            (pl.col("shortfall") + _TURN * pl.col("turn")).round(9),
            nulls_last=True,
            maintain_order=True,
        )
    )
    promising = ranked["number"].unique(maintain_order=True).to_list()
    first = promising[: settings.adaptive_policies]
    spread = _along_the_frontier(
        selection.join(allowed, on="number"), first, settings.settled_policies
    )
    return sorted(
        {*singly, *[*dict.fromkeys([*first, *spread, *promising])][: settings.settled_policies]}
    )


def _along_the_frontier(lifts: pl.DataFrame, chosen: list[int], count: int) -> list[int]:
    """Pick up to `count` policies that are Pareto-optimal in revenue and clicks.

    Each pick is the farthest, in clicks lift, from the baseline, the `chosen` and earlier picks.
    """
    axes = ["clicks_lift", "revenue_lift"]
    lifts = lifts.drop_nulls(axes).with_columns(pl.col(axes).round(9)).sort("bidders", "number")
    edges = [
        part.filter(pareto(part.select(axes).to_numpy()), pl.col("revenue_lift") > _RUINOUS)
        for part in lifts.partition_by("bidders", "pricing")
    ]
    if not edges:
        return []
    edge = pl.concat(edges)
    clicks = edge["clicks_lift"].to_numpy()
    taken = np.append(lifts.filter(pl.col("number").is_in(chosen))["clicks_lift"], 0.0)
    distance, numbers = np.abs(clicks[:, None] - taken).min(1), list[int]()
    while len(numbers) < count and distance.any():
        farthest = int(distance.argmax())
        numbers.append(edge["number"][farthest])
        distance = np.minimum(distance, np.abs(clicks - clicks[farthest]))
    return numbers
