"""Cells that are empty or 0 because nothing was observed, and not because nothing happened."""

from collections import Counter, defaultdict
from collections.abc import Mapping

import polars as pl

from pipeline.logs.assembly.tally import day_name, is_one_day

_SHOWN, _CLICKED = pl.col("position") > 0, pl.col("clicked")
_UNCHARGED = _SHOWN & ~_CLICKED.fill_null(False)


class Unobserved:
    """Counts the signs of unobserved clicks and prices, by day so that days stay independent."""

    def __init__(self, *, empty_is_unmeasured: bool) -> None:
        self.empty_is_unmeasured = empty_is_unmeasured
        self.by_day: defaultdict[str, Counter[str]] = defaultdict(Counter)

    def add(self, rows: pl.DataFrame, *, has_clicks: bool) -> pl.DataFrame:
        """Return the rows, in which `clicked` is null only if it was not measured."""
        signs = {"empty": _SHOWN & _CLICKED.is_null(), "unclicked": _SHOWN & ~_CLICKED}
        if "price" in rows and has_clicks:
            unpaid = _UNCHARGED & _per_click(rows)
            signs |= {
                "free": unpaid & (pl.col("price") == 0),
                "priced": unpaid & (pl.col("price") > 0),
            }
        if len(rows) and is_one_day(rows):
            sums = rows.select(
                pl.first("day"), **{name: sign.sum() for name, sign in signs.items()}
            )
        else:
            sums = rows.select("day", **signs).group_by("day").sum()
        for counts in sums.iter_rows(named=True):
            self.by_day[day_name(counts.pop("day"))].update(counts)
        return rows if self.empty_is_unmeasured else rows.with_columns(_CLICKED.fill_null(False))

    def merge(self, other: "Unobserved") -> None:
        for day, signs in other.by_day.items():
            self.by_day[day].update(signs)

    def counts(self, day: str) -> dict[str, int]:
        signs, counts = self.by_day[day], Counter[str]()
        if self.empty_is_unmeasured:
            counts["unmeasured_clicks"] = signs["empty"]
        elif signs["unclicked"]:  # If no cell says "no", empty is the log's way of saying it.
            counts["empty_clicks"] = signs["empty"]
        if not signs["priced"]:
            counts["unobserved_prices"] = signs["free"]
        return +counts


def without_unobserved_prices(rows: pl.DataFrame, counts: Mapping[str, int]) -> pl.DataFrame:
    """Null the zero prices of unclicked ads, on a day when no unclicked ad has a price.

    Such a log records what was charged, so a 0 does not say what a click would have cost.
    """
    if "unobserved_prices" not in counts:
        return rows
    is_unobserved = _UNCHARGED & _per_click(rows) & (pl.col("price") == 0)
    return rows.with_columns(pl.when(~is_unobserved.fill_null(False)).then("price").alias("price"))


def _per_click(rows: pl.DataFrame) -> pl.Expr:
    """Mark the rows that are charged only after a click: bids per click or per conversion."""
    return (
        ~pl.col("bid_unit").is_in(["impression", "thousand"]).fill_null(False)
        if "bid_unit" in rows
        else pl.lit(True)
    )
