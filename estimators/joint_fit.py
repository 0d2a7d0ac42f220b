"""Fit the distributions of value and relevance to a table of ads, as a whole and by keyword.

The table has `keyword`, `value`, `value_low`, `value_high`, `ctr` and `ctr_se`. An ad with no
`value` counts as lying anywhere between its bounds.
"""

from typing import NamedTuple

import numpy as np
import polars as pl

from estimators.distributions import (
    BetaFit,
    CopulaFit,
    Lognormal,
    LognormalFit,
    Mixture,
    fit_beta,
    fit_copula,
    fit_lognormal,
    fit_mixture,
)

_KEYWORD_ADS = 10
_MOST_KEYWORDS = 500
_LOW = pl.coalesce("value", "value_low").alias("low")
_HIGH = pl.coalesce("value", "value_high", np.inf).alias("high")


class JointFit(NamedTuple):
    """Each part is None if too few ads have what it needs."""

    value: LognormalFit | None
    relevance: BetaFit | None
    copula: CopulaFit | None


def fit_joint(ads: pl.DataFrame) -> JointFit:
    """Fit lognormal values, beta relevance and a Gaussian copula, counting each ad once."""
    low, high, ctr, error = (
        ads.select(_LOW, _HIGH, "ctr", pl.col("ctr_se").fill_null(0.0)).to_numpy().T
    )
    valued, rated = low > 0, ctr > 0
    return JointFit(
        fit_lognormal(low[valued], high[valued]),
        fit_beta(ctr[rated], error[rated] ** 2),
        fit_copula(low[valued & rated], ctr[valued & rated]),
    )


def fit_by_keyword(ads: pl.DataFrame, keywords: pl.DataFrame) -> list[tuple[str, int, JointFit]]:
    """Return the name, number of ads and fit of each of the busiest keywords with enough ads.

    `keywords` has each `keyword`'s number of `auctions`.
    """
    crowded = ads.filter(pl.len().over("keyword") >= _KEYWORD_ADS)
    busiest = keywords.join(crowded, on="keyword", how="semi").sort(
        "auctions", "keyword", descending=True
    )
    chosen = crowded.filter(
        pl.col("keyword").is_in(busiest["keyword"].head(_MOST_KEYWORDS).implode())
    )
    return [
        (keyword_ads["keyword"][0], len(keyword_ads), fit_joint(keyword_ads))
        for keyword_ads in chosen.partition_by("keyword")
    ]


def fit_value_mixture(ads: pl.DataFrame, single: Lognormal) -> Mixture | None:
    """Fit a mixture of lognormals to the values, if that clearly beats the `single` one."""
    valued = ads.select(_LOW, _HIGH).filter(pl.col("low") > 0)
    return fit_mixture(valued["low"].to_numpy(), valued["high"].to_numpy(), single)


def fit_lower_bounds(bounds: pl.Series) -> LognormalFit | None:
    """Fit a lognormal to the ads' lower bounds as if they were the values."""
    lowest = bounds.filter(bounds > 0).to_numpy()
    return fit_lognormal(lowest, lowest)
