"""Every chart that a study's findings allow, by name."""

from collections.abc import Iterator

import polars as pl

from pipeline.config.policy_spec import is_launchable, is_scenario
from pipeline.config.responses import RESPONSES
from pipeline.evaluation.evaluation import Evaluation
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.distributions import Distributions
from pipeline.fits.fits import Fits
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.fitting import replayed_sample
from pipeline.passes.batch import AD
from pipeline.report.charts import fits, frontier, lifts
from pipeline.report.charts.style import Chart, Spec, specify
from pipeline.report.charts.validation import unvalidated
from pipeline.report.results import StudyResults, ad_table
from replay import Policy
from replay.arrays import Floats

Charts = Iterator[tuple[str, Chart | None]]

_CTR, _VALUE = "Chance of a click once seen", "Value per click"
_FEW_ROWS = 9


def gallery(results: StudyResults) -> dict[str, Spec]:
    """Draw every chart. One that depends on a bidder response has that response's `suffix`."""
    with unvalidated():
        charts = (*_policies(results), *_clicks(results.clicks), *_values(results))
        return {name: specify(chart) for name, chart in charts if chart is not None}


def step_chart(evaluation: Evaluation, name: str) -> Spec | None:
    """The one chart that Dagster shows of a lazy result, if there is one."""
    with unvalidated():
        if name == "monte_carlo":
            chart = frontier.like_markets(evaluation.fits.monte_carlo.table)
        elif name == "frontier":
            chart = _tradeoff(evaluation)
        else:
            chart = None if name == "rule" else fit_chart(evaluation.fits, name)
        return None if chart is None else specify(chart)


def fit_chart(made: Fits, name: str) -> Chart | None:
    """The one chart that shows the fit of that name, if there is one."""
    with unvalidated():
        match name:
            case "rule":
                return fits.replayed_rule(replayed_sample(made.log, made.rule))
            case "clicks":
                return next(_clicks(made.clicks), ("", None))[1]
            case "values":
                return fits.value_bounds(ad_table(made.log, made.clicks, made.values))
            case "distributions":
                return _value_histogram(made.values.table, made.distributions)
        return None


def answer_chart(evaluation: Evaluation) -> Chart | None:
    """The lifts of a few policies or of scenarios, or else the tradeoff among many."""
    table = evaluation.frontier.table
    with unvalidated():
        if len(table) <= _FEW_ROWS or table.filter(is_scenario()).height:
            return lifts.by_policy(table, evaluation.policies.labels, evaluation.evaluator.metrics)
        return _tradeoff(evaluation)


def _tradeoff(evaluation: Evaluation) -> Chart | None:
    rows = evaluation.frontier.table.filter(pl.col("bidders") == pl.col("bidders").first())
    limit = evaluation.settings.study.max_clicks_loss
    return frontier.tradeoff(rows, "clicks", limit, None, _families(rows))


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
