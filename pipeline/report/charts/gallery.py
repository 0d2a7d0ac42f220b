"""Every chart that a study's findings allow, by name."""

from collections.abc import Iterator

import polars as pl
from altair.utils.schemapi import debug_mode

from pipeline.report.charts import fits, frontier
from pipeline.report.charts.style import Chart, Spec, specify
from pipeline.report.findings import Findings
from pipeline.steps.batch import AD

Charts = Iterator[tuple[str, Chart | None]]

_CTR, _VALUE = "Chance of a click once seen", "Value per click"


def gallery(found: Findings) -> dict[str, Spec]:
    """A chart that depends on how bidders respond has the response in its name, unless `fixed`."""
    # Altair would check every part against its schema, which takes seconds. The tests do that.
    with debug_mode(False):
        charts = (*_policies(found), *_clicks(found), *_values(found))
        return {name: specify(chart) for name, chart in charts if chart is not None}


def _policies(found: Findings) -> Charts:
    table, limits, candidate = (
        found.frontier.table,
        found.settings.study,
        found.recommendation.candidate,
    )
    ringed = candidate.number if candidate and found.recommendation.change else None
    named = table.filter(pl.col("number") > 0, pl.col("ranker") != "equalizing")
    families = named["policy"].unique(maintain_order=True).to_list()
    for (bidders,), rows in table.group_by("bidders", maintain_order=True):
        suffix = "" if bidders == "fixed" else f"_{bidders}"
        yield (
            f"revenue_clicks{suffix}",
            frontier.tradeoff(rows, "clicks", limits.max_clicks_loss, ringed, families),
        )
        yield (
            f"revenue_welfare{suffix}",
            frontier.tradeoff(rows, "welfare", limits.max_welfare_loss, ringed, families),
        )
        yield f"exponent{suffix}", frontier.sweep(rows, "exponent")
        yield (
            f"reserve_price{suffix}",
            frontier.sweep(rows, "reserve_price", found.log.sample.floats("bid")),
        )
        if bidders == "adaptive":
            yield "paths", frontier.paths(found.adaptive.paths, rows, ringed)
    yield "like_markets", frontier.like_markets(found.monte_carlo.table)


def _clicks(found: Findings) -> Charts:
    clicks = found.clicks
    if clicks.name == "position" and len(clicks.position_effects) > 1:
        yield (
            "position_effects",
            fits.position_effects(clicks.position_effects, clicks.position_effects_se),
        )
    if len(leaving := clicks.table["abandonment"].drop_nulls()):
        yield (
            "abandonment",
            fits.histogram(leaving.to_numpy(), "Chance of leaving on seeing the ad"),
        )
    if clicks.calibration:
        yield (
            "calibration_by_position",
            fits.calibration(clicks.calibration.by_position, "Position"),
        )
        yield (
            "calibration_by_decile",
            fits.calibration(clicks.calibration.by_decile, "Tenth of predicted chance"),
        )


def _values(found: Findings) -> Charts:
    ads, fitted = found.ads(), found.distributions
    if found.values.method != "truthful":
        yield "value_bounds", fits.value_bounds(ads)
    amounts = ads.select(pl.coalesce("value", "value_low")).to_series().drop_nulls()
    if fitted.value:
        yield (
            "values",
            fits.histogram(amounts.to_numpy(), _VALUE, (fitted.mixture or fitted.value).cdf),
        )
    if fitted.relevance:
        yield (
            "relevance",
            fits.histogram(ads["ctr"].drop_nulls().to_numpy(), _CTR, fitted.relevance.cdf),
        )
    if fitted.copula:
        yield "copula", fits.scatter(ads, ("ctr", _CTR), ("value", _VALUE))
    if found.truth:
        ads = ads.join(found.truth.ads, on=AD, maintain_order="left")
        yield (
            "true_values",
            fits.scatter(
                ads, ("true_value", "True value"), ("value", "Inferred value"), diagonal=True
            ),
        )
        yield (
            "true_ctr",
            fits.scatter(
                ads,
                ("true_ctr", "True click chance"),
                ("ctr", "Fitted click chance"),
                diagonal=True,
            ),
        )
