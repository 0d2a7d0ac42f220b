"""An asset for the daily tables, one for each step, and one for the report."""

from collections.abc import Iterator
from contextlib import contextmanager
from inspect import getdoc
from pathlib import Path
from typing import Any

import dagster as dg

from pipeline import publish
from pipeline.errors import InputError
from pipeline.logs.ingest import ingest
from pipeline.orchestration import metadata
from pipeline.orchestration.project import Project
from pipeline.report.export import REPORT, TABLE_FILES, export
from pipeline.report.findings import Findings
from pipeline.steps.order import STEPS
from pipeline.steps.study import Step


def daily_auctions(days: dg.DailyPartitionsDefinition | None) -> dg.AssetsDefinition:
    @dg.asset(
        name="daily_auctions",
        group_name="logs",
        partitions_def=days,
        # A backfill then reads the logs once, not once a day.
        backfill_policy=dg.BackfillPolicy.single_run() if days else None,
        metadata={"dagster/column_schema": metadata.LOG_SCHEMA},
    )
    def asset(context: dg.AssetExecutionContext, project: Project) -> None:
        """The validated logs, as Parquet shards of whole auctions."""
        with _plain_failure():
            study, wanted = project.study(), context.partition_keys if days else None
            stored = ingest(study.settings, study.store, days=wanted, output=Path(project.out))
        for day in stored:
            figures = {"auctions": day.auctions, "dagster/row_count": day.rows}
            context.add_asset_metadata(figures, partition_key=day.day if days else None)

    return asset


def step_asset(step: Step[Any]) -> dg.AssetsDefinition:
    @dg.asset(
        name=step.name,
        group_name="study",
        description=getdoc(step.compute),
        deps=[need.name for need in step.needs] or ["daily_auctions"],
    )
    def asset(project: Project) -> dg.MaterializeResult[None]:
        with _plain_failure():
            return dg.MaterializeResult(metadata=metadata.of_result(project.study().run(step)))

    return asset


@dg.asset(group_name="study", deps=["monte_carlo", "sensitivity", "impact", "keyword_settings"])
def report(project: Project) -> dg.MaterializeResult[None]:
    """The report, with the frontier, the ads and the summary."""
    with _plain_failure(), publish.staged(project.reports / "latest", TABLE_FILES) as staging:
        found = Findings.of(project.study())
        charts = export(found, staging)
    shown: dict[str, Any] = {"result": found.recommendation.text}
    if project.reports_url:
        shown["report"] = dg.MetadataValue.url(f"{project.reports_url}/latest/{REPORT}")
    shown["path"] = dg.MetadataValue.path(project.reports / "latest" / REPORT)
    if chart := charts.get("revenue_clicks"):
        shown["frontier"] = metadata.picture(chart)
    return dg.MaterializeResult(metadata=shown)


def all_assets(days: dg.DailyPartitionsDefinition | None) -> list[dg.AssetsDefinition]:
    return [daily_auctions(days), *map(step_asset, STEPS), report]


@contextmanager
def _plain_failure() -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise dg.Failure(str(error), allow_retries=False) from None
