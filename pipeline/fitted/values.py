"""Values as they are stored, and as the replay uses them."""

from functools import cached_property
from typing import Literal

import numpy as np
import polars as pl

from estimators.values.audit import Audit
from estimators.values.marginal import BANDS, bid_bands
from pipeline.study.batch import Batch
from pipeline.study.result import Array, Figures, Result, Table
from replay.arrays import Floats, Ints

Method = Literal["truthful", "sne", "marginal_cost"]
Bound = Literal["value_low", "value", "value_high"]

_HIGH_MARKUP = 0.9


class ValueFit(Result):
    """The table has each ad's `value_low`, `value_high`, `value` and `value_source`."""

    method: Method
    reason: str
    mean_bid: Array
    markups: Table
    """For `marginal_cost`, the same three over the bid, by `bid_band`, with likely values added."""
    sne_share: float | None
    """Of the auctions with two or more shown ads."""
    mean_deviation: float | None
    """The mean |d − 1| of the repair, over the same auctions."""
    by_market: Table
    """The same two, by keyword and day."""
    audit: Audit | None

    def of_rows(self, batch: Batch, bound: Bound = "value") -> Floats:
        """Each candidate's value in its auction: never under its bid, unless the log says so."""
        bid = inferred = batch.floats("bid")
        if self.method == "sne":
            inferred = np.fmax(self._filled[bound][batch.ad], bid)
        elif self.method == "marginal_cost" and len(self.markups):
            inferred = bid * self._filled[bound][self._band_rows(batch.ad, bid)]
        if "value" not in batch.rows:
            return inferred
        known = batch.floats("value")
        known = np.where(np.isnan(known), self._logged[batch.ad], known)
        return np.where(np.isnan(known), inferred, known)

    @cached_property
    def _logged(self) -> Floats:
        """Each ad's mean of the values that the log gives, for its rows that have none."""
        logged = self.table.select(pl.when(value_source="logged").then("value"))
        return logged.to_series().to_numpy()

    def _band_rows(self, ad: Ints, bid: Floats) -> Ints:
        """Most ads keep to one band of bids, and need no search."""
        found = self._first_bands[ad]
        several = np.flatnonzero(self._first_bands[ad + 1] - found > 1)
        found[several] = np.searchsorted(
            self.markups["bid_band"].to_numpy(), bid_bands(ad[several], bid[several], self.mean_bid)
        )
        return np.minimum(found, len(self.markups) - 1)

    @cached_property
    def _first_bands(self) -> Ints:
        starts = np.arange(len(self.table) + 1) * BANDS
        return np.searchsorted(self.markups["bid_band"].to_numpy(), starts)

    @cached_property
    def _filled(self) -> dict[str, Floats]:
        """A replay needs a number where the log gives no value.

        It takes the lower bound. For the high case, it takes a markup that few other ads exceed.
        """
        table, bid = (self.table, self.mean_bid) if self.method == "sne" else (self.markups, 1.0)
        bids, value = pl.lit(bid), pl.coalesce("value", "value_low")
        generous = (pl.col("value_high") / bids).quantile(_HIGH_MARKUP, "linear") * bids
        filled = table.select(
            "value_low",
            value=value,
            value_high=pl.coalesce("value_high", pl.max_horizontal(generous, value)),
        )
        return {column.name: column.to_numpy() for column in filled}

    def figures(self) -> Figures:
        return {
            "method": self.method,
            "sne_share": self.sne_share,
            "mean_deviation": self.mean_deviation,
        }
