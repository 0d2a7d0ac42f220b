"""What was estimated from the log."""

from collections.abc import Callable

import altair as alt
import numpy as np
import polars as pl
from scipy import stats

from estimators.distributions import Beta, Lognormal
from pipeline.report.charts.style import BLUE, INK, SKY, Chart, data
from replay.arrays import Floats

_MOST_POINTS = 1000


def position_effects(effects: list[float]) -> Chart:
    table = pl.DataFrame({"position": range(1, len(effects) + 1), "effect": effects})
    return (
        alt.Chart(data(table), height=220)
        .mark_bar(color=BLUE)
        .encode(
            alt.X("position:O", title="Position", axis=alt.Axis(labelAngle=0, labelOverlap=True)),
            alt.Y("effect:Q", title="Clicks, relative to the top"),
            tooltip=["position:O", alt.Tooltip("effect:Q", format=".3f")],
        )
    )


def abandonment(chances: Floats) -> Chart:
    return _histogram(chances, "Chance of leaving on seeing the ad", None)


def values(amounts: Floats, fit: Lognormal) -> Chart:
    fitted = stats.lognorm(fit.sigma, scale=np.exp(fit.mu))
    return _histogram(amounts, "Value per click", fitted.cdf)


def relevance(chances: Floats, fit: Beta) -> Chart:
    return _histogram(chances, "Chance of a click once seen", stats.beta(fit.a, fit.b).cdf)


def value_against_relevance(ads: pl.DataFrame) -> Chart:
    ads = ads.filter(pl.col("value") > 0, pl.col("ctr") > 0).select(
        "keyword", "ad_id", "value", "ctr"
    )
    return (
        alt.Chart(data(ads.gather_every(len(ads) // _MOST_POINTS + 1)), height=220)
        .mark_circle(color=BLUE, opacity=0.5, size=22)
        .encode(
            alt.X(
                "ctr:Q",
                title="Chance of a click once seen",
                scale=alt.Scale(type="log", nice=False),
            ),
            alt.Y("value:Q", title="Value per click", scale=alt.Scale(type="log", nice=False)),
            tooltip=["keyword:N", "ad_id:N", "value:Q", "ctr:Q"],
        )
    )


def _histogram(amounts: Floats, title: str, cdf: Callable[[Floats], Floats] | None) -> Chart:
    """Counts of ads, leaving out the top 1%, with a line for the counts that the fit expects."""
    counts, edges = np.histogram(amounts, 24, (0, np.quantile(amounts, 0.99, method="higher")))
    table = pl.DataFrame({"from": edges[:-1], "to": edges[1:], "ads": counts})
    x, y = alt.X("from:Q", title=title), alt.Y("ads:Q", title="Ads")
    bars = alt.Chart(data(table)).mark_rect(color=SKY, stroke="white")
    layers = [bars.encode(x, y, x2="to:Q", y2=alt.datum(0), tooltip=["from:Q", "to:Q", "ads:Q"])]
    if cdf:
        expected = {"from": (edges[:-1] + edges[1:]) / 2, "ads": np.diff(cdf(edges)) * len(amounts)}
        line = alt.Chart(data(pl.DataFrame(expected))).mark_line(color=INK, interpolate="monotone")
        layers.append(line.encode(x, y))
    return alt.LayerChart(layer=layers, height=220)
