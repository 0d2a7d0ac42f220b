"""Every chart that a study's findings allow, by name."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from pipeline.config.policy_spec import is_launchable
from pipeline.config.responses import RESPONSES
from pipeline.fitted.clicks import ClickFit
from pipeline.fitted.log import LogSummary
from pipeline.report.charts import fits, frontier
from pipeline.report.charts.style import Chart, Spec, specify
from pipeline.report.charts.validation import unvalidated
from pipeline.report.results import StudyResults, ad_table
from pipeline.steps.catalogue import CATALOGUE
from pipeline.steps.click_model.step import CLICK_MODEL
from pipeline.steps.distributions import DISTRIBUTIONS, Distributions
from pipeline.steps.frontier import FRONTIER
from pipeline.steps.monte_carlo import MONTE_CARLO
from pipeline.steps.value_bounds import VALUE_BOUNDS
from pipeline.study.batch import AD
from pipeline.study.step import Step, Study
from replay import Policy
from replay.arrays import Floats

Charts = Iterator[tuple[str, Chart | None]]

_CTR, _VALUE = "Chance of a click once seen", "Value per click"


def gallery(results: StudyResults) -> dict[str, Spec]:
    """Draw every chart. One that depends on the bidders' response has its suffix in its name."""
    with unvalidated():
        charts = (*_policies(results), *_clicks(results.clicks), *_values(results))
        return {name: specify(chart) for name, chart in charts if chart is not None}


def step_chart(study: Study, step: Step[Any]) -> Spec | None:
    """The one chart that shows a step's result, if there is one."""
    result, chart = study[step], None
    with unvalidated():
        if step is CLICK_MODEL:
            chart = next(_clicks(result), ("", None))[1]
        elif step is VALUE_BOUNDS:
            chart = fits.value_bounds(ad_table(study[CATALOGUE], study[CLICK_MODEL], result))
        elif step is DISTRIBUTIONS:
            chart = _value_histogram(study[VALUE_BOUNDS].table, result)
        elif step is MONTE_CARLO:
            chart = frontier.like_markets(result.table)
        elif step is FRONTIER:
            rows = result.table.filter(pl.col("bidders") == pl.col("bidders").first())
            chart = frontier.tradeoff(
                rows, "clicks", study.settings.study.max_clicks_loss, None, _families(rows)
            )
        return None if chart is None else specify(chart)


def _families(table: pl.DataFrame) -> list[str]:
    named = table.filter(pl.col("number") > 0, is_launchable())
    return named["policy"].unique(maintain_order=True).to_list()


def _value_histogram(ads: pl.DataFrame, fitted: Distributions) -> Chart | None:
    if fitted.value is None:
        return None
    amounts = ads.select(pl.coalesce("value", "value_low")).to_series().drop_nulls()
    return fits.histogram(amounts.to_numpy(), _VALUE, (fitted.mixture or fitted.value).cdf)


def _policies(results: StudyResults) -> Charts:
    table, limits, candidate = (
        results.frontier.table,
        results.settings.study,
        results.recommendation.candidate,
    )
    ringed = candidate.number if candidate and results.recommendation.change else None
    families = _families(table)
    for (bidders,), rows in table.group_by("bidders", maintain_order=True):
        suffix = RESPONSES[bidders].suffix
        yield (
            f"revenue_clicks{suffix}",
            frontier.tradeoff(rows, "clicks", limits.max_clicks_loss, ringed, families),
        )
        yield (
            f"revenue_welfare{suffix}",
            frontier.tradeoff(rows, "welfare", limits.max_welfare_loss, ringed, families),
        )
        for metric in results.conversions.metrics:
            yield (
                f"revenue_{metric}{suffix}",
                frontier.tradeoff(rows, metric, limits.limits.get(metric), ringed, families),
            )
        yield f"exponent{suffix}", frontier.sweep(rows, "exponent")
        yield (
            f"reserve_price{suffix}",
            frontier.sweep(rows, "reserve_price", _bids(results.log), results.log.reserve_unit),
        )
        if results.log.has("score_bonus"):
            yield f"bonus_weight{suffix}", frontier.sweep(rows, "bonus_weight")
        if RESPONSES[bidders].in_rounds:
            yield "paths", frontier.paths(results.adaptive.paths, rows, ringed)
    yield "like_markets", frontier.like_markets(results.monte_carlo.table)


def _bids(log: LogSummary) -> Floats:
    """A sample of the bids, in the unit of reserves."""
    auctions = log.sample.auctions(1.0, log.reserve_unit)
    terms = Policy(slots=1, reserve_price=1.0).terms(auctions)
    return terms.bid[terms.reserve > 0] / terms.reserve[terms.reserve > 0]


def _clicks(clicks: ClickFit) -> Charts:
    if clicks.kind.has_position_effects and len(clicks.position_effects) > 1:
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


def _values(results: StudyResults) -> Charts:
    ads, fitted = results.ads(), results.distributions
    if results.values.method != "truthful":
        yield "value_bounds", fits.value_bounds(ads)
    yield (
        "values",
        _value_histogram(ads, fitted),
    )
    if fitted.relevance:
        yield (
            "relevance",
            fits.histogram(ads["ctr"].drop_nulls().to_numpy(), _CTR, fitted.relevance.cdf),
        )
    if fitted.copula:
        yield "copula", fits.scatter(ads, ("ctr", _CTR), ("value", _VALUE))
    if results.truth:
        ads = ads.join(results.truth.ads, on=AD, maintain_order="left")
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
