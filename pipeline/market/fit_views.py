"""Each fit as a user opens it: a table, a summary and a plot."""

from collections.abc import Callable
from typing import Any

import altair as alt
import polars as pl

from pipeline.fits.fits import Fits
from pipeline.passes.batch import AD
from pipeline.passes.result import Result
from pipeline.report import summary
from pipeline.report.charts.gallery import fit_chart
from pipeline.report.charts.style import for_notebook
from pipeline.report.results import ad_table

_VALUES = ("value", "value_low", "value_high", "value_source")


class FitView:
    """One thing that was learned from the log, such as `market.clicks`.

    Example:
        >>> import polars as pl
        >>> log = pl.DataFrame({"auction_id": [1, 1], "ad_id": ["a", "b"], "bid": [3.0, 1.0]})
        >>> rule = fit(log, config={"auction": {"slots": 1}}).rule
        >>> rule.table.select("pricing", "slots").rows()
        [('gsp', 1)]
        >>> rule.summary()["logged_rule_sources"]["pricing"]
        'assumed'
    """

    def __init__(
        self, fits: Fits, name: str, table: Callable[[], pl.DataFrame], figures: dict[str, Any]
    ) -> None:
        self._fits, self._name, self._table, self._figures = fits, name, table, figures

    @property
    def table(self) -> pl.DataFrame:
        """The estimates. What the log cannot tell is null, and never 0."""
        return self._table().clone()

    def summary(self) -> dict[str, Any]:
        """Give the fit's part of `summary.json`, with its `warnings`."""
        result: Result = getattr(self._fits, self._name)
        return summary.as_in_json(self._figures | {"warnings": result.warnings})

    def plot(self) -> alt.TopLevelMixin:
        """Draw the fit, as an Altair chart."""
        nothing = f"This log gives nothing to draw for {self._name}. Its summary says why."
        return for_notebook(fit_chart(self._fits, self._name), nothing)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return self.table._repr_html_()


def rule(fits: Fits) -> FitView:
    rows = [
        {"placement": placement.name, "auctions": placement.auctions, **each.figures()}
        for placement, each in zip(fits.log.placements, fits.rule.each, strict=True)
    ]
    return FitView(
        fits,
        "rule",
        lambda: pl.DataFrame(rows, infer_schema_length=None),
        summary.of_logged_rule(fits.rule),
    )


def clicks(fits: Fits) -> FitView:
    def table() -> pl.DataFrame:
        return ad_table(fits.log, fits.clicks).drop(_VALUES, strict=False)

    placements = summary.of_placement_clicks(fits.log, fits.clicks)
    return FitView(
        fits, "clicks", table, summary.of_clicks(fits.clicks) | {"placements": placements}
    )


def values(fits: Fits) -> FitView:
    def table() -> pl.DataFrame:
        ads = ad_table(fits.log, fits.clicks, fits.values, fits.strategies)
        bids = pl.col("^bid(_unit|_per_click)?$")
        return ads.select(*AD, bids, *_VALUES).hstack(fits.values.sne_bounds)

    return FitView(fits, "values", table, summary.of_values(fits.values))


def distributions(fits: Fits) -> FitView:
    fitted = fits.distributions
    return FitView(fits, "distributions", lambda: fitted.table, summary.of_distributions(fitted))
