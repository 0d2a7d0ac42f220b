"""Values of ads whose bids stand for many auctions: the marginal cost of clicks at the bid.

An advertiser raises its bid until one more click would cost what a click is worth, an idea of
Athey and Nekipelov's. Each auction is replayed at multiples of the bid that the ad had in it, so
that a bid may change over time. The result is a markup, the value over the bid.
"""

import numpy as np
import polars as pl

from replay import Auctions, Policy, Users
from replay.arrays import Floats, Ints
from replay.response import curves

BANDS = 64
"""An ad's bids fall into bands 10% wide, each with its own markup where it has the data."""

_LEVELS = np.array([0.5, 0.8, 0.9, 1.0, 1.1, 1.2, 1.5, 3.0])
_AT = 3
_ENOUGH = 5  # Slots gained or lost, on each side of the bid.
_ENOUGH_ALONE = 50
_SUMS = [f"{name} {level}" for name in ("worth", "cost", "steps") for level in _LEVELS]


def stints(ad: Ints, bid: Floats, mean_bid: Floats) -> Ints:
    """A number for each row's ad and band of bid."""
    ratio = np.maximum(bid, 1e-300) / np.maximum(mean_bid[ad], 1e-300)
    band = np.clip(np.rint(np.log(ratio) / 0.1), 1 - BANDS // 2, BANDS // 2 - 1)
    return ad * BANDS + band.astype(np.int64) + BANDS // 2


def sum_curves(auctions: Auctions, users: Users, rule: Policy, stint: Ints) -> pl.DataFrame:
    """One shard's click and cost curves, by stint."""
    numbers, index = np.unique(stint, return_inverse=True)
    found = curves(
        auctions, users, rule, index, auctions.bid, _LEVELS, ads=len(numbers), stay_eligible=True
    )
    weight = auctions.spread(auctions.weight) * (auctions.bid > 0)
    sums = pl.from_numpy(np.hstack([found.worth, found.cost, found.steps]), _SUMS, orient="row")
    return sums.with_columns(
        stint=numbers,
        weight=np.bincount(index, weight),
        bid=np.bincount(index, weight * auctions.bid),
    )


def pool_curves(sums: pl.DataFrame, ads: int) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The table of ads' values, and each stint's markups."""
    sums = sums.filter(pl.col("weight") > 0).sort("stint").with_columns(ad=pl.col("stint") // BANDS)
    whole = sums.select(pl.col(_SUMS).sum().over("ad"))
    own, pooled = _markups(sums), _markups(whole)
    near = sums[f"steps {_LEVELS[_AT + 1]}"] - sums[f"steps {_LEVELS[_AT - 1]}"]
    alone = (near >= _ENOUGH_ALONE) & own["value"].is_not_null() & pooled["value"].is_not_null()
    markups = pl.DataFrame([own[name].zip_with(alone, pooled[name]) for name in own.columns])

    def mean(name: str) -> pl.Expr:
        return pl.when(pl.col(name).is_not_null().all()).then(
            (pl.col(name) * pl.col("bid")).sum() / pl.col("weight").sum()
        )

    by_ad = (
        markups.hstack(sums.select("ad", "bid", "weight"))
        .group_by("ad")
        .agg(
            *(mean(name).alias(name) for name in ("value_low", "value_high", "value")),
            pl.col("value_source").first(),
        )
    )
    table = pl.DataFrame({"ad": np.arange(ads)}).join(
        by_ad, on="ad", how="left", maintain_order="left"
    )
    return table.drop("ad"), markups.drop("value_source").with_columns(sums["stint"])


def _markups(sums: pl.DataFrame) -> pl.DataFrame:
    worth, cost, steps = np.split(sums.select(_SUMS).to_numpy(), 3, axis=1)

    def narrowest(windows: list[tuple[int, int]]) -> Floats:
        """The marginal cost over the first window with enough steps, or else with any."""
        found = np.full(len(worth), np.nan)
        for enough in (_ENOUGH, 1):
            for low, high in windows:
                gained = worth[:, high] - worth[:, low]
                usable = np.isnan(found) & (gained > 1e-9 * worth[:, high])
                for side in {low, high} - {_AT}:
                    usable &= np.abs(steps[:, side] - steps[:, _AT]) >= enough
                found[usable] = (cost[:, high] - cost[:, low])[usable] / gained[usable]
        return found.clip(1.0)

    value = narrowest([(_AT - n, _AT + n) for n in (1, 2, 3)])
    low = np.nan_to_num(narrowest([(_AT - n, _AT) for n in (1, 2, 3)]), nan=1.0)
    high = narrowest([(_AT, _AT + n) for n in (1, 2, 3, 4)])
    source = np.select(
        [~np.isnan(value), worth[:, _AT] == 0, np.isnan(high)],
        ["marginal_cost", "never_wins", "always_top"],
        "range",
    )
    low = np.fmin(np.fmin(low, high), value)
    table = {"value_low": low, "value_high": np.maximum(high, np.fmax(value, low)), "value": value}
    return (
        pl.DataFrame(table)
        .fill_nan(None)
        .with_columns(value_source=pl.Series(source, dtype=pl.String))
    )
