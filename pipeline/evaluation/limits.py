"""Which policies may be recommended."""

import polars as pl

from pipeline.config.document import StudySettings
from pipeline.config.policy_spec import is_launchable

_NOISE = 1e-9


def recommendable() -> pl.Expr:
    """Select, in a table of policies, those that the log supports and that could be launched.

    Equalizing scores need the true values, so they are only a ceiling.
    """
    return pl.col("supported") & is_launchable() & (pl.col("number") > 0)


def within_limits(settings: StudySettings) -> pl.Expr:
    """Select, in a table of lifts, the rows that lose no more of any metric than is allowed."""
    return pl.all_horizontal(
        pl.col(f"{metric}_lift").fill_null(0.0) + _NOISE >= -loss
        for metric, loss in settings.limits.items()
    )
