"""Warnings about a fitted click model."""

import numpy as np

from estimators.clicks.selection import Layout
from pipeline.fitted.clicks import ClickFit
from pipeline.fitted.log import LogSummary

GOOD_CALIBRATION = 0.03
_FEW_CLICKS = 1000


def warnings(log: LogSummary, clicks: ClickFit, layout: Layout) -> list[str]:
    count, calibration = sum(log.clicks_by_day), clicks.calibration
    error = calibration.error if calibration else 0.0
    few = count < _FEW_CLICKS
    through = "rest on the logged quality being right" if log.has("quality") else "are a guess"
    applies = {
        "The click model's fit did not converge, so its figures may be off.": not clicks.converged,
        f"Clicks in the log: only {count:,}. The click model, and every lift, is rough.": few,
        (
            "Ads hardly ever change position, so position effects are not identified: the log "
            f"cannot tell a good ad from a good slot, and the effects {through}. Shuffle some "
            "pages, or give clicks.position_effects."
        ): not clicks.identified,
        (
            "Position effects rise: a lower position gets more attention than the one above it. "
            "Unless the page's layout explains that, it is noise. Prices in equilibrium treat a "
            "rise as no change."
        ): bool((np.diff(clicks.position_effects) > 0).any()),
        (
            f"Pages with gaps in their positions: {layout.pages_with_gaps:,}. Shown ads may "
            "be missing from the log. The replay leaves no slot empty, and the cascade reads "
            "straight past a gap."
        ): layout.pages_with_gaps > 0,
        (
            f"The click model puts {error:.0%} of held-out clicks in the wrong position, so "
            "it does not describe these users well."
        ): error > GOOD_CALIBRATION,
        (
            'The continuation column is not used for clicks. To use it, set model = "cascade" '
            "under [clicks]."
        ): log.has("continuation") and not clicks.kind.has_continuation,
    }
    return [text for text, holds in applies.items() if holds]
