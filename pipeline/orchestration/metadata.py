"""What a materialisation shows in the UI."""

import base64
import math
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote

import dagster as dg

from pipeline.nightly.checks import Verdict
from pipeline.orchestration.project import Project
from pipeline.report.advice import Advice
from pipeline.report.charts.gallery import step_chart
from pipeline.report.charts.pictures import to_png
from pipeline.report.charts.style import Spec
from pipeline.report.export import REPORT
from pipeline.report.results import StudyResults
from pipeline.schema import Column
from pipeline.steps.step import Step
from pipeline.steps.study import Study

Shown = dict[str, Any]


def log_schema(columns: Mapping[str, Column]) -> dg.TableSchema:
    return dg.TableSchema(
        [dg.TableColumn(name, column.kind, column.meaning) for name, column in columns.items()]
    )


def of_step(study: Study, step: Step[Any]) -> Shown:
    result = study[step]
    shown: Shown = {name: figure for name, figure in result.figures().items() if figure is not None}
    shown["days_used"] = ", ".join(day.day for day in study.days)
    if result.warnings:
        shown["warnings"] = bullets([f"{text} [{text.code}]" for text in result.warnings])
    if columns := [dg.TableColumn(name, str(dtype)) for name, dtype in result.table.schema.items()]:
        shown |= {
            "dagster/column_schema": dg.TableSchema(columns),
            "dagster/row_count": len(result.table),
        }
    if study.settings.report.pictures and (chart := step_chart(study.decision, step.lazy.name)):
        shown["plot"] = picture(chart)
    return shown


def of_report(
    project: Project, folder: str, results: StudyResults, charts: dict[str, Spec]
) -> Shown:
    shown: Shown = {
        "result": results.recommendation.text,
        **link(project, "report", f"{folder}/{REPORT}"),
    }
    answer = Advice.of(results)
    shown |= {name: bullets(getattr(answer, name)) for name in ("risks", "assumed", "next_step")}
    if best := results.recommendation.candidate:
        # The best candidate's, even if it is not advised, so that the plots have no gaps.
        lifts = {"launch_lift": best.launch, "settled_lift": best.long_run}
        shown |= _numbers({name: lift.revenue_lift for name, lift in lifts.items() if lift})
    shown["change_advised"] = int(results.recommendation.change)
    shown["path"] = dg.MetadataValue.path(project.exports.folder / folder / REPORT)
    if results.settings.report.pictures and (chart := charts.get("revenue_clicks")):
        shown["frontier"] = picture(chart)
    return shown


def link(project: Project, name: str, page: str) -> Shown:
    return (
        {name: dg.MetadataValue.url(f"{project.reports_url}/{quote(page)}")}
        if project.reports_url
        else {}
    )


def check_result(name: str, verdict: Verdict, asset: dg.AssetKey) -> dg.AssetCheckResult:
    severity = (
        dg.AssetCheckSeverity.ERROR if verdict.outcome == "block" else dg.AssetCheckSeverity.WARN
    )
    # As metadata it is plain text, where a description would be read as Markdown.
    return dg.AssetCheckResult(
        asset_key=asset,
        check_name=name,
        passed=verdict.outcome == "pass",
        severity=severity,
        metadata={"finding": verdict.text, **_numbers(verdict.figures)},
    )


def _numbers(figures: Mapping[str, float | None]) -> Shown:
    """Keep the figures that Dagster can plot, as Python's own numbers."""
    return {
        name: figure if isinstance(figure, int) else float(figure)
        for name, figure in figures.items()
        if figure is not None and math.isfinite(figure)
    }


def bullets(lines: list[str]) -> dg.MetadataValue[str]:
    """Markdown in which the lines, which may quote users' text, stay text."""
    escaped = (re.sub(r"([!-/:-@\[-`{-~])", r"\\\1", " ".join(line.split())) for line in lines)
    return dg.MetadataValue.md("\n".join(f"- {line}" for line in escaped))


def picture(spec: Spec) -> dg.MetadataValue[str]:
    return dg.MetadataValue.md(
        f"![](data:image/png;base64,{base64.b64encode(to_png(spec, 1)).decode()})"
    )
