"""Do the logged quality scores follow the click rate, or the inverse of value?

Li et al., "An Adaptive Online Ad Auction Scoring Algorithm for Revenue Maximization", conclude that
a platform earns most with the second, and that this can be tested.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

# With fewer clicks, an ad's fitted click rate is shrunk towards the quality being tested.
_FEWEST_CLICKS = 30
_FEWEST_ADS = 15
_MATERIAL = 0.25


@dataclass(frozen=True)
class Audit:
    """The regression of log quality on log click rate and log value, within keywords.

    Scores that follow the click rate alone have slopes of 1 and 0.
    """

    ads: int
    ctr_slope: float
    ctr_slope_se: float
    value_slope: float
    value_slope_se: float
    follows: Literal["click rate", "inverse of value", "both", "neither"]


def audit_quality(ads: pl.DataFrame) -> Audit | None:
    """Regress log quality on log click rate and log value, unless there are too few ads.

    `ads` has `keyword`, `clicks`, `log_quality`, `ctr` and `value`.
    """
    logs = [pl.col("log_quality"), pl.col("ctr").log(), pl.col("value").log()]
    ads = ads.filter(pl.col("clicks") >= _FEWEST_CLICKS, pl.col("value") > 0, pl.col("ctr") > 0)
    free = len(ads) - ads["keyword"].n_unique() - 2
    centred = ads.select(column - column.mean().over("keyword") for column in logs).to_numpy()
    if free < _FEWEST_ADS or np.linalg.matrix_rank(centred[:, 1:], 1e-6) < 2:
        return None
    # Imported late: statsmodels takes a second to load.
    from statsmodels.regression.linear_model import OLS

    model = OLS(centred[:, 0], centred[:, 1:])
    model.df_resid = free  # Each keyword's mean uses one degree of freedom.
    regression = model.fit()
    (ctr, value), (ctr_se, value_se) = regression.params.tolist(), regression.bse.tolist()
    by_ctr, by_value = ctr > max(_MATERIAL, 2 * ctr_se), -value > max(_MATERIAL, 2 * value_se)
    if by_value:
        return Audit(
            len(ads), ctr, ctr_se, value, value_se, "both" if by_ctr else "inverse of value"
        )
    return Audit(len(ads), ctr, ctr_se, value, value_se, "click rate" if by_ctr else "neither")
