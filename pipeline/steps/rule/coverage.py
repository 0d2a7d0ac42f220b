"""Whether the log keeps only the top candidates of each auction."""

import numpy as np
import polars as pl

from pipeline.steps.catalogue import Catalogue
from replay import Policy

_CAPPED_SHARE = 0.2
_FAVOURED = 0.5


def top_candidates(log: Catalogue, policy: Policy) -> int | None:
    """The cap, if auctions pile up at one size and a keyword's stronger ads turn up more often.

    A pile alone is not enough, as retrieval may simply return a fixed number of ads.
    """
    sizes = np.bincount(np.diff(log.sample.offsets))
    cap = len(sizes) - 1
    if cap <= policy.slots or sizes[cap] < max(_CAPPED_SHARE * sizes.sum(), 1.5 * sizes[cap - 1]):
        return None
    ads = log.table.filter(pl.len().over("market") > cap).join(
        log.markets.select("keyword", traffic="auctions"), on="keyword"
    )
    ads = ads.filter(pl.col("traffic") >= 50)
    if len(ads) < 8:
        return None
    ranks = [
        (column.rank() / (pl.len() + 1)).over("market")
        for column in (pl.col("bid") * pl.col("quality") ** policy.exponent, pl.col("auctions"))
    ]
    favour = ads.select(pl.corr(*ranks).fill_nan(0.0)).item()
    return cap if favour > max(_FAVOURED, 2.5 / len(ads) ** 0.5) else None
