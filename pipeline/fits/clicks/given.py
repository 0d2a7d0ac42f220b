"""What stands in for a click model when the log has no clicks."""

import polars as pl

from pipeline.config import Settings
from pipeline.errors import InputError
from pipeline.fits.clicks.shapes import own_effects
from pipeline.fits.clicks.stored import ClickFit, PlacementClicks
from pipeline.fits.log.stored import LogSummary, PlacementSummary
from pipeline.warnings.notice import Notice


def given_clicks(settings: Settings, log: LogSummary, slots: list[int]) -> ClickFit:
    """Take click chances from quality, and attention from the config or from `continuation`.

    `slots` has each placement's number of slots.
    """
    given = [settings.position_effects_of(placement.name) for placement in log.placements]
    cascade = log.has("continuation") and settings.clicks.allows_continuation and not any(given)
    for placement, count, effects in zip(log.placements, slots, given, strict=True):
        if count > 1 and not (cascade or effects or log.all_per_impression):
            raise InputError(_needs_effects(log, placement, count))
    is_chance = log.has("quality") and log.highest_quality <= 1
    if log.all_per_impression and not (cascade or all(given)):
        warnings = [_counts_impressions(log, some_given=any(given))]
    else:
        warnings = [
            Notice(
                "no-clicks",
                f"The log has no clicks, so no click model is fitted, and {_taken(log)}.",
            )
        ]
        warnings += _alike_placements(settings, log)
    assumptions = list(warnings)
    if log.has("continuation") and not cascade:
        warnings.append(
            Notice(
                "continuation-unused",
                "The continuation column is not used, as the config asks for position effects.",
            )
        )
    each = [effects or [1.0] * count for effects, count in zip(given, slots, strict=True)]
    nothing = pl.lit(None, pl.Float64)
    unknown = dict.fromkeys(["ctr_se", "abandonment", "abandonment_se", "continuation_se"], nothing)
    return ClickFit(
        table=log.table.select(
            "log_quality", ctr=pl.col("quality") if is_chance else nothing, **unknown
        ),
        name="cascade" if cascade else "position",
        position_effects=each[0],
        placements=[
            PlacementClicks(position_effects=effects[:count], given=effects)
            for effects, count in zip(each, slots, strict=True)
        ],
        known_continuation=cascade,
        warnings=warnings,
        assumptions=assumptions,
    )


def _needs_effects(log: LogSummary, placement: PlacementSummary, slots: int) -> str:
    page, section = f"its {slots} slots", "clicks"
    if log.has_placements:
        page = f"the {slots} slots of the placement {placement.label}"
        section = f"placements.{placement.name}" if placement.name else section
    return (
        f"The log has no clicks, so it cannot tell how attention falls over {page}. Supply a "
        f"clicked column or --clicks; or position_effects = [1.0, 0.6, ...] under [{section}]; or "
        'a continuation column, with model = "cascade" or "auto".'
    )


def _taken(log: LogSummary) -> str:
    if not log.has("quality"):
        return "every ad that is seen counts as one click"
    if log.highest_quality <= 1:
        return (
            "quality is taken as the chance of a click once an ad is seen. Any error in it "
            "carries into every figure"
        )
    return (
        "clicks are taken to be in proportion to quality. As quality exceeds 1 it is not a "
        "chance, so read the lifts and not the totals"
    )


def _counts_impressions(log: LogSummary, *, some_given: bool) -> Notice:
    where = " where none is given" * some_given
    weighted = ", each weighted by its quality" * log.has("quality")
    return Notice(
        "no-clicks",
        f"The log has no clicks, and every bid is per impression, so position effects are taken "
        f"as 1{where}. Under first or second price, revenue at the logged bids does not depend on "
        f'them. The "clicks" in the results then count impressions{weighted}.',
    )


def _alike_placements(settings: Settings, log: LogSummary) -> list[Notice]:
    """Warn of the placements for which nothing says how much they are clicked."""
    alike = [each.label for each in log.placements[1:] if not own_effects(settings, each)]
    if not alike:
        return []
    return [
        Notice(
            "no-clicks",
            "An ad of a given quality is taken to be clicked as much at the top of "
            f"{', '.join(alike)} as of {log.placements[0].label}. If it is not, give each its own "
            "position_effects under [placements.NAME].",
        )
    ]
