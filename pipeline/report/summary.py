"""`summary.json`."""

from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic_core import to_json

from pipeline.report.findings import Findings
from pipeline.settings import Settings
from pipeline.steps.catalogue import Catalogue
from pipeline.steps.clicks import Clicks
from pipeline.storage import FORMAT_VERSION, UNDATED

SUMMARY = "summary.json"


def study_summary(found: Findings) -> dict[str, Any]:
    rule, logged = found.rule, found.frontier.table.row(0, named=True)
    return {
        **click_summary(found.settings, found.log, found.clicks),
        "logged_rule": rule.policy,
        "logged_rule_sources": rule.sources,
        "fidelity": {"position_match": rule.position_match, "price_match": rule.price_match},
        "observed": {
            "revenue": found.replays.observed_revenue,
            "clicks": found.replays.observed_clicks,
        },
        "replayed": {"revenue": logged["revenue"], "clicks": logged["clicks"]},
        "values": found.values.model_dump(exclude={"warnings"}),
        "distributions": found.distributions.model_dump(exclude={"warnings"}),
        "recommendation": found.frontier.recommendation,
        "warnings": found.warnings,
    }


def click_summary(settings: Settings, log: Catalogue, clicks: Clicks) -> dict[str, Any]:
    source = log.source
    return {
        "format_version": FORMAT_VERSION,
        "auctions": log.auctions,
        "rows": log.rows,
        "days": [day for day in log.days if day != UNDATED],
        "click_model": clicks.model_dump(
            include={"name", "fitted", "position_effects", "converged", "held_out", "test"}
        ),
        "warnings": log.warnings + clicks.warnings,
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
