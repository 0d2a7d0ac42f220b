"""Values of ads whose bids stand for many auctions: the marginal cost of clicks at the bid.

An advertiser raises its bid until one more click would cost what a click is worth. Each auction is
replayed at multiples of the bid that the ad had in it, so that a bid may change over time. The
result is a markup, the value over the bid. The clicks that a lower bid would lose bound it from
below, and those that a higher bid would gain bound it from above. A campaign moves all its bids
together, and so has one markup.
"""

from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import polars as pl

from estimators.grouping import add_by, group_numbers, sum_by
from replay import Auctions, Policy, Users
from replay.arrays import Floats, Ints
from replay.engine import BidLandscape

BANDS = 64
"""An ad's bids fall into bands 10% wide, each with its own markup where it has the data."""

_LEVELS = [0.5, 0.8, 0.9, 1.0, 1.1, 1.2, 1.5, 3.0, 100.0]
_WINDOWS = {
    "value_low": [(0.9, 1.0), (0.8, 1.0), (0.5, 1.0)],
    "value_high": [(1.0, level) for level in _LEVELS if level > 1],
    "value": [(0.9, 1.1), (0.8, 1.2), (0.5, 1.5)],
}
"""The multiples of the bid between which each figure is measured, narrowest first."""
_ENOUGH = 5  # The slots that must be gained or lost, on each side of the bid, to measure a markup.
_ENOUGH_ALONE = 50
_BLOCK_ROWS = 100_000


def bid_bands(bidder: Ints, bid: Floats, mean_bid: Floats) -> Ints:
    """A number for each row's bidder and band of bid. A bidder with no mean bid has one band."""
    ratio = np.nan_to_num(np.maximum(bid, 1e-150) / np.maximum(mean_bid[bidder], 1e-150), nan=1.0)
    band = np.clip(np.rint(np.log(ratio) / 0.1), 1 - BANDS // 2, BANDS // 2 - 1)
    return bidder * BANDS + band.astype(np.int64) + BANDS // 2


def sum_curves(
    auctions: Auctions,
    users: Users,
    rule: Policy,
    bid_band: Ints,
    bounding_users: Mapping[str, Users] | None = None,
) -> pl.DataFrame:
    """Sum, for one shard by bid band, what other bids would change in clicks, cost and slots.

    `bounding_users` has the users that `value_low` and `value_high` are to assume instead.
    """
    index, firsts = group_numbers(pl.DataFrame(bid_band))
    numbers, bid, levels = bid_band[firsts], auctions.bid, np.array(_LEVELS)
    landscape = BidLandscape(
        auctions, users, rule, index, bid, levels, bidders=len(numbers), stay_eligible=True
    )
    assumed = {"value": users, **(bounding_users or {})}
    readers = [
        (assumed_users, 1.0 if name == "value_low" else _LEVELS[-1])
        for name, assumed_users in assumed.items()
    ]

    def rise(curve: Floats, low: float, high: float) -> Floats:
        return curve[:, _LEVELS.index(high)] - curve[:, _LEVELS.index(low)]

    weight = auctions.spread(auctions.weight) * (bid > 0)
    sums = {
        "weight": add_by(index, weight, len(numbers)),
        "bid": add_by(index, weight * bid, len(numbers)),
    }
    for name, curves in zip(assumed, landscape.curves_if_read(readers), strict=True):
        if name == "value":
            sums["slots"] = curves.steps[:, _LEVELS.index(1.0)].copy()
            others = (level for level in _LEVELS if level != 1)
            sums |= {f"steps {level}": np.abs(rise(curves.steps, 1.0, level)) for level in others}
        for figure, windows in _WINDOWS.items():
            for window in windows if name == (figure if figure in assumed else "value") else ():
                sums[f"bid × clicks {window}"] = rise(curves.value, *window)
                sums[f"cost {window}"] = rise(curves.cost, *window)
    # The columns are sorted, so that placements with and without bounding users agree in order.
    return pl.DataFrame({"bid_band": numbers, **dict(sorted(sums.items()))})


def pool_curves(sums: pl.DataFrame, ads: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The table of ads' values, and each bid band's markups."""
    if not sums["bid_band"].is_sorted():
        sums = sums.sort("bid_band")
    ad = sums["bid_band"].to_numpy() // BANDS
    # Some ads at a time, as each step copies a wide table.
    cuts = np.unique([0, *np.searchsorted(ad, ad[_BLOCK_ROWS::_BLOCK_ROWS]), len(ad)]).tolist()
    blocks = [_pooled(sums[first:end]) for first, end in pairwise(cuts)] or [_pooled(sums)]
    by_ad, markups = map(pl.concat, zip(*blocks, strict=True))
    table = pl.DataFrame({"ad": np.arange(ads)}).join(
        by_ad, on="ad", how="left", maintain_order="left"
    )
    return table.drop("ad"), markups


def _pooled(sums: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    sums = sums.filter(pl.col("weight") > 0).with_columns(ad=pl.col("bid_band") // BANDS)
    own, pooled = _markups(sums), _markups(sums.select(pl.all().sum().over("ad")))
    near = sums["steps 0.9"] + sums["steps 1.1"]
    alone = (near >= _ENOUGH_ALONE) & own["value"].is_not_null() & pooled["value"].is_not_null()
    markups = pl.DataFrame([own[name].zip_with(alone, pooled[name]) for name in own.columns])

    bid = sums["bid"] / sums.select(pl.col("weight").sum().over("ad")).to_series()
    # If any of an ad's bands has no estimate, NaN carries through the sum and the ad has none.
    terms = markups.select((pl.col(*_WINDOWS) * bid).fill_null(np.nan), "value_source", sums["ad"])
    by_ad = sum_by(terms, "ad").fill_nan(None)
    return by_ad, markups.drop("value_source").with_columns(sums["bid_band"])


def _markups(sums: pl.DataFrame) -> pl.DataFrame:
    low, high, value = (pl.col(figure) for figure in _WINDOWS)
    return sums.select(
        "slots",
        can_rise=pl.col(f"steps {_LEVELS[-1]}") > 0,
        **{figure: _marginal_cost(windows) for figure, windows in _WINDOWS.items()},
    ).select(
        value_low=pl.min_horizontal(low.fill_null(1.0), high, value),
        value_high=pl.when(high.is_not_null()).then(pl.max_horizontal(low, high, value)),
        value=value,
        value_source=pl.when(value.is_not_null())
        .then(pl.lit("marginal_cost"))
        .when(pl.col("slots") == 0)
        .then(pl.lit("never_wins"))
        .when("can_rise")
        .then(pl.lit("range"))
        .otherwise(pl.lit("always_top")),
    )


def _marginal_cost(windows: list[tuple[float, float]]) -> pl.Expr:
    """The markup Δcost / Δ(bid × clicks), over the narrowest window with enough slot changes.

    If no window has enough, the narrowest with any is used. The markup is at least 1, as nobody
    bids above its value.
    """

    def over(window: tuple[float, float], enough: int) -> pl.Expr:
        gain, cost = pl.col(f"bid × clicks {window}"), pl.col(f"cost {window}")
        sides = (pl.col(f"steps {level}") >= enough for level in window if level != 1)
        # Between slots of equal attention, the clicks gained are only rounding error.
        return pl.when(gain > 1e-12 * pl.col("bid"), *sides).then(cost / gain)

    return pl.coalesce(over(w, enough) for enough in (_ENOUGH, 1) for w in windows).clip(1.0)
