"""Each policy's lifts, with their intervals and ranges."""

from collections.abc import Sequence

import altair as alt
import polars as pl

from pipeline.config.responses import RESPONSES
from pipeline.formatting import METRIC_NAMES
from pipeline.report.charts.style import GREY, LIFT, Chart, data, layered, legend, tips

_ENDS = ("low", "high", "min", "max")
_MOST_POLICIES = 40
_ROW_HEIGHT = 14


def by_policy(
    frontier: pl.DataFrame, labels: Sequence[str], metrics: Sequence[str]
) -> Chart | None:
    """A dot for each lift, on a line for its interval and a pale band for its range.

    `labels` says what each policy changes, by its number.
    """
    rows = frontier.filter(pl.col("number").is_between(1, _MOST_POLICIES))
    when = pl.col("bidders").replace({name: each.label for name, each in RESPONSES.items()})
    label = pl.format("{}. {}", "number", pl.Series(labels).gather(rows["number"]))
    if rows["bidders"].n_unique() > 1:
        label = pl.format("{}\n{}", label, when)
    table = pl.concat(
        rows.select(
            "number",
            policy=label,
            metric=pl.lit(METRIC_NAMES[metric]),
            lift=f"{metric}_lift",
            **{end: f"{metric}_lift_{end}" for end in _ENDS},
        ).sort("number", maintain_order=True)
        for metric in metrics
    ).drop_nulls("lift")
    if table.is_empty():
        return None
    names = [METRIC_NAMES[metric] for metric in metrics]
    order = table["policy"].unique(maintain_order=True).to_list()

    def x(field: str) -> alt.X:
        return alt.X(f"{field}:Q", title="Change from the logged rule", axis=alt.Axis(format=LIFT))

    def plot(field: str) -> alt.Chart:
        return alt.Chart(data(table.drop_nulls(field))).encode(
            x(field),
            alt.Y(
                "policy:N",
                title=None,
                sort=order,
                axis=alt.Axis(
                    labelLimit=260,
                    labelExpr=r"split(datum.label, '\n')",
                    grid=True,
                    tickBand="extent",
                ),
            ),
            alt.YOffset("metric:N", sort=names),
            alt.Color("metric:N", scale=alt.Scale(domain=names), legend=legend("Metric")),
            tooltip=tips("policy:N", "metric:N", alt.Tooltip("lift:Q", format=LIFT)),
        )

    return layered(
        [
            alt.Chart(data(pl.DataFrame({"lift": [0.0]}))).mark_rule(color=GREY).encode(x("lift")),
            plot("min").mark_rule(strokeWidth=8, opacity=0.25).encode(x2=alt.X2("max:Q")),
            plot("low").mark_rule(strokeWidth=2).encode(x2=alt.X2("high:Q")),
            plot("lift").mark_circle(size=50, opacity=1),
        ],
        _ROW_HEIGHT * len(order) * (len(metrics) + 1) + 80,
    )
