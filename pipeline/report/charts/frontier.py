"""What each policy gains and gives up."""

import altair as alt
import numpy as np
import polars as pl

from pipeline.report.charts.style import COLOURS, GREY, INK, LIFT, Chart, data, layered
from pipeline.settings import BASELINE
from pipeline.steps.frontier import METRICS, Recommendation, describe
from replay.frontier import pareto

_MOST_POINTS = 1500
_FEW_POINTS = 20
_SETTINGS = ["ranker", "pricing", "exponent", "reserve_price", "reserve_score"]
_SHAPES = ["circle", "square", "triangle-up", "triangle-down", "cross", "triangle-right"]
_AXES = {"exponent": "Exponent on quality", "reserve_price": "Reserve price per click"}
_TOOLTIP = [
    alt.Tooltip("policy:N", title="Policy"),
    alt.Tooltip("rule:N", title="Rule"),
    *(
        alt.Tooltip(f"{metric}_lift:Q", title=metric.capitalize(), format="+.1%")
        for metric in METRICS
    ),
]


def tradeoff(table: pl.DataFrame, against: str, limit: float, best: Recommendation) -> Chart | None:
    """Revenue against another metric, with each family's own frontier drawn through its points."""
    axes = [f"{against}_lift", "revenue_lift"]
    rows = _thinned(table.drop_nulls(axes))
    if rows.is_empty():
        return None
    names = (
        rows.filter(pl.col("policy") != BASELINE)["policy"].unique(maintain_order=True).to_list()
    )
    family = alt.Color("policy:N", scale=alt.Scale(domain=names, range=COLOURS))
    shape = alt.Shape("policy:N", scale=alt.Scale(domain=names, range=_SHAPES))
    x = alt.X(f"{axes[0]}:Q", title=f"Change in {against}", axis=alt.Axis(format=LIFT))
    y = alt.Y("revenue_lift:Q", title="Change in revenue", axis=alt.Axis(format=LIFT))

    def plot(part: pl.DataFrame) -> alt.Chart:
        return alt.Chart(data(_points(part))).encode(x, y, tooltip=_TOOLTIP)

    others = rows.filter(pl.col("policy") != BASELINE)
    supported = others.filter("supported")
    edges = [
        part.filter(pareto(part.select(axes).to_numpy()))
        for part in supported.partition_by("policy")
    ]
    edge = pl.concat([supported.clear(), *edges])
    logged = rows.filter(policy=BASELINE)
    if len(edge) > _FEW_POINTS:
        # Ruinous policies would squeeze the frontier into a corner.
        lows = pl.concat([edge, logged]).select(pl.col(axes).min()).row(0, named=True)
        others = others.filter(pl.col(axis) >= 1.3 * low - 0.02 for axis, low in lows.items())
        supported = others.filter("supported")
    chosen = others.filter(
        pl.col(key).eq_missing(getattr(best, key)) for key in ["policy", *_SETTINGS]
    )
    limit_line = alt.Chart(data(pl.DataFrame({axes[0]: [-limit]}))).encode(x)
    return layered(
        [
            limit_line.mark_rule(color=GREY, strokeDash=[4, 4]),
            limit_line.mark_text(text="limit", color=GREY, align="right", dx=-4).encode(
                y=alt.value(6)
            ),
            plot(supported).mark_point(filled=True, size=22, opacity=0.25).encode(family, shape),
            plot(others.filter(~pl.col("supported"))).mark_point(
                size=22, color=GREY, strokeWidth=1
            ),
            plot(edge).mark_line(strokeWidth=1.5).encode(family),
            plot(edge).mark_point(filled=True, size=36, opacity=1).encode(family, shape),
            plot(chosen).mark_point(size=240, color=INK, strokeWidth=2),
            plot(logged).mark_point(shape="diamond", filled=True, size=140, color=INK, opacity=1),
            plot(logged).mark_text(text="logged", color=INK, fontWeight=600, dy=16),
        ]
    )


def sweep(table: pl.DataFrame, setting: str) -> Chart | None:
    """The lifts as one setting moves, and all the others stay as logged."""
    logged = table.row(0, named=True)
    same = [pl.col(key).eq_missing(logged[key]) for key in _SETTINGS if key != setting]
    rows = table.filter(*same).drop_nulls(setting).unique(setting, keep="first").sort(setting)
    lifts = rows.select(setting, "supported", **{metric: f"{metric}_lift" for metric in METRICS})
    long = lifts.unpivot(index=[setting, "supported"], variable_name="metric", value_name="lift")
    long = long.drop_nulls("lift")
    if len(rows) < 2 or long.is_empty():
        return None

    def plot(part: pl.DataFrame) -> alt.Chart:
        return alt.Chart(data(part)).encode(
            alt.X(f"{setting}:Q", title=_AXES[setting]),
            alt.Y("lift:Q", title="Change from the logged rule", axis=alt.Axis(format=LIFT)),
            alt.Color("metric:N", scale=alt.Scale(domain=list(METRICS))),
            tooltip=[f"{setting}:Q", "metric:N", alt.Tooltip("lift:Q", format="+.1%")],
        )

    return layered(
        [
            plot(long).mark_line(strokeWidth=2),
            plot(long.filter("supported")).mark_point(filled=True, opacity=1),
            plot(long.filter(~pl.col("supported"))).mark_point(fill="white", opacity=1),
        ]
    )


def _points(rows: pl.DataFrame) -> pl.DataFrame:
    rules = pl.Series("rule", [describe(row) for row in rows.iter_rows(named=True)], pl.String)
    return rows.select("policy", rules, *(f"{metric}_lift" for metric in METRICS))


def _thinned(table: pl.DataFrame) -> pl.DataFrame:
    """The frontier, and evenly spaced others, so that a huge grid does not make a huge page."""
    step = int(np.ceil(max(len(table), 1) / _MOST_POINTS))
    return table.filter(pl.col("pareto") | (pl.int_range(pl.len()) % step == 0))
