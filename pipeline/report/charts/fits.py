"""Charts of what was fitted to the log: the rule, clicks, values and distributions."""

from collections.abc import Callable, Sequence

import altair as alt
import numpy as np
import polars as pl

from estimators.clicks.scoring import Bin
from pipeline.report.charts.style import (
    BLUE,
    GREY,
    INK,
    ORANGE,
    SKY,
    Chart,
    data,
    layered,
    legend,
    tips,
)
from replay.arrays import Floats

_MOST_POINTS = 600
HEIGHT = 220
_BIDS_BY = {"people": BLUE, "software": ORANGE, "not known": GREY}
_LOG = alt.Scale(type="log", nice=False, padding=8)


def replayed_rule(ads: pl.DataFrame) -> Chart | None:
    """Replayed prices against logged ones, or with none logged, the replay's price in each slot."""
    axes = ("logged", "Logged price"), ("replayed", "Replayed price")
    if chart := against_diagonal(ads, *axes, "Replayed prices against logged ones"):
        return chart
    by_slot = ads.group_by("slot").agg(pl.col("replayed").mean())
    bars = alt.Chart(data(by_slot.sort("slot"))).mark_bar(color=SKY)
    x = alt.X("slot:O", title="Slot", axis=alt.Axis(labelAngle=0, labelOverlap=True))
    y = alt.Y("replayed:Q", title="Mean replayed price")
    return layered([bars.encode(x, y)], HEIGHT, "Replayed prices") if len(by_slot) else None


def position_effects(effects: list[float], errors: list[float] | None) -> Chart:
    margin = 2 * np.append(errors or [], np.zeros(len(effects)))[: len(effects)]
    table = pl.DataFrame(
        {
            "position": range(1, len(effects) + 1),
            "effect": effects,
            "low": effects - margin,
            "high": effects + margin,
        }
    )
    base = alt.Chart(data(table)).encode(
        alt.X("position:O", title="Position", axis=alt.Axis(labelAngle=0, labelOverlap=True))
    )
    title = "Clicks, relative to the top"
    bars = base.mark_bar(color=SKY).encode(
        alt.Y("effect:Q", title=title),
        tooltip=tips("position:O", alt.Tooltip("effect:Q", format=".3f")),
    )
    return layered(
        [
            bars,
            base.mark_rule(color=INK, strokeWidth=2).encode(
                alt.Y("low:Q", title=title), y2=alt.Y2("high:Q")
            ),
        ],
        HEIGHT,
        "Position effects",
        ["Lines are 95% intervals."] * bool(errors),
    )


def calibration(bins: list[Bin], title: str) -> Chart:
    """Plot observed over predicted clicks in each bin, with bars of two standard errors."""
    ratio, margin = pl.col("observed") / pl.col("predicted") - 1, 2 / pl.col("predicted").sqrt()
    table = pl.DataFrame(bins).with_columns(off=ratio, low=ratio - margin, high=ratio + margin)
    base = alt.Chart(data(table)).encode(
        alt.X("number:O", title=title, axis=alt.Axis(labelAngle=0, labelOverlap=True))
    )
    off, low = (
        alt.Y(f"{name}:Q", title="Observed against predicted", axis=alt.Axis(format="+~%"))
        for name in ("off", "low")
    )
    return layered(
        [
            alt.Chart(data(pl.DataFrame({"off": [0.0]}))).mark_rule(color=GREY).encode(off),
            base.mark_rule(color=BLUE).encode(low, y2=alt.Y2("high:Q")),
            base.mark_circle(color=BLUE, opacity=1, size=50).encode(
                off, tooltip=tips("observed:Q", "predicted:Q")
            ),
        ],
        HEIGHT,
        f"The click model's calibration, by {title.lower()}",
        ["Clicks on held-out pages. A line that crosses 0 is within chance."],
    )


def histogram(
    amounts: Floats,
    axis: str,
    title: str,
    cdf: Callable[[Floats], Floats] | None = None,
    notes: Sequence[str] = (),
) -> Chart:
    """Counts of ads, leaving out the top 1%, with a line for the counts that the fit expects."""
    counts, edges = np.histogram(amounts, 24, (0, np.quantile(amounts, 0.99, method="higher")))
    table = pl.DataFrame({"from": edges[:-1], "to": edges[1:], "ads": counts})
    x, y = alt.X("from:Q", title=axis), alt.Y("ads:Q", title="Ads")
    bars = alt.Chart(data(table)).mark_rect(color=SKY, stroke="white")
    layers = [
        bars.encode(
            x, y, x2=alt.X2("to:Q"), y2=alt.Y2Datum(0), tooltip=tips("from:Q", "to:Q", "ads:Q")
        )
    ]
    if cdf:
        expected = {"from": (edges[:-1] + edges[1:]) / 2, "ads": np.diff(cdf(edges)) * len(amounts)}
        line = alt.Chart(data(pl.DataFrame(expected))).mark_line(color=INK, interpolate="monotone")
        layers.append(line.encode(x, y))
    return layered(layers, HEIGHT, title, notes)


def against_diagonal(
    ads: pl.DataFrame, x: tuple[str, str], y: tuple[str, str], title: str
) -> Chart | None:
    """Plot two amounts that should be equal. Each axis is given as a column and its title."""
    ads = _some(ads.filter(pl.col(x[0]) > 0, pl.col(y[0]) > 0)).select(
        "keyword", "ad_id", x[0], y[0]
    )
    if ads.is_empty():
        return None
    axes = (
        alt.X(f"{x[0]}:Q", title=x[1], scale=_LOG, axis=alt.Axis(format="~g")),
        alt.Y(f"{y[0]}:Q", title=y[1], scale=_LOG, axis=alt.Axis(format="~g")),
    )
    points = alt.Chart(data(ads)).mark_circle(color=BLUE, opacity=0.5, size=22)
    layers = [
        points.encode(*axes, tooltip=tips("keyword:N", "ad_id:N", f"{x[0]}:Q", f"{y[0]}:Q")),
        _diagonal(ads[x[0]], y[0]).encode(*axes),
    ]
    return layered(layers, HEIGHT, title, ["Each point is an ad. On the line, the two are equal."])


def _diagonal(amounts: pl.Series, other: str) -> Chart:
    ends = [amounts.min(), amounts.max()]
    line = alt.Chart(data(pl.DataFrame({amounts.name: ends, other: ends})))
    return line.mark_line(color=INK, strokeWidth=1)


def value_bounds(ads: pl.DataFrame, bids_by: pl.Series) -> Chart | None:
    """Plot each ad's inferred value and its bounds against its mean bid, by who sets that."""
    ads = ads.with_columns(bids_by=bids_by)
    if "bid_per_click" in ads:
        ads = ads.with_columns(bid="bid_per_click")
    ads = _some(ads.filter(pl.col("bid") > 0, pl.col("value_low") > 0), 150)
    ads = ads.select("keyword", "ad_id", "bid", "bids_by", pl.col("^value.*$"))
    if ads.is_empty():
        return None
    x = alt.X("bid:Q", title="Mean bid per click", scale=_LOG, axis=alt.Axis(format="~g"))
    low, value = (
        alt.Y(f"{name}:Q", title="Value per click", scale=_LOG, axis=alt.Axis(format="~g"))
        for name in ("value_low", "value")
    )

    kinds = {kind: colour for kind, colour in _BIDS_BY.items() if kind in ads["bids_by"]}
    colours = alt.Scale(domain=list(kinds), range=list(kinds.values()))

    def plot(part: pl.DataFrame) -> alt.Chart:
        return alt.Chart(data(part)).encode(
            x,
            alt.Color("bids_by:N", scale=colours, legend=legend("Bids are set by")),
            tooltip=tips(
                "keyword:N",
                "ad_id:N",
                "bid:Q",
                "value_low:Q",
                "value:Q",
                "value_high:Q",
                "value_source:N",
            ),
        )

    diagonal = _diagonal(ads["bid"], "value").encode(x, value)
    return layered(
        [
            plot(ads.drop_nulls("value_high"))
            .mark_rule(opacity=0.4)
            .encode(low, y2=alt.Y2("value_high:Q")),
            plot(ads.drop_nulls("value")).mark_circle(size=14, opacity=1).encode(value),
            plot(ads.filter(pl.col("value_high").is_null()))
            .mark_point(shape="triangle-up", filled=True)
            .encode(low),
            diagonal,
            diagonal.mark_text(
                text="value = bid", color=INK, align="left", dx=12, dy=2
            ).transform_filter(alt.datum.bid <= 1.001 * ads.select(pl.min("bid")).item()),
        ],
        HEIGHT + 40,
        "Inferred values against bids",
        ["A sample of ads, each with its bounds. A triangle has only a lower bound."],
    )


def _some(ads: pl.DataFrame, most: int = _MOST_POINTS) -> pl.DataFrame:
    return ads.gather_every(len(ads) // most + 1)
