"""One look for all charts, and the ways of drawing them."""

import json
from typing import Any

import altair as alt
import polars as pl

from pipeline.errors import InputError
from pipeline.report.charts.pictures import Spec as Spec
from pipeline.report.charts.validation import unvalidated

Chart = Any  # Altair's builders are untyped.

# Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, RED, SKY = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#d55e00",
    "#56b4e9",
)
COLOURS = [BLUE, ORANGE, GREEN, PINK, RED, SKY, "#8c6d31", "#6a51a3", "#8e0152"]
INK, GREY = "#1c2430", "#8a94a3"
LIFT = "+.1~%"
VEGA_LITE = ".".join(alt.SCHEMA_VERSION.split(".")[:2])

CONFIG = {
    "font": "system-ui, Helvetica, Arial, sans-serif",
    "background": "white",
    "view": {"stroke": None},
    "axis": {
        "gridColor": "#eceff3",
        "domainColor": "#c6ccd5",
        "tickColor": "#c6ccd5",
        "labelColor": "#4a5565",
        "labelFontSize": 11,
        "titleColor": INK,
        "titleFontSize": 12,
        "titleFontWeight": 500,
        "tickCount": 6,
    },
    "legend": {
        "orient": "top",
        "title": None,
        "labelFontSize": 12,
        "columns": 4,
        "labelLimit": 140,
        "symbolOpacity": 1,
    },
    "range": {"category": COLOURS},
}


def data(table: pl.DataFrame) -> alt.InlineData:
    """Rows for a chart, with no more digits than a reader could use.

    They stay text until `specify`, as Altair would copy and inspect each row many times over.
    """
    return alt.InlineData(table.with_columns(pl.col(pl.Float64).round_sig_figs(5)).write_json())


def tips(*fields: str | alt.Tooltip) -> list[alt.Tooltip]:
    """Wrap field names as tooltips. Given a bare name, Altair would search its whole schema."""
    return [alt.Tooltip(field) if isinstance(field, str) else field for field in fields]


def layered(layers: list[Chart], height: int = 300) -> Chart:
    """Stack the layers into one chart, leaving out those with no rows, as Vega warns of them."""
    filled = [layer for layer in layers if layer.data.values != "[]"]
    return alt.LayerChart(layer=filled, height=height)


def specify(chart: Chart) -> Spec:
    """The chart as JSON, as wide as whatever holds it."""
    spec = chart.to_dict(validate=False)
    spec["datasets"] = {name: json.loads(rows) for name, rows in spec["datasets"].items()}
    size = {
        "width": "container",
        "height": 300,
        "autosize": {"type": "fit-x", "contains": "padding"},
    }
    return {**size, **spec, "config": CONFIG}


def for_notebook(chart: Chart | None, why_none: str) -> alt.TopLevelMixin:
    """The chart with its rows and its style, as one that a user can show, change and save."""
    if chart is None:
        raise InputError(why_none)
    with unvalidated():
        return alt.LayerChart.from_dict(specify(chart) | {"width": 640}, validate=False)
