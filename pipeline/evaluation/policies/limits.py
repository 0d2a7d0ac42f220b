"""Which policies may be recommended."""

import polars as pl

from pipeline.config import Settings
from pipeline.config.document import StudySettings
from pipeline.config.policy_spec import is_launchable, is_scenario
from replay.policy import FITTED

_NOISE = 1e-9


def is_headroom(settings: Settings) -> pl.Expr:
    """Select the policies that rank by the study's own fit, unless the config names them."""
    return (pl.col("quality") == FITTED) & pl.lit(not settings.policies)


def recommendable(settings: Settings) -> pl.Expr:
    """Select, in a table of policies, those that the log supports and that could be launched.

    Equalizing scores need the true values, so they are only a ceiling.
    """
    is_a_rule = is_launchable() & ~is_scenario() & ~is_headroom(settings)
    return pl.col("supported") & (pl.col("number") > 0) & is_a_rule


def limits_of(settings: StudySettings, *, at_launch: bool) -> dict[str, float]:
    """The largest share of each metric that may be lost."""
    return settings.limits | ({"revenue": settings.max_launch_revenue_loss} if at_launch else {})


def cautious(metric: str) -> pl.Expr:
    """The low end of a lift's interval, or the lift itself if the table or the row has none."""
    return pl.coalesce(pl.col(f"^{metric}_lift_low$"), pl.col(f"{metric}_lift"), 0.0)


def within_limits(settings: StudySettings, *, at_launch: bool) -> pl.Expr:
    """Select, in a table of lifts, the rows that lose no more of any metric than is allowed."""
    limits = limits_of(settings, at_launch=at_launch)
    return pl.all_horizontal(cautious(metric) + _NOISE >= -loss for metric, loss in limits.items())
