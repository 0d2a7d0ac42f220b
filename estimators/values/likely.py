"""A value to replay an ad at, where its bids give only a range, or only a lower bound.

Any bid in a wide range earns such an ad the same, so its bid says little. At the lower bound it
would leave at any reserve over its bid, which understates what reserves bring in.
"""

import numpy as np
import polars as pl
from scipy.special import ndtr, ndtri

from estimators.values.marginal import BANDS
from replay.arrays import Floats, Ints

_FEWEST_ADS = 5
_HIGH_MARKUP = 0.9


def likely_values(ads: pl.DataFrame) -> Floats:
    """Return the median, between each ad's bounds, of a lognormal for its keyword's values.

    `ads` has `keyword_index`, `bid`, `value_low`, `value_high` and `value`. With too few ads the
    result is NaN.
    """
    low, high = pl.col("value_low"), pl.col("value_high").fill_null(np.inf)
    usual = pl.col("bid") * (pl.col("value") / pl.col("bid")).median()
    logs = ads.select(pl.coalesce("value", usual.clip(low, high)).log()).to_series().to_numpy()
    likely, known = np.full(len(ads), np.nan), np.isfinite(logs)
    keywords, keyword_index = np.unique(ads["keyword_index"].to_numpy()[known], return_inverse=True)
    if min(known.sum() - len(keywords), ads["value"].count()) < _FEWEST_ADS:
        return likely
    mu, sigma = _by_keyword(logs[known], keyword_index)
    bounds = ads.select(low, high).to_numpy()[known].T
    # Far in a tail the distribution function has no digits left, and the near bound is as good.
    middle = ndtr(((np.log(bounds) - mu) / sigma).clip(-5, 5)).mean(0)
    likely[known] = np.exp(mu + sigma * ndtri(middle)).clip(*bounds)
    return likely


def with_likely_markups(markups: pl.DataFrame, *peers: pl.DataFrame) -> pl.DataFrame:
    """Give a likely markup to each bid band whose bidder has only bounds on its value.

    Together, the tables of `peers` have a row for each bidder, with `value_source` and the columns
    of `likely_values`. A bidder is compared only with those of its own table.
    """
    bounded = pl.col("value_source").is_in(["range", "always_top"])
    by_ad = pl.concat(
        ads.select(
            markup=pl.when(bounded).then(pl.lit(likely_values(ads)).fill_nan(None) / pl.col("bid"))
        )
        for ads in peers
    ).to_series()
    likely = by_ad.gather(markups["bid_band"] // BANDS)
    return markups.with_columns(pl.col("value").fill_null(likely))


def without_gaps(bounds: pl.DataFrame, bid: Floats | float) -> pl.DataFrame:
    """Fill the nulls in `value` and `value_high`, since a replay needs a number for every ad.

    A missing value becomes the lower bound. A missing upper bound becomes the markup over `bid`
    that few other ads exceed.
    """
    bids, value = pl.lit(bid), pl.coalesce("value", "value_low")
    generous = (pl.col("value_high") / bids).quantile(_HIGH_MARKUP, "linear") * bids
    return bounds.select(
        "value_low",
        value=value,
        value_high=pl.coalesce("value_high", pl.max_horizontal(generous, value)),
    )


def _by_keyword(logs: Floats, keyword_index: Ints) -> tuple[Floats, float]:
    """Return the shrunk mean of each ad's keyword, and the standard deviation within keywords."""
    count = np.bincount(keyword_index)
    means = np.bincount(keyword_index, logs) / count
    within = max(np.square(logs - means[keyword_index]).sum() / (len(logs) - len(count)), 1e-12)
    between = max(means.var() - (within / count).mean(), 0.0)
    shrunk = logs.mean() + (means - logs.mean()) * between / (between + within / count)
    return shrunk[keyword_index], float(np.sqrt(within))
