"""The distributions of value and relevance, each beside the ads that it was fitted to."""

from collections.abc import Iterator

import altair as alt
import numpy as np
import polars as pl
from scipy.special import expit, ndtri

from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.distributions import Distributions
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.values.stored import ValueFit
from pipeline.report.charts.fits import HEIGHT, histogram
from pipeline.report.charts.style import BLUE, GREY, INK, Chart, data, layered, legend
from replay.arrays import Floats

_CONTOURS = (0.5, 0.9)
_SHAPES = {"value": ("log values", "a lognormal"), "relevance": ("log odds of a click", "a beta")}


def charts(
    log: LogSummary, clicks: ClickFit, values: ValueFit, fitted: Distributions
) -> Iterator[tuple[str, Chart | None]]:
    shapes, keyword = fitted.shapes(log), np.arange(len(log.markets))[:, None]
    ads = np.bincount(log.table["keyword_index"]) / len(log.table)
    notes = ["Bars count all ads. The line adds up every keyword's fitted distribution."]
    if value := fitted.mixture or fitted.value:

        def value_shares(edges: Floats) -> Floats:
            return np.asarray(ads @ value.cdf(shapes.typical_values(edges, keyword)))

        amounts = values.table.select(pl.coalesce("value", "value_low")).to_series().drop_nulls()
        named = "Value per click", "Advertisers' values"
        yield "values", histogram(amounts.to_numpy(), *named, value_shares, notes)
    if beta := fitted.estimated_relevance:

        def chance_shares(edges: Floats) -> Floats:
            return np.asarray(ads @ beta.cdf(expit(shapes.typical_log_odds(edges, keyword))))

        named = "Chance of a click once seen", "Ads' relevance"
        chances = clicks.table["ctr"].drop_nulls().to_numpy()
        yield "relevance", histogram(chances, *named, chance_shares, notes)
    for name in filter(fitted.goodness_of_fit.__contains__, _SHAPES):
        yield f"{name}_qq", _quantiles(fitted, name)
    if fitted.copula and len(fitted.ranks):
        yield "copula", _copula(fitted, fitted.copula.correlation, fitted.copula.spearman)


def _tested(fitted: Distributions, name: str) -> list[str]:
    test = fitted.goodness_of_fit.get(name)
    return [f"A bootstrap test on {test.ads:,} ads gives p = {test.p_value:.3g}."] if test else []


def _quantiles(fitted: Distributions, name: str) -> Chart:
    amounts, shape = _SHAPES[name]
    points = alt.Chart(data(fitted.quantiles.filter(fit=name).drop("fit")))
    x = alt.X("expected:Q", title=f"Quantile expected under {shape}")

    def y(field: str) -> alt.Y:
        return alt.Y(f"{field}:Q", title="Observed quantile")

    layers = [
        points.mark_area(color=GREY, opacity=0.3).encode(x, y("low"), y2=alt.Y2("high:Q")),
        points.mark_line(color=INK, strokeWidth=1).encode(x, y("expected")),
        points.mark_circle(color=BLUE, size=18, opacity=1).encode(x, y("observed")),
    ]
    notes = [
        f"Ads' {amounts}, standardised in each keyword. The band holds 95% of simulated logs.",
        *_tested(fitted, name),
    ]
    return layered(layers, HEIGHT, f"QQ plot of {name} against {shape}", notes)


def _copula(fitted: Distributions, correlation: float, spearman: float) -> Chart:
    """The ads' normal scores, under the contours of the fitted Gaussian copula."""
    scores = pl.DataFrame({column.name: ndtri(column.to_numpy()) for column in fitted.ranks})
    angle, turn = np.linspace(0, 2 * np.pi, 61), np.arccos(correlation)
    contours = pl.concat(
        pl.DataFrame({"relevance": np.cos(angle), "value": np.cos(angle + turn)})
        .select(pl.all() * np.sqrt(-2 * np.log(1 - share)))
        .with_columns(step=pl.int_range(pl.len()), holds=pl.lit(f"{share:.0%} of ads"))
        for share in _CONTOURS
    )
    axes = (
        alt.X("relevance:Q", title="Relevance within the keyword, as a normal score"),
        alt.Y("value:Q", title="Value, likewise"),
    )
    dashes = alt.StrokeDash("holds:N", legend=legend("The fitted copula expects"))
    layers = [
        alt.Chart(data(scores)).mark_circle(color=BLUE, opacity=0.5, size=22).encode(*axes),
        alt.Chart(data(contours)).mark_line(color=INK).encode(*axes, dashes, order="step:Q"),
    ]
    notes = [f"Spearman's correlation is {spearman:.2f}.", *_tested(fitted, "copula")]
    return layered(layers, HEIGHT + 40, "Value against relevance, within keywords", notes)
