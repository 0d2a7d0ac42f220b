"""`report.html`: one page that needs no network."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl

from pipeline.config.changes import in_brief
from pipeline.config.policy_spec import PolicySpec, is_launchable
from pipeline.config.responses import EQUILIBRIUM, FIXED, RESPONSES
from pipeline.evaluation.choice.price_rises import is_material
from pipeline.evaluation.choice.recommendation import HeldOutLift
from pipeline.evaluation.policies.limits import limits_of, recommendable, within_limits
from pipeline.fits.worlds import WORLD_LABELS
from pipeline.passes.batch import AD
from pipeline.report.advice import Advice, headroom
from pipeline.report.charts.style import CONFIG, Spec
from pipeline.report.explorer import explorer_data
from pipeline.report.html import templates, vega
from pipeline.report.results import StudyResults
from pipeline.simulation.true_lifts import true_lifts
from pipeline.warnings.ranking import IMPACTS

_TOP_POLICIES = 6
_EXTREMES = 5
_MOST_SLICES = 14
_WELL_SHOWN = 500

Rows = list[dict[str, Any]]


def render_page(results: StudyResults, charts: dict[str, Spec]) -> str:
    table, logged = results.frontier.table, results.rule.rule

    def brief(rule: PolicySpec) -> str:
        return in_brief(logged, rule, results.rule.reserve_unit)

    best = results.recommendation.candidate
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
            answer=Advice.of(results),
            coded_warnings=results.coded_warnings,
            impacts=IMPACTS,
            candidate=best,
            limits=limits_of(results.settings.study, at_launch=True),
            explorer=explorer_data(results) | {"style": CONFIG},
            brief=brief,
            describe=lambda row: brief(PolicySpec.of(row)),
            named=lambda number: brief(
                PolicySpec.of(results.policies.table.row(number, named=True))
            ),
            responses=RESPONSES,
            metrics=results.metrics,
            decisive=best.decisive.bidders if best else None,
            candidate_regret=table.filter(number=best.number)["regret"].max() if best else None,
            top={bidders: _best(results, rows) for bidders, rows in by_bidders.items()},
            headroom=headroom(results),
            ceiling=table.filter(~is_launchable(), bidders=EQUILIBRIUM.name)["revenue_lift"].max(),
            by_values=_by_values(results),
            true_lifts=_true_lifts(results),
            worlds=_worlds(results),
            world_labels=WORLD_LABELS,
            movers=_movers(results),
            slices=_slices(results),
            against_truth=_against_truth(results),
            # The explorer takes the place of the fixed charts of the trade-offs.
            charts={
                name: {key: part for key, part in spec.items() if key != "title"}
                for name, spec in charts.items()
                if not name.startswith("revenue_")
            },
            click_scores=results.click_scores()
            .unique("score", keep="first", maintain_order=True)
            .to_dicts(),
            squashing=_squashing(results),
            config=results.settings.model_dump_json(indent=2, exclude_defaults=True),
            vega=vega(),
            version=version("auction-replay"),
        )
    )


def _best(results: StudyResults, rows: pl.DataFrame) -> Rows:
    """Choose the rows for the table of top policies, in order of revenue.

    A short list is shown whole. Otherwise the rows are the best three within the limits, and the
    best of each family.
    """
    ranked = rows.filter(pl.col("number") > 0).sort("revenue", descending=True, maintain_order=True)
    if len(ranked) <= 2 * _TOP_POLICIES:
        return ranked.to_dicts()
    allowed = ranked.filter(
        recommendable(results.settings),
        within_limits(results.settings.study, at_launch=rows["bidders"][0] == FIXED.name),
        pl.col("revenue_lift") > 5e-4,
    )
    return (
        allowed.filter((pl.int_range(pl.len()) < 3) | pl.col("policy").is_first_distinct())
        .head(2 * _TOP_POLICIES)
        .to_dicts()
    )


def _by_values(results: StudyResults) -> Rows:
    best, table = results.recommendation.candidate, results.sensitivity.table
    if not (best and best.long_run) or table.is_empty():
        return []
    return table.filter(number=best.number, bidders=best.long_run.bidders).to_dicts()


def _true_lifts(results: StudyResults) -> dict[str, tuple[HeldOutLift, dict[str, float | None]]]:
    """The candidate's held-out lifts beside its true ones, where the simulator can give those."""
    best, folder = results.recommendation.candidate, results.settings.input.truth
    if not (best and folder):
        return {}
    launch, settled = true_lifts(Path(folder), best.rule, settles=bool(best.long_run))
    pairs = {"on launch day": (best.launch, launch), "once settled": (best.long_run, settled)}
    return {when: (held_out, true) for when, (held_out, true) in pairs.items() if held_out and true}


def _squashing(results: StudyResults) -> list[Rows]:
    """Each large keyword's rows, for as many exponents as fit on a printed page."""
    if (table := results.keywords.settled_squashing).is_empty():
        return []
    halves = table.filter(pl.col("exponent") % 0.5 == 0)
    return [rows.to_dicts() for rows in halves.partition_by("keyword")]


def _worlds(results: StudyResults) -> Rows:
    """Return the examined policy's lifts in each world, if there are several worlds."""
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
    """Return the advertisers whose spend, clicks and price move most, at settled bids if known."""
    table = results.impact.advertisers
    if table.is_empty():
        return {}
    rows = table.filter(pl.col("bidders") == pl.col("bidders").last())
    movers = {
        name: _extremes(rows, pl.col(name) - pl.col(f"{name}_logged"), _EXTREMES)
        for name in ("spend", "clicks")
    }
    busy = rows.filter(is_material())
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
