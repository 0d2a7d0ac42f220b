"""Charts of the tradeoffs between revenue and the other metrics, across policies."""

import altair as alt
import numpy as np
import polars as pl

from estimators.decision.pareto import pareto
from pipeline.config.policy_spec import POLICY_KEYS, PolicySpec, is_launchable
from pipeline.fits.fitted_market import CONVERSION_METRICS, LIFT_METRICS
from pipeline.formatting import interval
from pipeline.report.charts.style import BLUE, COLOURS, GREY, INK, LIFT, Chart, data, layered, tips
from replay.arrays import Floats

_MOST_POINTS = 1000
_FEW_POINTS = 20
_SHAPES = [
    "circle",
    "square",
    "triangle-up",
    "triangle-down",
    "cross",
    "triangle-right",
    "triangle-left",
    "diamond",
    "M-1,-1L1,-1L-1,1L1,1Z",  # An hourglass, as Vega has no more filled shapes.
]
_AXES = {
    "exponent": "Exponent on quality",
    "reserve_price": "Reserve price per {}",
    "bonus_weight": "Weight of the bonus",
}


def tradeoff(
    table: pl.DataFrame, against: str, limit: float | None, ringed: int | None, families: list[str]
) -> Chart | None:
    """Revenue against another metric, with each family's own frontier drawn through its points."""
    axes = [f"{against}_lift", "revenue_lift"]
    rows = table.drop_nulls(axes).filter(is_launchable())
    if rows.is_empty():
        return None
    # Evenly spaced, on the frontier and off it, so that a huge grid does not make a huge page.
    spaced = pl.int_range(pl.len()) % (pl.len() // _MOST_POINTS + 1) == 0
    rows = _labelled(rows.filter(spaced.over("pareto") | pl.col("number").eq_missing(ringed)))
    family = alt.Color("policy:N", scale=alt.Scale(domain=families, range=COLOURS))
    shape = alt.Shape("policy:N", scale=alt.Scale(domain=families, range=_SHAPES))
    x = alt.X(f"{axes[0]}:Q", title=f"Change in {against}", axis=alt.Axis(format=LIFT))
    y = alt.Y("revenue_lift:Q", title="Change in revenue", axis=alt.Axis(format=LIFT))

    metrics = _metrics(rows)
    tooltip = [alt.Tooltip(f"{n}:N", title=n.capitalize()) for n in ("policy", "rule", *metrics)]

    def plot(part: pl.DataFrame) -> alt.Chart:
        return alt.Chart(data(part.select("policy", "rule", *metrics, *axes))).encode(
            x, y, tooltip=tooltip
        )

    logged, others = rows.filter(number=0), rows.filter(pl.col("number") > 0)
    edges = [
        part.filter(pareto(part.select(axes).to_numpy()))
        for part in others.filter("supported").partition_by("policy")
    ]
    edge = pl.concat([others.clear(), *edges])
    if len(edge) > _FEW_POINTS:
        # Ruinous policies would squeeze the frontier into a corner.
        gainers = edge.filter(pl.any_horizontal(pl.col(axes) >= 0))
        lows = pl.concat([gainers, logged]).select(pl.col(axes).min()).row(0, named=True)
        near = [pl.col(axis) >= 1.3 * low - 0.02 for axis, low in lows.items()]
        others, edge = others.filter(near), edge.filter(near)
    behind = others.join(edge, on="number", how="anti")
    limit_line = alt.Chart(data(pl.DataFrame({axes[0]: [] if limit is None else [-limit]}))).encode(
        x
    )
    return layered(
        [
            limit_line.mark_rule(color=GREY, strokeDash=[4, 4]),
            limit_line.mark_text(text="limit", color=GREY, align="right", dx=-4).encode(
                y=alt.value(6)
            ),
            plot(behind.filter("supported"))
            .mark_point(filled=True, size=22, opacity=0.25)
            .encode(family, shape),
            plot(behind.filter(~pl.col("supported"))).mark_point(
                size=22, color=GREY, strokeWidth=1
            ),
            plot(edge).mark_line(strokeWidth=1.5).encode(family),
            plot(edge).mark_point(filled=True, size=36, opacity=1).encode(family, shape),
            plot(others.filter(pl.col("number").eq_missing(ringed))).mark_point(
                size=240, color=INK, strokeWidth=2
            ),
            plot(logged).mark_point(shape="diamond", filled=True, size=140, color=INK, opacity=1),
            plot(logged).mark_text(text="logged", color=INK, fontWeight=600, dy=16),
        ]
    )


def sweep(
    table: pl.DataFrame, setting: str, bids: Floats | None = None, unit: str = "click"
) -> Chart | None:
    """The lifts as one setting moves and the others stay as logged, over a histogram of `bids`."""
    logged = table.row(0, named=True)
    same = [
        pl.col(key).eq_missing(logged[key])
        for key in POLICY_KEYS
        if key in table and key not in (setting, "keep_floors")
    ]
    if logged.get("by_placement"):
        table = table.filter(_changes_only(table, setting))
    rows = table.filter(*same).drop_nulls(setting).unique(setting, keep="first").sort(setting)
    rows = rows.gather_every(len(rows) // 200 + 1)
    long = pl.concat(
        rows.select(
            setting,
            "supported",
            metric=pl.lit(metric),
            lift=f"{metric}_lift",
            low=f"{metric}_lift_low",
            high=f"{metric}_lift_high",
        )
        for metric in _metrics(rows)
    ).drop_nulls("lift")
    if len(rows) < 3 or long.is_empty():
        return None
    x = alt.X(f"{setting}:Q", title=_AXES[setting].format(unit))

    def plot(part: pl.DataFrame, height: str = "lift") -> alt.Chart:
        return alt.Chart(data(part)).encode(
            x,
            alt.Y(f"{height}:Q", title="Change from the logged rule", axis=alt.Axis(format=LIFT)),
            alt.Color("metric:N", scale=alt.Scale(domain=_metrics(rows))),
            tooltip=tips(f"{setting}:Q", "metric:N", alt.Tooltip("lift:Q", format="+.1%")),
        )

    lines = layered(
        [
            plot(long.drop_nulls("low"), "low").mark_area(opacity=0.2).encode(y2=alt.Y2("high:Q")),
            plot(long).mark_line(strokeWidth=2),
            plot(long.filter("supported")).mark_point(filled=True, opacity=1),
            plot(long.filter(~pl.col("supported"))).mark_point(fill="white", opacity=1),
        ],
        260,
    )
    if bids is None or not len(bids):
        return lines
    counts, edges = np.histogram(bids, 50, (0, rows[setting][-1]))
    bars = alt.Chart(
        data(pl.DataFrame({setting: edges[:-1], "to": edges[1:], "share": counts / len(bids)}))
    )
    share = alt.Y(
        "share:Q",
        title="Share of bids (grey)",
        axis=alt.Axis(format="~%", orient="right", grid=False),
    )
    histogram = bars.mark_rect(color="#e1e5eb").encode(
        x, share, x2=alt.X2("to:Q"), y2=alt.Y2Datum(0)
    )
    return alt.LayerChart(layer=[histogram, lines], height=260).resolve_scale(y="independent")


def _changes_only(table: pl.DataFrame, setting: str) -> list[bool]:
    """Mark the policies that give every placement one value of `setting`, and change no more."""
    logged, *_ = rules = [PolicySpec.of(row) for row in table.iter_rows(named=True)]
    return [
        rule.changed(keep_floors=False).each
        == logged.changed(**{setting: getattr(rule, setting)}).each
        for rule in rules
    ]


def paths(rounds: pl.DataFrame, table: pl.DataFrame, ringed: int | None) -> Chart | None:
    """Revenue from the day of launch to the settled market."""
    rules = _labelled(table).select("number", "rule")
    rows = rounds.drop_nulls("revenue_lift").filter(pl.col("number") > 0).join(rules, on="number")
    rows = rows.filter(pl.col("number").eq_missing(ringed) | (pl.col("number").rank("dense") <= 30))
    if not (rows["revenue_lift"].abs() > 1e-3).any():
        return None

    def plot(part: pl.DataFrame) -> alt.Chart:
        return alt.Chart(data(part.select("round", "revenue_lift", "rule"))).encode(
            alt.X("round:Q", title="Rounds of responses since launch"),
            alt.Y("revenue_lift:Q", title="Change in revenue", axis=alt.Axis(format=LIFT)),
            detail=alt.Detail("rule:N"),
            tooltip=tips(
                "rule:N", "round:Q", alt.Tooltip("revenue_lift:Q", title="revenue", format="+.1%")
            ),
        )

    chosen = pl.col("number").eq_missing(ringed)
    return layered(
        [
            plot(rows.filter(~chosen)).mark_line(color=GREY, strokeWidth=1),
            plot(rows.filter(chosen)).mark_line(color=BLUE, strokeWidth=3),
        ],
        260,
    )


def like_markets(table: pl.DataFrame) -> Chart | None:
    """The Monte Carlo's revenue against the exponent, at each correlation."""
    if table.is_empty():
        return None
    lift, error = pl.col("revenue_lift"), 2 * pl.col("revenue_lift_se")
    label = (
        pl.when("fitted")
        .then(pl.format("{} (fitted)", pl.col("spearman").round(2)))
        .otherwise(pl.col("spearman").cast(pl.String))
    )
    rows = (
        table.filter(policy="squash")
        .sort("spearman")
        .select("exponent", correlation=label, lift=lift, low=lift - error, high=lift + error)
        .drop_nulls()
    )

    def plot(height: str) -> alt.Chart:
        return alt.Chart(data(rows)).encode(
            alt.X("exponent:Q", title=_AXES["exponent"]),
            alt.Y(
                f"{height}:Q", title="Change in revenue from exponent 1", axis=alt.Axis(format=LIFT)
            ),
            alt.Color(
                "correlation:N",
                sort=None,
                scale=alt.Scale(domain=rows["correlation"].unique(maintain_order=True).to_list()),
            ),
            tooltip=tips("correlation:N", "exponent:Q", alt.Tooltip("lift:Q", format="+.1%")),
        )

    return (
        layered(
            [
                plot("low").mark_area(opacity=0.2).encode(y2=alt.Y2("high:Q")),
                plot("lift").mark_line(strokeWidth=2),
            ],
            260,
        )
        if len(rows)
        else None
    )


def _metrics(rows: pl.DataFrame) -> list[str]:
    return [metric for metric in (*LIFT_METRICS, *CONVERSION_METRICS) if metric in rows]


def _labelled(rows: pl.DataFrame) -> pl.DataFrame:
    """Add the rule and each lift in words, for the tooltips."""
    records = rows.to_dicts()
    logged = PolicySpec.of(records[0])
    lifts = {
        metric: pl.Series(
            [
                interval(*(row[f"{metric}_lift{end}"] for end in ("", "_low", "_high")))
                for row in records
            ]
        )
        for metric in _metrics(rows)
    }
    return rows.with_columns(
        rule=pl.Series([PolicySpec.of(row).describe(logged) for row in records]), **lifts
    )
