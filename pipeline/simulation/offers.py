"""What a market's ads may have beyond a bid per click: campaigns, conversions, units and a bonus.

Each function takes the table with a row for each keyword and ad, and returns it with more columns.
"""

from collections.abc import Sequence

import numpy as np
import polars as pl

from replay.arrays import Floats, Ints
from replay.units import UNITS, Unit

ADS_PER_CAMPAIGN = 3
USUAL_CONVERSION_RATE = 0.1
SALES_PER_VALUE = 4.0

_AD_TRAITS = ("value", "ctr", "miscalibration", "after_skip", "after_click")
_RATE_BIAS = 1.3
_BOOSTED_SHARE = 1 / 3
_LARGEST_BONUS = 0.1


def in_campaigns(
    ads: pl.DataFrame, pool: pl.DataFrame, campaigns: int, rng: np.random.Generator
) -> pl.DataFrame:
    """Fill each keyword's rows with ads from the `pool`, whose traits vary a little by keyword."""
    keyword = ads["keyword_number"].to_numpy()
    sizes = np.bincount(keyword)
    ad = np.concatenate([np.sort(rng.choice(len(pool), size, replace=False)) for size in sizes])
    campaign = ad % campaigns

    def by_row(spread: float) -> Floats:
        return rng.lognormal(0, spread, len(ads))

    keyword_effect = rng.lognormal(0, 0.2, len(sizes))[keyword]
    shared = ads.with_columns(pool.select(_AD_TRAITS)[ad]).with_columns(
        ad_id=_ids("ad", ad),
        advertiser_id=_ids("shop", campaign // 2),
        campaign_id=_ids("campaign", campaign),
        value=pl.col("value") * by_row(0.2),
        ctr=(pl.col("ctr") * keyword_effect * by_row(0.1)).clip(upper_bound=0.9),
        miscalibration=pl.col("miscalibration") * by_row(0.1),
    )
    leaves = (1 - pl.col("ctr")) * (1 - pl.col("after_skip"))
    return shared.with_columns(
        abandonment=pl.when(pl.col("abandonment").is_not_null()).then(leaves)
    )


def with_conversions(ads: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    """Add the true and predicted conversions per click, and the sales that a conversion brings.

    An ad's conversions are all worth the same, so it converts more where its clicks are worth more.
    """
    ad, value = _numbers(ads["ad_id"]), ads["value"].to_numpy()
    first_value = value[np.unique(ad, return_index=True)[1]]
    per_conversion = first_value / (USUAL_CONVERSION_RATE * rng.lognormal(0, 0.4, len(first_value)))
    rate = np.minimum(value / per_conversion[ad], 1)
    miscalibration = _RATE_BIAS * rng.lognormal(0, 0.25, len(first_value))
    return ads.with_columns(
        true_conversion_rate=rate,
        conversion_rate=np.minimum(rate * miscalibration[ad], 1),
        conversion_value=(SALES_PER_VALUE * per_conversion).round(2)[ad],
    )


def with_units(ads: pl.DataFrame, units: Sequence[Unit]) -> pl.DataFrame:
    """Add `bid_unit`. The bidders take the `units` in turn."""
    in_turn = pl.Series(units, dtype=pl.Enum(UNITS))
    return ads.with_columns(bid_unit=in_turn.gather(bidder_numbers(ads) % len(units)))


def with_bonus(ads: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    """Add `score_bonus`, which some ads get on all their keywords, more on some than on others."""
    ad = _numbers(ads["ad_id"])
    is_boosted = rng.random(ad.max() + 1) < _BOOSTED_SHARE
    return ads.with_columns(score_bonus=is_boosted[ad] * rng.uniform(0, _LARGEST_BONUS, len(ads)))


def bidder_numbers(ads: pl.DataFrame) -> Ints:
    """Number each row's bidder: its campaign, or the row itself if there are no campaigns."""
    return _numbers(ads["campaign_id"]) if "campaign_id" in ads else np.arange(len(ads))


def worth(ads: pl.DataFrame) -> Floats:
    """Return each ad's value per unit that it bids for, in a slot that users are sure to see."""
    value: Floats = ads["value"].to_numpy()
    if "bid_unit" not in ads:
        return value
    ctr = ads["ctr"].to_numpy()
    rate = ads["true_conversion_rate"].to_numpy() if "true_conversion_rate" in ads else np.nan
    clicks = {"click": 1.0, "impression": ctr, "thousand": 1000 * ctr, "conversion": 1 / rate}
    unit = ads["bid_unit"].to_physical().to_numpy()
    return np.asarray(value * np.choose(unit, [clicks[name] for name in UNITS]))


def _numbers(ids: pl.Series) -> Ints:
    return ids.rank("dense").to_numpy().astype(np.int64) - 1


def _ids(prefix: str, numbers: Ints) -> pl.Series:
    return f"{prefix}-" + pl.Series(numbers).cast(pl.String).str.zfill(len(str(numbers.max())))
