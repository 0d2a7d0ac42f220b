"""From the marginal costs of bidders, which may be whole campaigns, to the values of ads."""

from typing import NamedTuple

import numpy as np
import polars as pl

from estimators.values.likely import with_likely_markups
from estimators.values.marginal import BANDS, pool_curves

_FIGURES = pl.col("value_low", "value_high", "value")


class MarginalValues(NamedTuple):
    ads: pl.DataFrame
    """Each ad's value per click, its bounds and its `value_source`."""
    campaigns: pl.DataFrame
    """Each campaign's value, bounds and source, with amounts as multiples of its bids."""
    markups: pl.DataFrame
    """Each `bid_band`'s markup and bounds, with a likely markup where there are only bounds."""


def marginal_values(
    sums: pl.DataFrame, ads: pl.DataFrame, campaigns: int, bidders: int
) -> MarginalValues:
    """Pool the `sums` of `marginal.sum_curves`. The first bidders are campaigns, and the rest ads.

    `ads` has `keyword_index`, `bidder`, and `bid`: what a click costs the ad at its bid.
    """
    pooled, markups = pool_curves(sums, bidders)
    bidder = sums["bid_band"].to_numpy() // BANDS
    bid, weight = (np.bincount(bidder, sums[name], bidders) for name in ("bid", "weight"))
    relative = pooled.with_columns(_FIGURES / pl.lit(bid / np.maximum(weight, 1e-300)))
    peers = [relative[:campaigns].with_columns(keyword_index=0, bid=1.0)]
    if bidders > campaigns:
        alone = relative[campaigns:].hstack(ads.select("keyword_index", "bid"))
        peers.append(alone.with_columns(_FIGURES * pl.col("bid")))
    return MarginalValues(
        relative[ads["bidder"]].with_columns(_FIGURES * ads["bid"]),
        relative[:campaigns],
        with_likely_markups(markups, *filter(len, peers)),
    )
