"""One look for all charts, and the ways of drawing them."""

import json
import textwrap
from collections.abc import Sequence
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
UPPER_BOUNDS = "A dashed line's revenue is an upper bound."
_NOTE_WIDTH = 100  # Letters.
VEGA_LITE = ".".join(alt.SCHEMA_VERSION.split(".")[:2])

CONFIG = {
    "font": "system-ui, Helvetica, Arial, sans-serif",
    "background": "white",
    "view": {"stroke": None},
    "title": {
        "anchor": "start",
        "color": INK,
        "fontSize": 15,
        "subtitleColor": "#4a5565",
        "subtitleFontSize": 11,
        "subtitlePadding": 6,
        "offset": 10,
    },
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
        "titleColor": INK,
        "titleFontSize": 12,
        "titleFontWeight": 500,
        "titleLimit": 400,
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


def legend(title: str, columns: int = 4) -> alt.Legend:
    return alt.Legend(title=title, columns=columns)


def labels(points: Chart, field: str, colour: alt.Color | None = None, **style: Any) -> list[Chart]:
    """A text for each point, on a white outline that keeps it legible over lines."""
    texts = points.encode(text=alt.Text(f"{field}:N"))
    outline = texts.mark_text(stroke="white", strokeWidth=3, strokeJoin="round", **style)
    return [outline, texts.mark_text(**style).encode(color=colour or alt.ColorValue(INK))]


def layered(
    layers: list[Chart], height: int = 300, title: str = "", notes: Sequence[str] = ()
) -> Chart:
    """Stack the layers into one chart, leaving out those with no rows, as Vega warns of them.

    The `title` and its `notes` let the chart stand alone. The report has its own in their place.
    """
    filled = [layer for layer in layers if getattr(layer.data, "values", None) != "[]"]
    lines = textwrap.wrap(" ".join(notes), _NOTE_WIDTH)
    heading = alt.TitleParams(title, subtitle=lines) if title else alt.Undefined
    return alt.LayerChart(layer=filled, height=height, title=heading)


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
