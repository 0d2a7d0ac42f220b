"""Signs in the bids that a log means something other than what its columns say."""

import numpy as np
import polars as pl

_FEWEST_ADS = 5
_MUCH_TRAFFIC = 0.3
_ALIKE = 0.5
_FEWEST_ROWS = 50
_FOLLOWS = 0.5


def bid_alike_across_keywords(ads: pl.DataFrame) -> bool:
    """Whether `ad_id` explains over half of the variance in log bids across keywords.

    `ads` has a row for each `keyword` and `ad_id`, with its `auctions` and mean `bid`.
    """
    shared = ads.filter(pl.col("bid") > 0).filter(pl.len().over("ad_id") > 1)
    ids = shared["ad_id"].n_unique()
    if (
        ids < _FEWEST_ADS
        or shared["auctions"].sum() < _MUCH_TRAFFIC * ads["auctions"].to_numpy().sum()
    ):
        return False
    log_bid = pl.col("bid").log()
    # A keyword may be dear or cheap for all its ads, which need not hide what they have in common.
    for bid in (log_bid, log_bid - log_bid.mean().over("keyword")):
        within, total = (
            shared.select(bid=bid, ad_id="ad_id")
            .select(
                within=(pl.col("bid") - pl.col("bid").mean().over("ad_id")).pow(2).sum(),
                total=pl.col("bid").var(),
            )
            .row(0)
        )
        if within / (len(shared) - ids) < (1 - _ALIKE) * total:
            return True
    return False


def bids_follow_quality(rows: pl.DataFrame) -> bool:
    """Whether bids rise nearly in proportion to quality, as bids per impression on clicks do.

    `rows` has `ad`, `bid` and `quality`. Each ad is compared with itself where its quality varies,
    and otherwise with the other ads.
    """
    logs = rows.filter(pl.col("bid") > 0).select("ad", pl.col("bid", "quality").log())
    if len(logs) < _FEWEST_ROWS:
        return False
    both = pl.col("bid", "quality")
    for centred in (both - both.mean().over("ad"), both - both.mean()):
        bid, quality = logs.select(centred).to_numpy().T
        if np.std(quality) > 1e-6:
            return bool(bid @ quality > _FOLLOWS * (quality @ quality))
    return False
