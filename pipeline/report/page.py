"""`report.html`: one page that needs no network."""

from importlib.metadata import version
from typing import Any

import polars as pl

from estimators.logged_rule.fidelity import GOOD_FIDELITY
from pipeline.config.policy_spec import PolicySpec, is_launchable
from pipeline.config.responses import RESPONSES
from pipeline.evaluation.limits import recommendable, within_limits
from pipeline.fitted.strategies import WORLD_LABELS
from pipeline.report.charts.style import Spec
from pipeline.report.html import templates, vega
from pipeline.report.results import StudyResults
from pipeline.steps.click_model.diagnosis import GOOD_CALIBRATION
from pipeline.study.batch import AD

_TOP_POLICIES = 6
_EXTREMES = 5
_MOST_SLICES = 14
_WELL_SHOWN = 500

Rows = list[dict[str, Any]]


def render_page(results: StudyResults, charts: dict[str, Spec]) -> str:
    table, logged = results.frontier.table, results.rule.rule
    by_bidders = {
        bidders: rows for (bidders,), rows in table.group_by("bidders", maintain_order=True)
    }
    return (
        templates()
        .get_template("report.html")
        .render(
            vars(results),
            age=results.age,
            simulated=results.simulated,
            truth=results.truth,
            warnings=[text for text in results.warnings if text not in results.assumptions],
            assumptions=results.assumptions,
            candidate=results.recommendation.candidate,
            describe=lambda row: PolicySpec.of(row).describe(logged),
            named=lambda number: PolicySpec.of(
                results.policies.table.row(number, named=True)
            ).describe(logged),
            responses=RESPONSES,
            metrics=results.metrics,
            top={bidders: _best(results, rows) for bidders, rows in by_bidders.items()},
            ceilings={
                bidders: rows.filter(~is_launchable())["revenue_lift"].max()
                for bidders, rows in by_bidders.items()
            },
            worlds=_worlds(results),
            world_labels=WORLD_LABELS,
            movers=_movers(results),
            slices=_slices(results),
            against_truth=_against_truth(results),
            charts=charts,
            config=results.settings.model_dump_json(indent=2, exclude_defaults=True),
            vega=vega(),
            version=version("auction-replay"),
            good_fidelity=GOOD_FIDELITY,
            good_calibration=GOOD_CALIBRATION,
        )
    )


def _best(results: StudyResults, rows: pl.DataFrame) -> Rows:
    """The best of each family within the limits, and every policy of a short list."""
    ranked = rows.filter(pl.col("number") > 0).sort("revenue", descending=True, maintain_order=True)
    if len(ranked) <= 2 * _TOP_POLICIES:
        return ranked.to_dicts()
    allowed = ranked.filter(
        recommendable(), within_limits(results.settings.study), pl.col("revenue_lift") > 5e-4
    )
    return (
        allowed.filter((pl.int_range(pl.len()) < 3) | pl.col("policy").is_first_distinct())
        .head(2 * _TOP_POLICIES)
        .to_dicts()
    )


def _worlds(results: StudyResults) -> Rows:
    """The lifts in each world of the policy that the page looks into, if there are several."""
    table, number = results.ranges.worlds, results.impact.number
    if len(results.strategies.worlds) < 2 or number is None or table.is_empty():
        return []
    return table.filter(number=number).to_dicts()


def _extremes(rows: pl.DataFrame, change: pl.Expr, count: int) -> Rows:
    ranked = rows.sort(change, descending=True, maintain_order=True)
    return (
        ranked if len(ranked) <= 2 * count else pl.concat([ranked.head(count), ranked.tail(count)])
    ).to_dicts()


def _movers(results: StudyResults) -> dict[str, Rows]:
    """The advertisers whose spend, clicks and price move most, once bids have settled if that is
    known.
    """
    table = results.impact.advertisers
    if table.is_empty():
        return {}
    rows = table.filter(pl.col("bidders") == pl.col("bidders").last())
    movers = {
        name: _extremes(rows, pl.col(name) - pl.col(f"{name}_logged"), _EXTREMES)
        for name in ("spend", "clicks")
    }
    # A price that hardly anybody pays may move by any amount.
    busy = rows.filter(pl.col("clicks") >= pl.col("clicks").median())
    for name in ("price", "cost_per_conversion", "return_on_spend"):
        if name in busy:
            movers[name] = _extremes(
                busy.drop_nulls(f"{name}_lift"), pl.col(f"{name}_lift"), _EXTREMES
            )
    return movers


def _slices(results: StudyResults) -> dict[str, tuple[Rows, int]]:
    table = results.impact.table
    if table.is_empty():
        return {}
    parts = table.filter(pl.col("bidders") == pl.col("bidders").last()).group_by(
        "slice", maintain_order=True
    )
    change = pl.col("revenue") - pl.col("revenue_logged")
    return {
        name: (
            rows.to_dicts() if len(rows) <= _MOST_SLICES else _extremes(rows, change, _EXTREMES),
            len(rows),
        )
        for (name,), rows in parts
        if len(rows) > 1 and name != "placement"
    }


def _against_truth(results: StudyResults) -> dict[str, float | None]:
    if not results.truth:
        return {}
    ads = results.ads().join(results.truth.ads, on=AD).filter(pl.col("impressions") >= _WELL_SHOWN)
    errors = {
        name: (pl.col(name) / pl.col(f"true_{name}") - 1).abs().median()
        for name in ("value", "ctr")
    }
    return ads.select(**errors).row(0, named=True)
