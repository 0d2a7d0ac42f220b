"""Every chart that a study's findings allow, by name."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.config.policy_spec import is_launchable, is_scenario
from pipeline.config.responses import RESPONSES
from pipeline.evaluation.evaluation import Evaluation
from pipeline.evaluation.frontier import PARAMETER
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.fits import Fits
from pipeline.fits.fitted_market import LIFT_METRICS
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.fitting import replayed_sample
from pipeline.fits.rule.stored import LoggedRule
from pipeline.fits.strategies.stored import StrategyFit
from pipeline.passes.batch import AD
from pipeline.report.charts import distributions, fits, frontier, lifts, sweeps
from pipeline.report.charts.style import Chart, Spec, specify
from pipeline.report.charts.validation import unvalidated
from pipeline.report.results import StudyResults, ad_table
from replay import Users
from replay.arrays import Floats

Charts = Iterator[tuple[str, Chart | None]]

_FEW_ROWS = 9


def gallery(results: StudyResults) -> dict[str, Spec]:
    """Draw every chart. One that depends on a bidder response has that response's `suffix`."""
    with unvalidated():
        charts = (*_policies(results), *_clicks(results.clicks), *_values(results))
        specs = {name: specify(chart) for name, chart in charts if chart is not None}
    for spec in specs.values() if results.simulated else ():
        spec["title"]["subtitle"].append("The data is simulated.")
    return specs


def step_chart(evaluation: Evaluation, name: str) -> Spec | None:
    """The one chart that Dagster shows of a lazy result, if there is one."""
    with unvalidated():
        if name == "monte_carlo":
            chart = sweeps.like_markets(evaluation.fits.monte_carlo)
        elif name == "frontier":
            chart = _tradeoff(evaluation)
        elif name == "values":  # The strategies are fitted in a later step.
            chart = _value_bounds(evaluation.fits, StrategyFit())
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
                return _value_bounds(made, made.strategies)
            case "distributions":
                return dict(_distributions(made)).get("values")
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


def _value_bounds(made: Fits | StudyResults, strategies: StrategyFit) -> Chart | None:
    ads = ad_table(made.log, made.clicks, made.values, strategies)
    return fits.value_bounds(ads, strategies.bids_by(made.log.bidder_of_ad))


def _distributions(made: Fits | StudyResults) -> Charts:
    return distributions.charts(made.log, made.clicks, made.values, made.distributions)


def _policies(results: StudyResults) -> Charts:
    table, limits, candidate = (
        results.frontier.table,
        results.settings.study,
        results.recommendation.candidate,
    )
    ringed = candidate.number if candidate and results.recommendation.change else None
    families, unit = _families(table), results.log.reserve_unit
    bids, scores = _bids_and_scores(results.log, results.rule)

    def as_price(reserve_scores: Floats) -> Floats:
        return np.asarray(np.interp(reserve_scores, np.append(0, scores), np.append(0, bids)))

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
        for key in ["exponent", *(name for name in rows.columns if name.startswith(PARAMETER))]:
            yield f"{key}{suffix}", sweeps.sweep(rows, key)
        yield (
            f"reserve_price{suffix}",
            sweeps.sweep(rows, "reserve_price", bids, unit),
        )
        for metric in LIFT_METRICS:
            yield f"reserves_{metric}{suffix}", sweeps.reserves(rows, metric, as_price, unit)
        if results.log.has("score_bonus"):
            yield f"bonus_weight{suffix}", sweeps.sweep(rows, "bonus_weight")
        if RESPONSES[bidders].in_rounds:
            yield "paths", sweeps.paths(results.adaptive.paths, rows, ringed)
    yield "like_markets", sweeps.like_markets(results.monte_carlo)
    yield "squashing", sweeps.squashing(results.keywords.settled_squashing)


def _bids_and_scores(log: LogSummary, rule: LoggedRule) -> tuple[Floats, Floats]:
    """A sample's bids in the unit of reserves, and its scores, each in rising order."""
    columns = []
    for auctions, policy in map(rule.applied, rule.inputs.parts(log.sample)):
        terms, ones = replace(policy, reserve_price=1.0).terms(auctions), np.ones(len(auctions.bid))
        scoring, priced = policy.scoring(auctions, Users(ones, ones, None)), terms.reserve > 0
        scores = terms.bid * scoring.weight + scoring.bonuses
        columns.append([terms.bid[priced] / terms.reserve[priced], scores[priced]])
    bids, scores = np.sort(np.hstack(columns))
    return bids, scores


def _clicks(clicks: ClickFit) -> Charts:
    if clicks.kind.has_position_effects and len(clicks.position_effects) > 1:
        yield (
            "position_effects",
            fits.position_effects(clicks.position_effects, clicks.position_effects_se),
        )
    if len(leaving := clicks.table["abandonment"].drop_nulls()):
        named = "Chance of leaving on seeing the ad", "Fitted abandonment, by ad"
        notes = ["Estimates are shrunk towards the usual ad, so the true spread is wider."]
        yield "abandonment", fits.histogram(leaving.to_numpy(), *named, notes=notes)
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
    if results.values.method != "truthful":
        yield "value_bounds", _value_bounds(results, results.strategies)
    yield from _distributions(results)
    if results.truth:
        ads = results.ads().join(results.truth.ads, on=AD, maintain_order="left")
        values = ("true_value", "True value"), ("value", "Inferred value")
        chances = ("true_ctr", "True click chance"), ("ctr", "Fitted click chance")
        yield (
            "true_values",
            fits.against_diagonal(ads, *values, "Inferred values against true ones"),
        )
        yield "true_ctr", fits.against_diagonal(ads, *chances, "Click chances against true ones")
