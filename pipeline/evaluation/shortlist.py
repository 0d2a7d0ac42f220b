"""Which policies are worth the cost of settling their bids."""

import polars as pl

from pipeline.config.document import StudySettings
from pipeline.config.responses import FIXED
from pipeline.evaluation.limits import recommendable, within_limits

_TURN = 0.02  # Of lift: what each further place costs a family on the shortlist.


def shortlist(
    policies: pl.DataFrame, totals: pl.DataFrame, selection: pl.DataFrame, settings: StudySettings
) -> list[int]:
    """Choose the policies to settle. Families take turns, as a forecast of one may be poor.

    Pricings are ranked apart, as fixed bids flatter first prices and wrong VCG.
    """
    if len(policies) - 1 <= settings.adaptive_policies:
        return policies["number"].to_list()
    singly = policies.filter("named_singly")["number"]
    allowed = policies.filter(recommendable(), ~pl.col("named_singly")).select(
        "number", "policy", "pricing"
    )
    at_launch = pl.concat([selection, totals], how="diagonal").filter(bidders=FIXED.name)
    beyond = at_launch.filter(~within_limits(settings))["number"]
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
    return sorted(
        {*singly, *ranked["number"].unique(maintain_order=True).head(settings.adaptive_policies)}
    )
