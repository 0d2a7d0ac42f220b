"""Build and write `summary.json`, the machine-readable summary of a study."""

import json
from pathlib import Path
from typing import Any

import polars as pl
from pydantic_core import to_json

from pipeline.config import Settings
from pipeline.config.policies import BASELINE
from pipeline.config.responses import ADAPTIVE, FIXED
from pipeline.evaluation.choice.recommendation import HeldOutLift
from pipeline.fits.clicks.stored import ClickFit
from pipeline.fits.distributions import Distributions
from pipeline.fits.log.stored import LogSummary
from pipeline.fits.rule.stored import LoggedRule, PlacementRule
from pipeline.fits.values.stored import ValueFit
from pipeline.report.advice import Advice
from pipeline.report.age import Age
from pipeline.report.results import StudyResults
from pipeline.store.documents import FORMAT_VERSION
from pipeline.store.manifest import fingerprint_of
from pipeline.store.store import UNDATED
from pipeline.versions import versions
from pipeline.warnings.ranking import ranked

SUMMARY = "summary.json"
_OF_A_PLACEMENT = {"position_effects", "position_effects_se", "identified"}


def study_summary(results: StudyResults) -> dict[str, Any]:
    rule, logged = results.rule, results.replays.table.row(0, named=True)
    of_pages = click_summary(results.settings, results.log, results.clicks, results.day_digests)
    return {
        **of_pages,
        **of_logged_rule(rule),
        "fidelity": rule.matches()
        | {"good": None if results.is_unchecked else not results.has_poor_fidelity},
        "placements": _with_rules(of_pages["placements"], rule),
        "bid_units": results.log.bid_units,
        "reserve_unit": results.log.reserve_unit,
        "conversions": results.conversions.summary(),
        "observed": {
            "revenue": results.replays.observed_revenue,
            "clicks": results.replays.observed_clicks,
        },
        "replayed": {"revenue": logged["revenue"], "clicks": logged["clicks"]},
        "values": of_values(results.values),
        "distributions": of_distributions(results.distributions),
        "strategies": results.strategies.summary(),
        "range_widths": _range_widths(results),
        "recommendation": _recommendation(results),
        "casualties": results.impact.coverage_loss,
        "keyword_settings": results.keywords.model_dump(include={"single", "gains"}),
        "placement_settings": results.placements.model_dump(include={"single", "tuned", "gains"})
        | {"better": not results.placements.table.is_empty()},
        "warnings": results.warnings,
        "assumptions": results.assumptions,
        "coded_warnings": results.coded_warnings,
        "answer": Advice.of(results),
    }


def _with_rules(placements: dict[str, Any], logged: LoggedRule) -> dict[str, Any]:
    """Add each placement's rule and fidelity to what is known of its clicks."""
    return {
        name: of_rule(rule) | clicks
        for (name, clicks), rule in zip(placements.items(), logged.each, strict=False)
    }


def _recommendation(results: StudyResults) -> dict[str, Any]:
    """Describe the rule to run, which may be the logged one, with the lifts that decided it."""
    answer = results.recommendation
    if answer.candidate and answer.change:
        best = answer.candidate
        keys = {"policy": best.policy, **best.rule.model_dump(), **best.decisive.model_dump()}
    else:
        lifts = {
            key: 0.0 if key.startswith(results.metrics) else None
            for key in HeldOutLift.model_fields
        }
        nothing = {**lifts, "bidders": FIXED.name}
        keys = {"policy": BASELINE, **results.rule.rule.model_dump(), **nothing}
    said = answer.model_dump(include={"change", "text", "split_tests"})
    return {**said, **keys, "candidate": answer.candidate}


def _range_widths(results: StudyResults) -> list[dict[str, Any]]:
    """The range of revenue, and the sources of its width, for each policy that was settled."""
    table = results.ranges.table
    if table.is_empty():
        return []
    return table.filter(pl.col("number") > 0, bidders=ADAPTIVE.name, metric="revenue").to_dicts()


def click_summary(
    settings: Settings, log: LogSummary, clicks: ClickFit, day_digests: dict[str, str]
) -> dict[str, Any]:
    source = log.source
    return {
        "format_version": FORMAT_VERSION,
        "auctions": log.auctions,
        "rows": log.rows,
        "days": [day for day in log.days if day != UNDATED],
        "age": Age.of(log.days, settings).summary(),
        "click_model": of_clicks(clicks),
        "placements": of_placement_clicks(log, clicks),
        "warnings": log.warnings + clicks.warnings,
        "assumptions": log.assumptions + clicks.assumptions,
        "coded_warnings": ranked(
            log.warnings + clicks.warnings, log.assumptions + clicks.assumptions
        ),
        "provenance": {
            "inputs": {"logs": source.logs, "clicks": source.clicks},
            "ignored_columns": source.ignored_columns,
            "simulated": log.is_simulated(settings),
            "config": settings.model_dump(exclude_none=True),
            "version": versions()["auction-replay"],
            "seed": settings.study.seed,
            "versions": versions(),
            "fingerprint": fingerprint_of(day_digests),
        },
    }


def of_rule(rule: PlacementRule) -> dict[str, Any]:
    return {
        "logged_rule": rule.keys(),
        "logged_rule_sources": rule.sources,
        "fidelity": rule.matches(),
    } | rule.model_dump(include={"inferred_parameters", "formula_match"}, exclude_defaults=True)


def of_logged_rule(rule: LoggedRule) -> dict[str, Any]:
    found = {"floors": rule.floors.to_dicts(), "score_rows": rule.score_rows.to_dicts()}
    return of_rule(rule) | {key: rows for key, rows in found.items() if rows}


def of_clicks(clicks: ClickFit) -> dict[str, Any]:
    checks = {"converged", "held_out", "test", "calibration"}
    figures = clicks.model_dump(include={"name", "fitted", "crowding", *_OF_A_PLACEMENT, *checks})
    signals = [signal.column.name for signal in clicks.signals.each]
    return figures | ({"signals": signals, "scores": clicks.scores} if signals else {})


def of_placement_clicks(log: LogSummary, clicks: ClickFit) -> dict[str, Any]:
    return {
        placement.name: {"auctions": placement.auctions, **own.model_dump(include=_OF_A_PLACEMENT)}
        for placement, own in zip(log.named_placements, clicks.each, strict=False)
    }


def of_values(values: ValueFit) -> dict[str, Any]:
    return values.model_dump(include={"method", "reason", "sne_share", "mean_deviation", "audit"})


def of_distributions(distributions: Distributions) -> dict[str, Any]:
    return distributions.model_dump(exclude={"table", "warnings", "keywords", "quantiles", "ranks"})


def as_in_json(summary: dict[str, Any]) -> dict[str, Any]:
    """The summary as a reader of the file would find it."""
    plain: dict[str, Any] = json.loads(to_json(summary, inf_nan_mode="null"))
    return plain


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    (folder / SUMMARY).write_bytes(to_json(summary, indent=2, inf_nan_mode="null") + b"\n")
