"""Lifts as one thing moves: a setting, the rounds since launch, or the market's correlation."""

from collections.abc import Callable
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import RESPONSES
from pipeline.evaluation.frontier import PARAMETER, is_upper_bound, setting_columns
from pipeline.fits.monte_carlo import MonteCarlo
from pipeline.report.charts.frontier import described, metrics_of
from pipeline.report.charts.style import (
    BLUE,
    GREY,
    INK,
    LIFT,
    UPPER_BOUNDS,
    Chart,
    data,
    layered,
    legend,
    tips,
)
from replay.arrays import Floats

_AXES = {
    "exponent": "Exponent on quality",
    "reserve_price": "Reserve price per {}",
    "bonus_weight": "Weight of the bonus",
}
_RESERVES = {
    "reserve price": ("reserve_price", "score"),
    "anchored reserve": ("reserve_price", "anchored"),
    "reserve score": ("reserve_score", None),
}
_BANDS = "Bands are 95% intervals."
_HEIGHT = 280
_MOST_KEYWORDS = 8
_LEGEND_LETTERS = 36


def sweep(
    table: pl.DataFrame, setting: str, bids: Floats | None = None, unit: str = "click"
) -> Chart | None:
    """The lifts as one setting moves and the others stay as logged, over a histogram of `bids`."""
    rows, name = _moving_only(table, setting), setting.removeprefix(PARAMETER)
    long = pl.concat(_series(rows, setting, metric, metric) for metric in metrics_of(rows))
    if len(rows) < 3 or long.is_empty():
        return None
    x = alt.X("setting:Q", title=_AXES.get(setting, name).format(unit))
    layers, notes = _curves(long, x, "Change from the logged rule", "Metric")
    lines = layered(_at_logged(table, setting, x) + layers, _HEIGHT)
    if bids is not None and len(bids):
        counts, edges = np.histogram(bids, 50, (0, rows[setting][-1]))
        shares = pl.DataFrame({"setting": edges[:-1], "to": edges[1:], "share": counts / len(bids)})
        axis = alt.Axis(format="~%", orient="right", grid=False)
        share = alt.Y("share:Q", title="Share of bids (grey)", axis=axis)
        bars = alt.Chart(data(shares)).mark_rect(color="#e1e5eb")
        layers = [bars.encode(x, share, x2=alt.X2("to:Q"), y2=alt.Y2Datum(0)), lines]
    else:
        layers = [lines]
    what = f"the {setting.replace('_', ' ')}" if setting in _AXES else name
    title = f"Changing only {what}, {_when(table)}"
    return layered(layers, _HEIGHT, title, notes).resolve_scale(y="independent")


def reserves(
    table: pl.DataFrame, metric: str, as_price: Callable[[Floats], Floats], unit: str
) -> Chart | None:
    """One metric against the reserve, with a line for each kind of reserve.

    `as_price` gives the reserve price that would exclude as many bids as each reserve score.
    """
    kinds = []
    for name, (setting, ranker) in _RESERVES.items():
        rows = _series(_moving_only(table, setting, ranker), setting, metric, name)
        if setting == "reserve_score":
            rows = rows.with_columns(setting=as_price(rows["setting"].to_numpy()))
        kinds += [rows] * (len(rows) > 2)
    if not kinds:
        return None
    x, long = alt.X("setting:Q", title=_AXES["reserve_price"].format(unit)), pl.concat(kinds)
    layers, notes = _curves(long, x, f"Change in {metric}", "Kind of reserve")
    if "reserve score" in long["line"]:
        notes.append("A reserve score stands at the price that would exclude as many bids.")
    title = f"{metric.capitalize()} against the reserve, {_when(table)}"
    return layered(_at_logged(table, "reserve_price", x) + layers, _HEIGHT, title, notes)


def squashing(table: pl.DataFrame) -> Chart | None:
    """Revenue against the exponent in the busiest keywords, from one response's `squashing.csv`."""
    rows = table.filter(pl.col("keyword").rle_id() < _MOST_KEYWORDS) if len(table) else table
    if rows.is_empty() or not rows["revenue_lift"].count():
        return None
    named = pl.format("{} ({})", "keyword", pl.col("spearman").round(2)).fill_null(
        pl.col("keyword")
    )
    rows = rows.sort("spearman", maintain_order=True).with_columns(name=named)
    long = _series(rows.with_columns(supported=True), "exponent", "revenue", rows["name"])
    x = alt.X("setting:Q", title=_AXES["exponent"])
    layers, notes = _curves(long, x, "Change in revenue", "Keyword (correlation)")
    notes.append("The correlation is of value and relevance. The rest of the rule is as logged.")
    return layered(layers, _HEIGHT, f"Squashing by keyword, {_when(table)}", notes)


def like_markets(drawn: MonteCarlo) -> Chart | None:
    """The Monte Carlo's revenue against the exponent, at each correlation, beside the replay's."""
    if drawn.table.is_empty():
        return None
    rows = drawn.table.filter(policy="squash").sort("spearman", maintain_order=True)
    lift, margin = pl.col("revenue_lift"), 2 * pl.col("revenue_lift_se")
    rows = rows.with_columns(
        revenue_lift_low=lift - margin,
        revenue_lift_high=lift + margin,
        supported=None,
        note=None,
        name=pl.when("fitted")
        .then(pl.format("{} (fitted)", pl.col("spearman").round(2)))
        .otherwise(pl.col("spearman").cast(pl.String)),
    )
    if (long := _series(rows, "exponent", "revenue", rows["name"])).is_empty():
        return None
    x, height = alt.X("setting:Q", title=_AXES["exponent"]), "Change in revenue from exponent 1"
    layers, notes = _curves(long, x, height, "Correlation of value and relevance")
    if len(drawn.replayed):
        replayed = alt.Chart(data(drawn.replayed.select(setting="exponent", lift="alike")))
        points = replayed.mark_point(shape="diamond", filled=True, size=70, color=INK, opacity=1)
        layers.append(points.encode(x, alt.Y("lift:Q", title=height)))
        notes.append("Diamonds replay the log's own ads under the same rule.")
    notes.insert(0, "Bidders are drawn from each keyword's fitted distributions, with no reserve.")
    return layered(layers, _HEIGHT, "Squashing in markets like this one, in equilibrium", notes)


def paths(rounds: pl.DataFrame, table: pl.DataFrame, ringed: int | None) -> Chart | None:
    """Revenue from the day of launch to the settled market."""
    rules, chosen = described(table).select("number", "rule"), pl.col("number").eq_missing(ringed)
    rows = rounds.drop_nulls("revenue_lift").filter(pl.col("number") > 0).join(rules, on="number")
    rows = rows.filter(chosen | (pl.col("number").rank("dense") <= 30))
    if not (rows["revenue_lift"].abs() > 1e-3).any():
        return None
    rows = rows.with_columns(
        kind=pl.when(chosen).then(pl.lit("recommended")).otherwise(pl.lit("other"))
    )
    scale = alt.Scale(
        domain=["other", "recommended"][: rows["kind"].n_unique()], range=[GREY, BLUE]
    )

    def plot(part: pl.DataFrame) -> alt.Chart:
        return alt.Chart(data(part.select("round", "revenue_lift", "rule", "kind"))).encode(
            alt.X("round:Q", title="Rounds of responses since launch"),
            alt.Y("revenue_lift:Q", title="Change in revenue", axis=alt.Axis(format=LIFT)),
            alt.Color("kind:N", scale=scale, legend=legend("Policy"))
            if ringed in rows["number"]
            else alt.ColorValue(GREY),
            detail=alt.Detail("rule:N"),
            tooltip=tips(
                "rule:N", "round:Q", alt.Tooltip("revenue_lift:Q", title="revenue", format="+.1%")
            ),
        )

    layers = [
        plot(rows.filter(~chosen)).mark_line(strokeWidth=1),
        plot(rows.filter(chosen)).mark_line(strokeWidth=3),
    ]
    notes = ["Each line is a policy, against the logged rule after as many rounds."]
    return layered(layers, _HEIGHT, "Revenue from launch day until bids have adapted", notes)


def _when(table: pl.DataFrame) -> str:
    return RESPONSES[table["bidders"][0]].phrase


def _series(rows: pl.DataFrame, setting: str, metric: str, line: str | pl.Series) -> pl.DataFrame:
    """One metric's lifts, in the columns that `_curves` takes."""
    return rows.select(
        "supported",
        setting=pl.col(setting).cast(pl.Float64),
        line=pl.lit(line),
        lift=f"{metric}_lift",
        low=f"{metric}_lift_low",
        high=f"{metric}_lift_high",
        is_bound=is_upper_bound() & (metric == "revenue"),
    ).drop_nulls("lift")


def _curves(long: pl.DataFrame, x: alt.X, height: str, key: str) -> tuple[list[Chart], list[str]]:
    """Lines with their bands and points, and the notes that explain them."""
    names = long["line"].unique(maintain_order=True).to_list()
    columns = 4 if sum(map(len, names[:4])) <= _LEGEND_LETTERS else 2
    colour = alt.Color("line:N", scale=alt.Scale(domain=names), legend=legend(key, columns))
    is_bound, supported = pl.col("is_bound").any().over("line"), pl.col("supported").cast(bool)

    def plot(part: pl.DataFrame, field: str = "lift") -> alt.Chart:
        return alt.Chart(data(part.select("setting", "line", "lift", "low", "high"))).encode(
            x,
            alt.Y(f"{field}:Q", title=height, axis=alt.Axis(format=LIFT)),
            colour,
            tooltip=tips("line:N", "setting:Q", alt.Tooltip("lift:Q", format="+.1%")),
        )

    layers = [
        plot(long.drop_nulls("low"), "low").mark_area(opacity=0.2).encode(y2=alt.Y2("high:Q")),
        plot(long.filter(~is_bound)).mark_line(strokeWidth=2),
        plot(long.filter(is_bound)).mark_line(strokeWidth=2, strokeDash=[5, 3]),
        plot(long.filter(supported)).mark_point(filled=True, opacity=1),
        plot(long.filter(~supported)).mark_point(fill="white", opacity=1),
    ]
    notes = {
        _BANDS: long["low"].count(),
        "The log cannot support the hollow points.": len(long.filter(~supported)),
        UPPER_BOUNDS: long["is_bound"].any(),
    }
    return layers, [note for note, applies in notes.items() if applies]


def _at_logged(table: pl.DataFrame, setting: str, x: alt.X) -> list[Chart]:
    """A line at the logged rule's setting, if all its placements have the same."""
    own = {
        rule.settings().get(setting.removeprefix(PARAMETER))
        for rule in PolicySpec.of(table.row(0, named=True)).each
    }
    if len(own) > 1 or None in own:
        return []
    at = alt.Chart(data(pl.DataFrame({"setting": [*own]}))).encode(x)
    text = at.mark_text(text="logged", color=INK, fontWeight=700, align="left", dx=4)
    return [at.mark_rule(color=INK, strokeWidth=1), text.encode(y=alt.value(7))]


def _alone(rule: PolicySpec, setting: str) -> dict[str, Any]:
    """The one key, or the one parameter, that a column of the frontier stands for."""
    name = setting.removeprefix(PARAMETER)
    keys = {key: value for key, value in rule.settings().items() if key == name}
    return keys if name == setting else {"parameters": keys}


def _moving_only(table: pl.DataFrame, setting: str, ranker: str | None = None) -> pl.DataFrame:
    """The policies that differ from the logged rule only in this setting, and any given ranker."""
    logged = table.row(0, named=True)
    fixed = {"ranker": ranker or logged["ranker"]}
    if ranker:  # With no reserve, there is nothing to anchor.
        is_alike = pl.col("ranker").is_in(["score", "anchored"]) & (pl.col("reserve_price") == 0)
        table = table.with_columns(
            ranker=pl.when(is_alike).then(pl.lit(ranker)).otherwise("ranker")
        )
    rows = table.filter(
        pl.col(key).eq_missing((logged | fixed)[key])
        for key in setting_columns(table)
        if key not in (setting, "keep_floors")
    )
    if logged.get("by_placement"):
        # Every placement must have the one value of the setting, and no other change.
        base = PolicySpec.of(logged).changed(**fixed) if ranker else PolicySpec.of(logged)
        rules = map(PolicySpec.of, rows.iter_rows(named=True))
        rows = rows.filter(
            pl.Series(
                [
                    rule.changed(keep_floors=False).each
                    == base.changed(**_alone(rule, setting)).each
                    for rule in rules
                ],
                dtype=pl.Boolean,
            )
        )
    rows = rows.drop_nulls(setting).unique(setting, keep="first").sort(setting)
    return rows.gather_every(len(rows) // 200 + 1)
