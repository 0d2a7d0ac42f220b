"""Encode a table of ads as the features that the click model's prior reads."""

import numpy as np
import polars as pl
from scipy import sparse

from estimators.clicks.prior import Ads
from replay.arrays import Floats, Ints

_MOST_CHANCE = 0.8  # Caps the click chance that a quality implies, so that its odds stay finite.


def log_odds(log_quality: Floats, scale: float) -> Floats:
    """The log odds of a click chance of `scale` × quality, up to a constant.

    A logit that is straight in log quality, which a `scale` of 0 gives, bends away from a chance
    that is in proportion to quality, and so gives too few clicks to the ads of low quality.
    """
    if not scale:
        return log_quality
    return np.asarray(
        log_quality - np.log1p(-np.minimum(scale * np.exp(log_quality), _MOST_CHANCE))
    )


def describe_ads(ads: pl.DataFrame, *, by_position: bool, quality_scale: float = 0.0) -> Ads:
    """Encode the ads. With `by_position`, an ad's usual position stands in for its quality.

    That suits organic results. In an auction the position follows the bid, which users do not see.
    """
    named = [name for name in ads.columns if name.startswith("feature ")]
    named += ["campaign_id"] * (ads["campaign_id"].count() > 0)
    columns = [_encoded(ads[name]) for name in ("advertiser_id", *named)]
    features = sparse.csr_array(sparse.hstack(columns))
    return Ads(
        log_odds(ads["log_quality"].to_numpy(), quality_scale),
        codes_of(ads["keyword"]),
        features if features.nnz else None,
        ads["position"].fill_null(strategy="max").to_numpy() if by_position else None,
        # Rounded, as the fit must start from the very same numbers in any row order.
        ads.select(
            pl.when(pl.col("bid_per_click") > 0)
            .then(pl.col("bid_per_click").log().round(3))
            .fill_null(strategy="min")
            .fill_null(0.0)
        )
        .to_series()
        .to_numpy(),
    )


def codes_of(labels: pl.Series) -> Ints:
    return (labels.fill_null("").rank("dense").cast(pl.Int64) - 1).to_numpy(writable=True)


def _encoded(column: pl.Series) -> sparse.csr_array:
    if column.dtype.is_numeric():
        numbers = column.fill_null(strategy="mean").fill_null(0.0).to_numpy()
        return sparse.csr_array(((numbers - numbers.mean()) / (numbers.std() or 1.0))[:, None])
    codes = codes_of(column)
    counts = np.bincount(codes)
    # A label that one ad has, or that all have, tells nothing of one ad from another.
    useful = (counts > 1) & (counts < len(codes))
    rows = np.flatnonzero(useful[codes]).astype(np.int32)
    places = (np.cumsum(useful) - 1)[codes[rows]].astype(np.int32)
    return sparse.csr_array(
        (np.ones(len(rows)), (rows, places)), shape=(len(codes), max(useful.sum(), 1))
    )
