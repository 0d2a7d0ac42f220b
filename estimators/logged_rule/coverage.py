"""Whether the log keeps the losers of each auction, and how many of them."""

import numpy as np
import polars as pl

from pipeline.fitted.log import LogSummary
from replay import Policy

_CAPPED_SHARE = 0.2
_FAVOURED = 0.5
_FEWEST_FULL_PAGES = 30
_STRAY_LOSERS = 0.05


def has_losers(log: LogSummary, policy: Policy) -> bool:
    """Where nearly every full page has no candidate to spare, the rest were not logged."""
    if sum(log.shown_by_day) == log.rows or log.rows == log.auctions:
        return False
    sizes = np.diff(log.sample.offsets)
    full = sizes[sizes >= policy.slots]
    if len(full) < _FEWEST_FULL_PAGES:
        return True
    unshown = np.add.reduceat(log.sample.ints("position") == 0, log.sample.offsets[:-1])
    spare = unshown[sizes >= policy.slots] if log.has("position") else full - policy.slots
    return bool(np.mean(spare > 0) > _STRAY_LOSERS)


def top_candidates(log: LogSummary, policy: Policy) -> int | None:
    """The cap, if auctions pile up at one size and a keyword's stronger ads turn up more often.

    A pile alone is not enough, as retrieval may simply return a fixed number of ads.
    """
    sizes = np.bincount(np.diff(log.sample.offsets))
    cap = len(sizes) - 1
    if cap <= policy.slots or sizes[cap] < max(_CAPPED_SHARE * sizes.sum(), 1.5 * sizes[cap - 1]):
        return None
    ads = log.table.filter(pl.len().over("keyword_index") > cap).join(
        log.markets.select("keyword", traffic="auctions"), on="keyword"
    )
    ads = ads.filter(pl.col("traffic") >= 50)
    if len(ads) < 8:
        return None
    ranks = [
        (column.rank() / (pl.len() + 1)).over("keyword_index")
        for column in (pl.col("bid") * pl.col("quality") ** policy.exponent, pl.col("auctions"))
    ]
    favour = ads.select(pl.corr(*ranks).fill_nan(0.0)).item()
    return cap if favour > max(_FAVOURED, 2.5 / len(ads) ** 0.5) else None
