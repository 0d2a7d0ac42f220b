"""Find the first and last days that a log holds only a part of."""

import polars as pl

from pipeline.formatting import duration
from pipeline.warnings.notice import Notice

_WHOLE = 0.75  # Traffic has a daily cycle, so a day with this share of the usual is whole.
_WORKING_HOURS = 0.6  # A day that runs to 17:00, or from 09:00, covers more than this.
_LEAST_SHARE = 1 / 86_400
_FEWEST_AUCTIONS = 100
_DAY = pl.duration(days=1)


def partial_days(shards: pl.DataFrame, zone: str) -> dict[str, float]:
    """Return the logged share of the first and last days, if they are clearly incomplete.

    `shards` has a row for each shard, with its `day`, `first` and `last` times, and `auctions`.
    """
    days = (
        shards.group_by("day").agg(pl.min("first"), pl.max("last"), pl.sum("auctions")).sort("day")
    )
    if days["first"].has_nulls():
        return {}
    first, last = (pl.col(end).dt.convert_time_zone(zone) for end in ("first", "last"))
    midnight, day = first.dt.truncate("1d"), pl.col("day")
    start = pl.when(day == day.min()).then(first).otherwise(midnight)
    end = pl.when(day == day.max()).then(last).otherwise(midnight + _DAY)
    days = days.with_columns(share=((end - start) / _DAY).clip(_LEAST_SHARE))
    if len(days) > 2:
        is_partial = (
            pl.col("auctions") < _WHOLE * pl.col("auctions").slice(1, len(days) - 2).median()
        )
        is_partial &= pl.col("share") < _WHOLE
    else:  # With no whole day to compare it with, a day's own times have to show it.
        is_small = pl.col("auctions") < (1 - _WHOLE) * pl.max("auctions")
        is_partial = (pl.col("share") < _WORKING_HOURS) & ((first < last) | is_small)
    # A log that has dates and no times puts every auction at midnight.
    has_times = (last > midnight).any()
    return dict(days.filter(is_partial, has_times).select("day", "share").rows())


def short_log_warning(days: float, auctions: int) -> list[Notice]:
    if days >= _WORKING_HOURS or auctions < _FEWEST_AUCTIONS:
        return []
    minutes = max(round(days * 24 * 60), 1)
    span = f"{minutes} minute{'s' * (minutes > 1)}" if minutes < 120 else duration(days)
    return [
        Notice(
            "short-log",
            f"The log covers only {span}. Its traffic is assumed to go on at that rate, and with "
            "those bidders, all day. That sets the length of a test, and the share of a daily "
            "budget that the log had.",
            days=days,
        )
    ]
