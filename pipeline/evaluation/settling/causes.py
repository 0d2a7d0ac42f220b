"""Tables of what could move each long-run lift, and the ranges that follow from them."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from estimators.decision.ranges import Margins, lift_range
from replay.arrays import Floats

ROW = ("number", "bidders")
CAUSES = {
    "number": pl.Int64,
    "bidders": pl.String,
    "metric": pl.String,
    **dict.fromkeys(("low_values", "high_values", "bids_down", "bids_up"), pl.Float64),
    **dict.fromkeys(("worlds_least", "worlds_most"), pl.Float64),
}
"""The schema of a table of what could move each lift.

It has the lift's shifts at the low and high bounds on values, its margins for unsettled bids, and
its least and greatest figures in the other worlds.
"""


def causes_table(
    numbers: Sequence[int],
    bidders: str,
    metrics: Sequence[str],
    values: Sequence[Floats],
    bids: Margins,
    worlds: tuple[Floats, Floats] | None = None,
) -> pl.DataFrame:
    """Put (metric × policy) arrays into a table with the schema `CAUSES`."""
    keys = [
        np.tile(numbers, len(metrics)),
        [bidders] * bids.up.size,
        np.repeat(metrics, len(numbers)),
    ]
    figures = (*values, *bids, *(worlds or [np.full(bids.up.shape, np.nan)] * 2))
    return pl.DataFrame([*keys, *(figure.ravel() for figure in figures)], CAUSES, orient="col")


def ranges_of(measured: pl.DataFrame, causes: pl.DataFrame) -> pl.DataFrame:
    """Return the `lift`, its range and the width due to each source, by row and metric.

    Rows of `measured` that `causes` lacks are left out.
    """
    by_metric = [
        measured.select(
            *ROW,
            metric=pl.lit(metric),
            lift=f"{metric}_lift",
            margin=pl.col(f"{metric}_lift_high") - pl.col(f"{metric}_lift"),
            traffic_share=f"{metric}_traffic_share",
            row=pl.int_range(pl.len()),
        )
        for metric in causes["metric"].unique(maintain_order=True)
    ]
    if not by_metric:
        return pl.DataFrame()
    rows = pl.concat(by_metric).join(causes, [*ROW, "metric"], maintain_order="left")
    rows = rows.sort("row", maintain_order=True)
    arrays = {column.name: column.to_numpy() for column in rows}
    found = lift_range(
        arrays["lift"],
        arrays["margin"],
        arrays["traffic_share"],
        Margins.of(arrays["lift"], arrays["low_values"], arrays["high_values"]),
        Margins(arrays["bids_down"], arrays["bids_up"]),
        (arrays["worlds_least"], arrays["worlds_most"]),
    )
    ends = {"lift_min": found.least, "lift_max": found.most}
    return rows.select(*ROW, "metric", "lift", **ends, **found.widths).fill_nan(None)


def with_ranges(
    measured: pl.DataFrame, ranges: pl.DataFrame, metrics: Sequence[str]
) -> pl.DataFrame:
    """Add each metric's `_lift_min` and `_lift_max`, which are null for rows with no range."""
    for metric in metrics:
        names = {f"lift_{end}": f"{metric}_lift_{end}" for end in ("min", "max")}
        if ranges.is_empty():
            measured = measured.with_columns(
                pl.lit(None, pl.Float64).alias(n) for n in names.values()
            )
        else:
            bounds = ranges.filter(metric=metric).select(*ROW, *names).rename(names)
            measured = measured.join(bounds, ROW, "left", maintain_order="left")
    return measured
