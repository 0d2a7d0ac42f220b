"""What a log's conversion columns can be used for, from the counts of `sums.counts`."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import polars as pl

from estimators.conversions.sums import PARTS

FEWEST_CONVERSIONS = 20
FEWEST_ORDERS = 10

# If this many conversions were expected and none is logged, they were not tracked.
_SURELY_CONVERTED = 10


@dataclass(frozen=True)
class Survey:
    counts: pl.DataFrame

    @cached_property
    def total(self) -> dict[str, Any]:
        return self.counts.sum().row(0, named=True)

    @cached_property
    def untracked_placements(self) -> list[int]:
        """Placements whose clicks never fill `converted`, though that cannot be chance."""
        key = "placement"
        return _untracked(self.counts, key, pl.col(key), pl.col("filled_clicks") == 0)

    @cached_property
    def untracked_days(self) -> list[int]:
        """Days with no conversion, alone or in a run, where that cannot be chance."""
        counts = self.counts.filter(~pl.col("placement").is_in(self.untracked_placements))
        return _untracked(counts, "day", (pl.col("converting_clicks") == 0).rle_id(), pl.lit(True))

    @property
    def is_tracked(self) -> pl.Expr:
        """Whether rows or counts are of a day and a placement whose conversions are in the log."""
        lost_day = pl.col("day").is_in(self.untracked_days)
        return ~(lost_day | pl.col("placement").is_in(self.untracked_placements))

    @cached_property
    def tracked(self) -> dict[str, Any]:
        return self.counts.filter(self.is_tracked).sum().row(0, named=True)

    @property
    def missing_rates(self) -> int:
        return int(self.total["rows"] - self.total["rates"] - self.total["zero_rates"])

    @cached_property
    def has_order_values(self) -> bool:
        """Whether values are logged where an order was made, and hardly anywhere else."""
        total = self.total
        ordered, with_value = (
            (total["converting_rows"], total["converting_values"])
            if total["converting_rows"]
            else (total["clicks"], total["clicked_values"])
        )
        elsewhere = total["values"] - with_value
        return bool(elsewhere <= with_value and 2 * elsewhere < total["rows"] - ordered)

    @property
    def times_valued(self) -> pl.Expr:
        """How many observations a row's value counts for."""
        if not self.has_order_values:
            return pl.lit(1.0)
        if self.total["converting_rows"]:
            return pl.col("converted").fill_null(0.0)
        return (pl.col("value") > 0).cast(pl.Float64)


def can_calibrate(hours: pl.DataFrame) -> bool:
    """Whether these sums have enough conversions for a fit, and some in each half."""
    halves = (hours.filter(rows)["y"].sum() for rows in PARTS.values())
    return hours["conversions"].sum() >= FEWEST_CONVERSIONS and all(halves)


def _untracked(counts: pl.DataFrame, key: str, stretch: pl.Expr, may_be: pl.Expr) -> list[int]:
    clicks, filled, converting = map(pl.col, ("clicks", "filled_clicks", "converting_clicks"))
    sums = counts.group_by(key).agg(clicks.sum(), filled.sum(), converting.sum()).sort(key)
    rate = converting.sum() / clicks.filter(converting > 0).sum()
    too_quiet = clicks.sum().over("stretch") * rate > _SURELY_CONVERTED
    # Where a log writes 0 for no conversion, an empty cell says that nothing is known.
    is_blank = (filled == 0) & (filled.sum() - converting.sum() > converting.sum())
    lost = sums.with_columns(stretch=stretch).filter(
        converting.sum() > 0, clicks > 0, converting == 0, may_be, too_quiet | is_blank
    )
    return lost[key].to_list()
