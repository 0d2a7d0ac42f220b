"""Reasons to doubt a fitted click model."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from estimators.clicks.model import Pages
from estimators.shards import Shards
from pipeline.fitted.clicks import ClickFit
from pipeline.fitted.log import LogSummary
from replay.arrays import Floats

GOOD_CALIBRATION = 0.03
MOVING_ENOUGH = 0.05
_MOVES = 0.02  # The variance of the position of an ad that is one slot off on 1 page in 50.
_FEW_CLICKS = 1000


@dataclass(frozen=True)
class Layout:
    """Where the pages put their ads."""

    identifies_positions: bool
    """Whether ads change position enough to tell an ad's effect from its slot's."""
    pages_with_gaps: int

    @classmethod
    def of(cls, pages: Shards[Pages], ads: int) -> Self:
        def moments(shard: Pages) -> Floats:
            return np.array([np.bincount(shard.ad, shard.slot**power, ads) for power in range(3)])

        def gaps(shard: Pages) -> int:
            return int(np.sum(shard.slot[shard.offsets[1:] - 1] >= np.diff(shard.offsets)))

        views, slots, squares = sum(pages.map(moments), np.zeros((3, ads)))
        moving = views[views * squares - slots**2 > _MOVES * views**2].sum()
        identified = not slots.any() or moving >= MOVING_ENOUGH * views.sum()
        return cls(bool(identified), sum(pages.map(gaps)))


def warnings(log: LogSummary, clicks: ClickFit, layout: Layout) -> list[str]:
    count, calibration = sum(log.clicks_by_day), clicks.calibration
    error = calibration.error if calibration else 0.0
    few = count < _FEW_CLICKS
    through = "rest on the logged quality being right" if log.has("quality") else "are a guess"
    more_warnings = {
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
            "be missing "
            "from the log. The replay leaves no slot empty, and the cascade reads straight past "
            "a gap."
        ): layout.pages_with_gaps > 0,
        (
            f"The click model puts {error:.0%} of held-out clicks in the wrong position, so "
            "it does not describe these users well."
        ): error > GOOD_CALIBRATION,
        (
            'The continuation column is not used for clicks. To use it, set model = "cascade" '
            "under [clicks]."
        ): log.has("continuation") and clicks.name == "position",
    }
    return [text for text, holds in more_warnings.items() if holds]
