"""Reasons to doubt a fitted click model."""

import numpy as np

from pipeline.settings import Settings
from pipeline.steps.catalogue import Catalogue
from pipeline.steps.clicks.result import Clicks

GOOD_CALIBRATION = 0.03
MOVING_ENOUGH = 0.05
_FEW_CLICKS = 1000


def is_identified(log: Catalogue, settings: Settings) -> bool:
    """Whether ads change position enough to tell an ad's effect from its slot's."""
    return bool(
        log.deepest_position <= 1
        or settings.clicks.position_effects
        or log.moving_share >= MOVING_ENOUGH
    )


def warnings(log: Catalogue, clicks: Clicks, pages_with_gaps: int) -> list[str]:
    count, calibration = sum(log.clicks_by_day), clicks.calibration
    error = calibration.error if calibration else 0.0
    through = "rest on the logged quality being right" if log.has("quality") else "are a guess"
    doubts = {
        "The click model's fit did not converge, so its figures may be off.": not clicks.converged,
        f"Clicks in the log: only {count:,}. The click model, and every lift, is rough.": count
        < _FEW_CLICKS,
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
            f"Pages with gaps in their positions: {pages_with_gaps:,}. Shown ads may be missing "
            "from the log. The replay leaves no slot empty, and the cascade reads straight past "
            "a gap."
        ): pages_with_gaps > 0,
        (
            f"The click model puts {error:.0%} of held-out clicks in the wrong position, so "
            "neither model describes these users well."
        ): error > GOOD_CALIBRATION,
        (
            'The continuation column is not used for clicks. To use it, set model = "cascade" '
            "under [clicks]."
        ): log.has("continuation") and clicks.name == "position",
    }
    return [text for text, holds in doubts.items() if holds]
