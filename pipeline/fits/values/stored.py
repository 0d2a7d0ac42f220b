"""Values as they are stored, and as the replay uses them."""

from functools import cached_property
from typing import Literal, get_args

import numpy as np
import polars as pl

from estimators.values.audit import Audit
from estimators.values.likely import without_gaps
from estimators.values.marginal import BANDS, bid_bands
from estimators.values.method import Method
from pipeline.passes.batch import Batch
from pipeline.passes.result import Array, Figures, Result, Table
from replay.arrays import Floats, Ints

Bound = Literal["value_low", "value", "value_high"]


class ValueFit(Result):
    """Values per click. The table has `value_low`, `value_high`, `value` and `value_source`."""

    method: Method
    reason: str
    mean_bid: Array
    """Each bidder's mean bid, in its own unit. Under `marginal_cost` a campaign's is NaN."""
    markups: Table
    """For `marginal_cost`, each `bid_band`'s value and bounds, as multiples of the bid."""
    sne_share: float | None
    """The share of the auctions with two or more shown ads that are in equilibrium."""
    mean_deviation: float | None
    """The mean relative change in scores that would put those auctions in equilibrium."""
    by_market: Table
    """`sne_share` and `mean_deviation`, by keyword and day."""
    audit: Audit | None
    campaigns: Table = pl.DataFrame()
    """For `marginal_cost`, each campaign's value and bounds, as multiples of its bids."""
    units_per_click: Array | None = None
    """How many of its own units each ad pays for a click, if not all bid per click."""

    @property
    def sne_bounds(self) -> pl.DataFrame:
        """Varian's `sne_low` and `sne_high`. Older releases stored no upper bound."""
        unknown = pl.Series("sne_high", [None] * len(self.table), pl.Float64)
        return self.table.select("sne_low", self.table.get_column("sne_high", default=unknown))

    def of_rows(
        self, batch: Batch, bound: Bound = "value", units_per_click: Floats | float = 1.0
    ) -> Floats:
        """Each candidate's value per click: never under its bid, unless the log says so."""
        bid = inferred = batch.floats("bid")
        if self.method == "sne":
            inferred = np.fmax(self._filled[bound][batch.ad], bid)
        elif self.method == "marginal_cost" and len(self.markups):
            inferred = bid * self._filled[bound][self._band_rows(batch.bidder, bid)]
        inferred = inferred * units_per_click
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

    def _band_rows(self, bidder: Ints, bid: Floats) -> Ints:
        """Find each candidate's row of `markups`. Most bidders have one, and need no search."""
        rows = self._first_bands[bidder]
        several = np.flatnonzero(self._first_bands[bidder + 1] - rows > 1)
        bands = bid_bands(bidder[several], bid[several], self.mean_bid)
        rows[several] = np.searchsorted(self.markups["bid_band"].to_numpy(), bands)
        return np.minimum(rows, len(self.markups) - 1)

    @cached_property
    def _first_bands(self) -> Ints:
        starts = np.arange(len(self.mean_bid) + 1) * BANDS
        return np.searchsorted(self.markups["bid_band"].to_numpy(), starts)

    @cached_property
    def _filled(self) -> dict[str, Floats]:
        """Values and bounds with gaps filled: by ad in its bid unit, or by band as markups."""
        table, bid = (self.table, self.mean_bid) if self.method == "sne" else (self.markups, 1.0)
        if self.method == "sne" and self.units_per_click is not None:
            table = table.with_columns(pl.col(*get_args(Bound)) / pl.lit(self.units_per_click))
        return {column.name: column.to_numpy() for column in without_gaps(table, bid)}

    def figures(self) -> Figures:
        return {
            "method": self.method,
            "sne_share": self.sne_share,
            "mean_deviation": self.mean_deviation,
        }
