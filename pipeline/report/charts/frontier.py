"""The tradeoff between revenue and another metric, across policies."""

import altair as alt
import numpy as np
import polars as pl

from estimators.decision.pareto import pareto
from pipeline.config.policy_spec import PolicySpec, is_launchable
from pipeline.config.responses import RESPONSES
from pipeline.evaluation.frontier import PARAMETER, is_upper_bound, setting_columns
from pipeline.fits.fitted_market import CONVERSION_METRICS, LIFT_METRICS
from pipeline.formatting import interval, listed
from pipeline.report.charts.style import (
    COLOURS,
    GREY,
    INK,
    LIFT,
    UPPER_BOUNDS,
    Chart,
    data,
    labels,
    layered,
    legend,
)

_MOST_POINTS = 1000
_FEW_POINTS = 40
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
_LETTERS = {"exponent": "e", "reserve_price": "r", "reserve_score": "s", "bonus_weight": "b"}
_LABELS_A_FAMILY = 4
_LONGEST_RULE = 100  # Letters. A rule for each placement would take several lines.
_HEIGHT = 340
# The room that a letter of a label takes, as a share of the chart's width and height.
_LETTER_WIDTH, _LETTER_HEIGHT = 0.012, 0.045


def tradeoff(
    table: pl.DataFrame, against: str, limit: float | None, ringed: int | None, families: list[str]
) -> Chart | None:
    """Revenue against another metric, with a line through each family's settings or its best."""
    axes = [f"{against}_lift", "revenue_lift"]
    rows = table.drop_nulls(axes).filter(is_launchable())
    if rows.is_empty():
        return None
    # Evenly spaced, on the frontier and off it, so that a huge grid does not make a huge page.
    spaced = pl.int_range(pl.len()) % (pl.len() // _MOST_POINTS + 1) == 0
    is_ringed = pl.col("number").eq_missing(ringed)
    rows = described(rows.filter(spaced.over("pareto") | is_ringed))
    rows = rows.with_columns(is_bound=is_upper_bound(), step=0, setting=pl.lit(""))
    logged, others = rows.filter(number=0), rows.filter(pl.col("number") > 0)
    by_family = others.filter("supported").partition_by("policy")
    lines = pl.concat([others.clear(), *(_line(part, logged, axes) for part in by_family)])
    if len(others) > _FEW_POINTS:
        # Ruinous policies would squeeze the frontier into a corner.
        best = rows.filter(pareto(rows.select(axes).to_numpy()))
        near = pl.concat([best.filter(pl.any_horizontal(pl.col(axes) >= 0)), logged])
        lows = near.select(pl.col(axes).min()).row(0, named=True)
        is_near = pl.all_horizontal(pl.col(axis) >= 1.3 * low - 0.02 for axis, low in lows.items())
        others, lines = others.filter(is_near | is_ringed), lines.filter(is_near)
    on_lines, behind = lines.filter(pl.col("number") > 0), others.join(lines, "number", "anti")

    drawn = [name for name in families if name in others["policy"]]
    places = [families.index(name) % len(COLOURS) for name in drawn]
    key = legend("Family")
    colours, shapes = ([each[n] for n in places] for each in (COLOURS, _SHAPES))
    family = alt.Color("policy:N", scale=alt.Scale(domain=drawn, range=colours), legend=key)
    shape = alt.Shape("policy:N", scale=alt.Scale(domain=drawn, range=shapes), legend=key)
    room = alt.Scale(nice=False, padding=28)
    x = alt.X(f"{axes[0]}:Q", title=f"Change in {against}", axis=alt.Axis(format=LIFT), scale=room)
    y = alt.Y("revenue_lift:Q", title="Change in revenue", axis=alt.Axis(format=LIFT), scale=room)
    metrics = metrics_of(rows)
    tooltip = [alt.Tooltip(f"{n}:N", title=n.capitalize()) for n in ("policy", "rule", *metrics)]

    def plot(part: pl.DataFrame) -> alt.Chart:
        part = part.select("policy", "rule", "step", "setting", *metrics, *axes)
        return alt.Chart(data(part)).encode(x, y, tooltip=tooltip)

    def line(is_bound: bool) -> Chart:
        part = lines.filter(pl.col("is_bound").any().over("policy") == is_bound)
        dashes = [5, 3] if is_bound else [1, 0]
        return (
            plot(part).mark_line(strokeWidth=1.5, strokeDash=dashes).encode(family, order="step:Q")
        )

    chosen = others.filter(is_ringed).with_columns(setting=pl.lit("recommended"))
    logged = logged.with_columns(setting=pl.lit("logged"))
    marked = _spread_out(on_lines.filter(~is_ringed), pl.concat([others, logged]), axes)
    at_limit = alt.Chart(data(pl.DataFrame({axes[0]: [] if limit is None else [-limit]}))).encode(x)
    layers = [
        at_limit.mark_rule(color=GREY, strokeDash=[2, 3]),
        at_limit.mark_text(text="limit", color=GREY, align="left", dx=4).encode(y=alt.value(6)),
        plot(behind.filter("supported"))
        .mark_point(filled=True, size=22, opacity=0.25)
        .encode(family, shape),
        plot(behind.filter(~pl.col("supported"))).mark_point(size=22, color=GREY, strokeWidth=1),
        line(is_bound=False),
        line(is_bound=True),
        plot(on_lines).mark_point(filled=True, size=30, opacity=1).encode(family, shape),
        *labels(plot(marked), "setting", family, align="left", dx=5, dy=-7, fontSize=10),
        plot(chosen).mark_point(size=240, color=INK, strokeWidth=2, opacity=1),
        plot(logged).mark_point(shape="diamond", filled=True, size=140, color=INK, opacity=1),
        *labels(
            plot(pl.concat([logged, chosen])),
            "setting",
            align="right",
            dx=-11,
            dy=9,
            fontWeight=700,
        ),
    ]
    title = f"Revenue against {against}, {RESPONSES[table['bidders'][0]].phrase}"
    notes = _notes(logged, chosen, marked, lines)
    notes += ["Policies far behind the frontier are left out."] * (len(others) + 1 < len(rows))
    return layered(layers, _HEIGHT, title, notes)


def _notes(
    logged: pl.DataFrame, chosen: pl.DataFrame, marked: pl.DataFrame, lines: pl.DataFrame
) -> list[str]:
    notes = [f"Logged: {rule}." for rule in logged["rule"] if len(rule) <= _LONGEST_RULE]
    notes += [
        f"Recommended: {PolicySpec.of(row).describe_changes(PolicySpec.of(base))}."
        for row, base in zip(chosen.to_dicts(), logged.to_dicts(), strict=False)
    ]
    letters = [
        f"{letter} is the {key.replace('_', ' ')}"
        for key, letter in _letters(logged).items()
        if marked["setting"].str.contains(f"(^| ){letter} ").any()
    ]
    notes += [f"In the labels, {listed(letters)}."] if letters else []
    if lines["is_bound"].any():
        notes.append(UPPER_BOUNDS + " So is the logged rule's." * bool(logged["is_bound"].any()))
    return notes


def _letters(table: pl.DataFrame) -> dict[str, str]:
    """The short names of settings, other than any that a parameter has taken."""
    return {key: key if PARAMETER + letter in table else letter for key, letter in _LETTERS.items()}


def _line(family: pl.DataFrame, logged: pl.DataFrame, axes: list[str]) -> pl.DataFrame:
    """The points of a family's line in order, each with the `setting` that tells it apart.

    A family that moves one setting is drawn whole, and any other by its own frontier. The logged
    rule is on the line if it is one more setting of the family.
    """
    labels = {
        key: key.removeprefix(PARAMETER) for key in family.columns if key.startswith(PARAMETER)
    }
    labels |= _letters(family)
    varying = [key for key in labels if key in family and family[key].n_unique() > 1]
    if varying and len(logged):
        own, base = family.row(0, named=True), logged.row(0, named=True)
        # With no reserve, there is nothing to anchor.
        unanchored = own["ranker"] == "anchored" and base["reserve_price"] == 0
        free = {*varying, "keep_floors", *["ranker"] * unanchored}
        if all(own.get(key) == base.get(key) for key in {*setting_columns(family)} - free):
            joined = logged.with_columns(policy=pl.lit(own["policy"]))
            family = pl.concat([joined, family]).unique(varying, keep="first", maintain_order=True)
    if varying and family[varying[0]].n_unique() == len(family):
        family, varying = family.sort(varying[0]), varying[:1]
    else:
        family = family.filter(pareto(family.select(axes).to_numpy())).sort(axes)
    settings = [
        ", ".join(f"{labels[key]} {row[key]:g}" for key in varying if row[key] is not None)
        for row in family.iter_rows(named=True)
    ]
    step = pl.int_range(pl.len(), dtype=pl.Int32)
    return family.with_columns(step=step, setting=pl.Series(settings, dtype=pl.String))


def _spread_out(points: pl.DataFrame, drawn: pl.DataFrame, axes: list[str]) -> pl.DataFrame:
    """Choose a few points of each family whose labels would cover no other label or point."""
    everything = drawn.select(axes).to_numpy()
    span = np.maximum(np.ptp(everything, axis=0), 1e-9)
    places, sizes = points.select(axes).to_numpy() / span, points["setting"].str.len_chars()
    corners = np.column_stack(
        [sizes.to_numpy() * _LETTER_WIDTH, np.full(len(sizes), _LETTER_HEIGHT)]
    )
    rightmost = everything[:, 0].max() / span[0] + 0.06

    def covered(row: int) -> int:
        inside = (places > places[row] + 0.005) & (places < places[row] + corners[row])
        return int(inside.all(1).sum())

    kept: list[int] = []
    for row in sorted(np.flatnonzero(sizes.to_numpy()).tolist(), key=covered):
        gaps = np.abs(places[kept] - places[row])
        relatives = (points["policy"].gather(kept) == points["policy"][row]).to_numpy()
        if (
            (gaps > np.maximum(corners[kept], corners[row])).any(1).all()
            and relatives.sum() < _LABELS_A_FAMILY
            and (gaps[relatives].sum(1) > 0.15).all()
            and covered(row) <= 2 * (not relatives.any())
            and places[row, 0] + corners[row, 0] < rightmost
        ):
            kept.append(row)
    return points[kept]


def metrics_of(rows: pl.DataFrame) -> list[str]:
    return [metric for metric in (*LIFT_METRICS, *CONVERSION_METRICS) if metric in rows]


def described(rows: pl.DataFrame) -> pl.DataFrame:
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
        for metric in metrics_of(rows)
    }
    rules = [logged.describe(), *(PolicySpec.of(row).describe(logged) for row in records[1:])]
    return rows.with_columns(rule=pl.Series(rules), **lifts)
