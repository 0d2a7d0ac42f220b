"""Warnings about a fitted click model."""

import numpy as np

from estimators.clicks.selection import Layout
from pipeline.fits.clicks.stored import ClickFit, PlacementClicks
from pipeline.fits.log.stored import LogSummary, PlacementSummary
from pipeline.warnings.notice import Notice

GOOD_CALIBRATION = 0.03
_FEW_CLICKS = 1000
_FEW_SHOWN = 100
_PLACEMENT_ERRORS = 3  # Each placement is another chance of a false alarm.


def warnings(log: LogSummary, clicks: ClickFit, layouts: list[Layout]) -> list[Notice]:
    count, gaps = sum(log.clicks_by_day), sum(layout.pages_with_gaps for layout in layouts)
    few, shown = count < _FEW_CLICKS, sum(log.shown_by_day)
    applies = {
        Notice(
            "click-model-fit", "The click model's fit did not converge, so its figures may be off."
        ): not clicks.converged,
        Notice(
            "too-small",
            f"Clicks in the log: only {count:,}. The click model, and every lift, is rough.",
            clicks=count,
        ): few,
        Notice(
            "mostly-clicked",
            f"Most shown ads were clicked: {count:,} of {shown:,}. If the clicks come from a feed "
            "of other events too, keep only the clicks, with clicks_where under [input].",
            clicks=count,
            shown=shown,
        ): count > shown / 2 >= _FEW_SHOWN,
    }
    for placement, fitted in zip(log.placements, clicks.placements, strict=True):
        applies |= _of_placement(log, placement, fitted)
    applies |= {
        Notice(
            "click-model-fit",
            f"Pages with gaps in their positions: {gaps:,}. Shown ads may "
            "be missing from the log. The replay leaves no slot empty, and the cascade reads "
            "straight past a gap.",
            pages=gaps,
        ): gaps > 0,
        Notice(
            "continuation-unused",
            'The continuation column is not used for clicks. To use it, set model = "cascade" '
            "under [clicks].",
        ): log.has("continuation") and not clicks.kind.has_continuation,
    }
    return [text for text, holds in applies.items() if holds]


def _of_placement(
    log: LogSummary, placement: PlacementSummary, fitted: PlacementClicks
) -> dict[Notice, bool]:
    """Return each warning that one placement may need, and whether it does."""
    through = "rest on the logged quality being right" if log.has("quality") else "are a guess"
    on, key, calibration = "", "clicks.position_effects", fitted.calibration
    error = calibration.error if calibration else 0.0
    misfit = (
        f"The click model puts {error:.0%} of held-out clicks in the wrong position, so it does "
        "not describe these users well."
    )
    if log.has_placements:
        on = f" on the placement {placement.label}"
        key = f"placements.{placement.name}.position_effects" if placement.name else key
        error = calibration.error_beyond(_PLACEMENT_ERRORS) if calibration else 0.0
        misfit = (
            f"The click model is off by {error:.0%} of held-out clicks{on}, beyond chance, so it "
            "does not describe those users well."
        )
        if fitted.given:
            misfit += (
                " Check the position_effects that are given for it, or leave them out. A "
                "placement's own first effect says how much it is clicked beside the busiest."
            )
    return {
        Notice(
            "position-effects",
            f"Ads hardly ever change position{on}, so position effects are not identified: the log "
            f"cannot tell a good ad from a good slot, and the effects {through}. Shuffle some "
            f"pages, or give {key}.",
        ): not fitted.identified,
        Notice(
            "position-effects",
            f"Position effects rise{on}: a lower position gets more attention than the one above "
            "it. Unless the page's layout explains that, it is noise. Prices in equilibrium treat "
            "a rise as no change.",
        ): bool((np.diff(fitted.position_effects) > 0).any()),
        Notice("click-model-fit", misfit, error=error): error > GOOD_CALIBRATION,
    }
