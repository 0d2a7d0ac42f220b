"""`summary.json`."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

import polars as pl
from pydantic_core import to_json

from pipeline.config import Settings
from pipeline.config.policies import BASELINE
from pipeline.config.responses import ADAPTIVE, FIXED
from pipeline.evaluation.recommendation import HeldOutLift
from pipeline.fitted.clicks import ClickFit
from pipeline.fitted.log import LogSummary
from pipeline.fitted.rule import LoggedRule
from pipeline.report.age import Age
from pipeline.report.answer import Answer
from pipeline.report.results import StudyResults
from pipeline.report.warning_codes import ranked
from pipeline.store.documents import FORMAT_VERSION
from pipeline.store.store import UNDATED

SUMMARY = "summary.json"


def study_summary(results: StudyResults) -> dict[str, Any]:
    rule, logged = results.rule, results.replays.table.row(0, named=True)
    of_clicks = click_summary(results.settings, results.log, results.clicks)
    return {
        **of_clicks,
        "logged_rule": rule.keys(),
        "logged_rule_sources": rule.sources,
        "fidelity": rule.matches()
        | {"good": None if results.is_unchecked else not results.has_poor_fidelity},
        "placements": _with_rules(of_clicks["placements"], rule),
        "bid_units": results.log.bid_units,
        "reserve_unit": results.log.reserve_unit,
        "conversions": results.conversions.summary(),
        "observed": {
            "revenue": results.replays.observed_revenue,
            "clicks": results.replays.observed_clicks,
        },
        "replayed": {"revenue": logged["revenue"], "clicks": logged["clicks"]},
        "values": results.values.model_dump(
            include={"method", "reason", "sne_share", "mean_deviation", "audit"}
        ),
        "distributions": results.distributions.model_dump(exclude={"table", "warnings"}),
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
        "answer": Answer.of(results),
    }


def _with_rules(placements: dict[str, Any], logged: LoggedRule) -> dict[str, Any]:
    """Add each placement's rule and fidelity to what is known of its clicks."""
    return {
        name: {
            "logged_rule": rule.keys(),
            "logged_rule_sources": rule.sources,
            "fidelity": rule.matches(),
            **clicks,
        }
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


def click_summary(settings: Settings, log: LogSummary, clicks: ClickFit) -> dict[str, Any]:
    source = log.source
    return {
        "format_version": FORMAT_VERSION,
        "auctions": log.auctions,
        "rows": log.rows,
        "days": [day for day in log.days if day != UNDATED],
        "age": Age.of(log.days, settings).summary(),
        "click_model": clicks.model_dump(
            include={
                "name",
                "fitted",
                "position_effects",
                "position_effects_se",
                "converged",
                "identified",
                "held_out",
                "test",
                "calibration",
            }
        ),
        "placements": {
            placement.name: {
                "auctions": placement.auctions,
                **its.model_dump(include={"position_effects", "position_effects_se", "identified"}),
            }
            for placement, its in zip(log.named_placements, clicks.each, strict=False)
        },
        "warnings": log.warnings + clicks.warnings,
        "assumptions": log.assumptions + clicks.assumptions,
        "coded_warnings": ranked(
            log.warnings + clicks.warnings, log.assumptions + clicks.assumptions, log
        ),
        "provenance": {
            "inputs": {"logs": source.logs, "clicks": source.clicks},
            "ignored_columns": source.ignored_columns,
            "simulated": settings.input.simulated or source.simulated,
            "config": settings.model_dump(exclude_none=True),
            "version": version("auction-replay"),
            "seed": settings.study.seed,
        },
    }


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    (folder / SUMMARY).write_bytes(to_json(summary, indent=2, inf_nan_mode="null") + b"\n")
