"""Check that a log's bids can be compared, and choose the unit of its reserves."""

import polars as pl

from pipeline.errors import InputError
from pipeline.formatting import listed
from pipeline.warnings.notice import Notice
from replay.units import Unit

_PER_IMPRESSION = {"impression", "thousand"}
_STRAY_SHARE = 0.01  # A model of click chances may overshoot now and then.


def count_units(rows: pl.DataFrame, default: Unit) -> pl.DataFrame:
    """Count a shard's rows by unit, having checked that amounts per conversion have a rate."""
    unit = pl.col("bid_unit").fill_null(default)
    needs_rate = (unit == "conversion") | (default == "conversion")
    may_lack = default == "conversion" or rows["bid_unit"].count()
    if may_lack and len(lacking := rows.filter(needs_rate, pl.col("conversion_rate").is_null())):
        raise InputError(
            f"Ad {lacking['ad_id'][0]!r} in auction {lacking['auction_id'][0]!r} has no "
            "conversion_rate, so its bid or reserve per conversion cannot be put per click. Log "
            "the platform's predicted conversions per click, or name that column with "
            'conversion_rate = "..." under [columns].'
        )
    if not rows["bid_unit"].count():
        return pl.DataFrame({"bid_unit": default, "rows": len(rows)})
    return rows.group_by(unit).agg(rows=pl.len().cast(pl.Int64))


def reserve_unit(
    units: list[Unit], default: Unit, *, share_above_one: float | None
) -> tuple[Unit, list[Notice]]:
    """Return the unit of reserve prices, and a warning if users may expect another.

    `units` are the log's bid units, the commonest first. `share_above_one` is the share of its
    qualities that exceed 1, or None if it has no quality.
    """
    is_chance = share_above_one is not None and share_above_one <= _STRAY_SHARE
    per_impression = [unit in _PER_IMPRESSION for unit in units]
    if any(per_impression) and not all(per_impression) and not is_chance:
        found = "has no quality" if share_above_one is None else "has qualities above 1"
        raise InputError(
            f"Bids are per {listed([*units])}. To compare them, quality must be the "
            f"platform's predicted chance of a click, but the log {found}. Name the column with "
            'that chance, as quality = "..." under [columns].'
        )
    if default in units:
        return default, []
    if not is_chance and (default in _PER_IMPRESSION) != per_impression[0]:
        return units[0], [
            Notice(
                "bid-unit",
                f"Reserve prices are taken to be per {units[0]}, like the bids, as the log has no "
                f'click chance to convert them by. Set bid_unit = "{units[0]}" under [input] to '
                "confirm that.",
            )
        ]
    return default, [
        Notice(
            "bid-unit",
            f"Reserve prices are per {default}, though no bid is. If yours are per {units[0]}, set "
            f'bid_unit = "{units[0]}" under [input].',
        )
    ]
