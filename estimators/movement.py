"""Whether a log's ads change position, which both the click model and the values rely on."""

import polars as pl

MOVING_VARIANCE = 0.02
"""An ad moves if its position varies more than this: one slot off on about 1 page in 50."""

MOVING_ENOUGH = 0.05
"""The share of impressions that must be of ads that move."""


def moving_share(ads: pl.DataFrame) -> float:
    """Return the share of the ads' `impressions` that are of ads marked in `moves`."""
    shown = ads["impressions"]
    return float(shown.filter(ads["moves"]).sum()) / max(float(shown.sum()), 1)
