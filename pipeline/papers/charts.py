"""The two kinds of chart on the page."""

from collections.abc import Mapping
from typing import NamedTuple

import altair as alt
import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from pipeline.report.charts.style import BLUE, COLOURS, GREY, INK, Chart, Spec, data, specify

# Dashes tell curves apart in print, and let one show through another that it covers.
_DASHES = [[1, 0], [7, 4], [2, 3], [10, 3, 2, 3]]


class Axis(NamedTuple):
    title: str
    format: str = ",~f"
    reverse: bool = False


Curves = Mapping[str, tuple[ArrayLike, ArrayLike]]


def lines(curves: Curves, x: Axis, y: Axis, cloud: Curves | None = None) -> Spec:
    """Named curves, each joined in the order given, over an optional `cloud` of grey points."""
    names, faint = list(curves), list(cloud or {})
    colours = [*COLOURS, INK][: len(names)] + [GREY] * len(faint)
    dashes = [_DASHES[index % len(_DASHES)] for index in range(len(colours))]
    legend = alt.Legend(
        symbolType="stroke",
        symbolSize=500,
        symbolStrokeWidth=2.5,
        columns=2 if max(map(len, names + faint)) > 8 else 5,
        labelLimit=220,
    )
    colour = alt.Color(
        "name:N", scale=alt.Scale(domain=names + faint, range=colours), legend=legend
    )
    dash = alt.StrokeDash("name:N", scale=alt.Scale(domain=names + faint, range=dashes))
    drawn = _plot(curves, x, y).mark_line(strokeWidth=2.2)
    layers = [drawn.encode(color=colour, strokeDash=dash, order="step:Q")]
    if cloud:
        layers.insert(0, _plot(cloud, x, y).mark_circle(size=14, opacity=0.45).encode(color=colour))
    return specify(alt.LayerChart(layer=layers))


def bars(at: ArrayLike, heights: ArrayLike, x: Axis, y: Axis) -> Spec:
    return specify(_plot({"": (at, heights)}, x, y, zero=True).mark_bar(size=7, color=BLUE))


def _plot(curves: Curves, x: Axis, y: Axis, zero: bool = False) -> Chart:
    points = pl.concat(
        pl.DataFrame({"x": np.asarray(xs, float), "y": np.asarray(ys, float)})
        .with_row_index("step")
        .with_columns(name=pl.lit(name))
        for name, (xs, ys) in curves.items()
    )
    return alt.Chart(data(points)).encode(
        alt.X("x:Q", title=x.title, axis=alt.Axis(format=x.format), scale=alt.Scale(zero=zero)),
        alt.Y(
            "y:Q",
            title=y.title,
            axis=alt.Axis(format=y.format),
            scale=alt.Scale(zero=zero, reverse=y.reverse),
        ),
    )
