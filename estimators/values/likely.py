"""A value to replay an ad at, where its bids give only a range, or only a lower bound.

Any bid in a wide range earns such an ad the same, so its bid says little. At the lower bound it
would leave at any reserve over its bid, which understates what reserves bring in.
"""

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from replay.arrays import Floats, Ints

_FEWEST_ADS = 5


def likely_values(ads: pl.DataFrame) -> Floats:
    """The median, between each ad's bounds, of a lognormal for the values in its keyword.

    From `keyword_index`, `bid`, `value_low`, `value_high` and `value`. NaN with too few ads.
    """
    low, high = pl.col("value_low"), pl.col("value_high").fill_null(np.inf)
    usual = pl.col("bid") * (pl.col("value") / pl.col("bid")).median()
    logs = ads.select(pl.coalesce("value", usual.clip(low, high)).log()).to_series().to_numpy()
    likely, known = np.full(len(ads), np.nan), np.isfinite(logs)
    markets, keyword_index = np.unique(ads["keyword_index"].to_numpy()[known], return_inverse=True)
    if min(known.sum() - len(markets), ads["value"].count()) < _FEWEST_ADS:
        return likely
    mu, sigma = _by_market(logs[known], keyword_index)
    bounds = ads.select(low, high).to_numpy()[known].T
    # Far in a tail the distribution function has no digits left, and the near bound is as good.
    middle = ndtr(((np.log(bounds) - mu) / sigma).clip(-5, 5)).mean(0)
    likely[known] = np.exp(mu + sigma * ndtri(middle)).clip(*bounds)
    return likely


def _by_market(logs: Floats, keyword_index: Ints) -> tuple[Floats, float]:
    """The mean of each ad's keyword, shrunk as far as keywords are alike, and the spread in one."""
    count = np.bincount(keyword_index)
    means = np.bincount(keyword_index, logs) / count
    within = max(np.square(logs - means[keyword_index]).sum() / (len(logs) - len(count)), 1e-12)
    between = max(means.var() - (within / count).mean(), 0.0)
    shrunk = logs.mean() + (means - logs.mean()) * between / (between + within / count)
    return shrunk[keyword_index], float(np.sqrt(within))
