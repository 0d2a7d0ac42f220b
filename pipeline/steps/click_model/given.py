"""What stands in for a click model when the log has no clicks."""

import polars as pl

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.fitted.clicks import ClickFit
from pipeline.fitted.log import LogSummary


def given_clicks(settings: Settings, log: LogSummary, slots: int) -> ClickFit:
    """Take click chances from quality, and attention from the config or from `continuation`."""
    effects = settings.clicks.position_effects
    cascade = log.has("continuation") and settings.clicks.allows_continuation and not effects
    if slots > 1 and not (cascade or effects):
        raise InputError(
            f"The log has no clicks, so it cannot tell how attention falls over its {slots} "
            "slots. Supply a clicked column or --clicks; or position_effects = [1.0, 0.6, ...] "
            'under [clicks]; or a continuation column, with model = "cascade" or "auto".'
        )
    is_chance = log.has("quality") and log.highest_quality <= 1
    if is_chance:
        taken = (
            "quality is taken as the chance of a click once an ad is seen. Any error in it "
            "carries into every figure"
        )
    elif log.has("quality"):
        taken = (
            "clicks are taken to be in proportion to quality. As quality exceeds 1 it is not a "
            "chance, so read the lifts and not the totals"
        )
    else:
        taken = "every ad that is seen counts as one click"
    warnings = [f"The log has no clicks, so no click model is fitted, and {taken}."]
    if log.has("continuation") and not cascade:
        warnings.append(
            "The continuation column is not used, as the config asks for position effects."
        )
    nothing = pl.lit(None, pl.Float64)
    unknown = dict.fromkeys(["ctr_se", "abandonment", "abandonment_se", "continuation_se"], nothing)
    return ClickFit(
        table=log.table.select(
            "log_quality", ctr=pl.col("quality") if is_chance else nothing, **unknown
        ),
        name="cascade" if cascade else "position",
        position_effects=effects or [1.0] * slots,
        known_continuation=cascade,
        warnings=warnings,
    )
