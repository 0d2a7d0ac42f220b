"""The table of a log's ads, from sums that add across shards."""

from collections.abc import Iterable, Sequence

import polars as pl

from estimators.grouping import sum_by
from estimators.movement import MOVING_VARIANCE
from estimators.shards import merge_shards
from pipeline.passes.batch import AD
from replay.units import UNITS, Unit, per_click

# The click fit's inputs are summed as integer multiples of this, so that row order cannot change
# them.
_UNIT = 2.0**-24


def sum_by_ad(rows: pl.DataFrame, features: Sequence[str], default_unit: Unit) -> pl.DataFrame:
    shown, quality = pl.col("position") > 0, pl.col("quality").fill_null(1.0)
    weight = pl.col("weight").fill_null(1.0) * (pl.col("bid") > 0)
    terms = {
        "auctions": pl.lit(1, pl.Int64),
        "impressions": shown.cast(pl.Int64),
        "clicks": (pl.col("clicked") & (shown | ~shown.any())).cast(pl.Int64),
        "bid": pl.col("bid") * weight,
        "bid_weight": weight,
        "quality": quality,
        "log_quality": (quality.log() / _UNIT).round().cast(pl.Int64),
        "position": pl.col("position"),
        "position_squared": pl.col("position") ** 2,
    }
    if rows["campaign_id"].count():
        terms["campaign_id"] = pl.col("campaign_id")
    terms["bid_per_click"] = terms["bid"]
    if default_unit != "click" or rows["bid_unit"].count():
        units = rows["bid_unit"].fill_null(default_unit)
        rate = per_click(
            units.cast(pl.Enum(UNITS)).to_physical().cast(pl.Int64).to_numpy(),
            rows["quality"].fill_null(1.0).to_numpy(),
            rows["conversion_rate"].fill_null(0.0).to_numpy(),
        )
        terms |= {"bid_per_click": terms["bid"] * pl.lit(rate), "bid_unit": pl.lit(units)}
    for name in features:
        text = pl.col(name).cast(pl.String)
        number = text.cast(pl.Float64, strict=False)
        number = pl.when(number.is_finite()).then(number)
        terms |= {
            f"sum {name}": (number.arcsinh() / _UNIT).round().cast(pl.Int64),
            f"numbers {name}": number.is_not_null().cast(pl.Int64),
            f"text {name}": pl.when(number.is_null()).then(text),
        }
    sums = sum_by(rows.select(*AD, "advertiser_id", **terms), *AD)
    # Added last, as grouping text is slow and most logs have neither column.
    absent = {"campaign_id": None, "bid_unit": "click"}
    return sums.select(
        pl.exclude(*absent),
        **{
            name: name if name in sums else pl.lit(text, pl.String) for name, text in absent.items()
        },
    )


def add_up(parts: Iterable[pl.DataFrame], *keys: str) -> pl.DataFrame:
    """Add up shards' sums, in memory that depends only on the number of keys."""
    return merge_shards(parts, lambda held: sum_by(pl.concat(held), *keys), len)


def ad_table(sums: pl.DataFrame, features: Sequence[str]) -> pl.DataFrame:
    """Turn the sums into a row for each ad, with its numbers and its means.

    `bid` is in the ad's own unit, and `bid_per_click` is the same at the platform's rates. An ad
    with several campaigns or units gets the first in order.
    A feature that is a number throughout becomes the mean of its arcsinh. Any other is a label.
    """
    position = pl.col("position") / pl.col("impressions")

    def feature(name: str) -> pl.Expr:
        if sums[f"text {name}"].is_not_null().any():
            mean = (pl.col(f"sum {name}") / pl.col(f"numbers {name}")).fill_nan(None)
            return pl.coalesce(f"text {name}", mean.cast(pl.String))
        return (pl.col(f"sum {name}") / pl.col(f"numbers {name}") * _UNIT).fill_nan(None)

    return sums.sort(AD).select(
        *AD,
        "advertiser_id",
        "campaign_id",
        "bid_unit",
        "auctions",
        "impressions",
        "clicks",
        ad=pl.int_range(pl.len()),
        keyword_index=pl.col("keyword").rle_id().cast(pl.Int64),
        advertiser=pl.col("advertiser_id").rank("dense").cast(pl.Int64) - 1,
        bid=(pl.col("bid") / pl.col("bid_weight")).fill_nan(0.0),
        bid_per_click=(pl.col("bid_per_click") / pl.col("bid_weight")).fill_nan(0.0),
        quality=pl.col("quality") / pl.col("auctions"),
        log_quality=pl.col("log_quality") / pl.col("auctions") * _UNIT,
        position=position.fill_nan(None),
        moves=(pl.col("position_squared") / pl.col("impressions") - position**2).fill_nan(0)
        > MOVING_VARIANCE,
        **{f"feature {name}": feature(name) for name in features},
    )
