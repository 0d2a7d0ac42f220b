"""The daily tables of auctions and clicks, and their checks."""

import warnings
from collections.abc import Iterator
from typing import Any

import dagster as dg

from pipeline.logs.schema import CLICK_LOG, COLUMNS
from pipeline.orchestration import metadata
from pipeline.orchestration.project import Project, plain_failure
from pipeline.storage import UNDATED

AUCTIONS, CLICKS = "daily_auctions", "daily_clicks"


def daily_tables(partitions: dg.DailyPartitionsDefinition | None) -> dg.AssetsDefinition:
    tables = {
        AUCTIONS: ("The validated auction log, as Parquet shards of whole auctions.", COLUMNS),
        CLICKS: (
            (
                "Clicks matched to their impressions, and kept in the auctions' shards under "
                "the auction's day."
            ),
            CLICK_LOG.columns,
        ),
    }
    specs = [
        dg.AssetSpec(
            name,
            description=description,
            group_name="logs",
            kinds={"parquet"},
            partitions_def=partitions,
            metadata={"dagster/column_schema": metadata.log_schema(columns)},
        )
        for name, (description, columns) in tables.items()
    ]
    checks = [
        dg.AssetCheckSpec(
            "schema_and_rejects",
            asset=AUCTIONS,
            blocking=True,
            description=(
                "The files can be read, and few auctions are rejected. A day that fails is not "
                "stored."
            ),
        ),
        dg.AssetCheckSpec(
            "volume",
            asset=AUCTIONS,
            description=(
                "Auctions and clicks are within half to twice the median of the week before."
            ),
        ),
    ]

    def ingest_days(context: dg.AssetExecutionContext, project: Project) -> Iterator[Any]:
        wanted = list(context.partition_keys) if partitions else [UNDATED]
        with plain_failure():
            days = project.days()
            refreshed = days.refresh(wanted)
        schema = metadata.check_result("schema_and_rejects", refreshed.verdict, AUCTIONS)
        if refreshed.verdict.outcome == "block":
            yield schema
            raise dg.Failure(refreshed.verdict.text, allow_retries=False)
        context.log.info(f"Days read: {', '.join(refreshed.read) or 'none, as none has changed'}.")
        stored = {day.day: day for day in project.store.days()}
        for name in wanted:
            day, key = stored.get(name), name if partitions else None
            figures = {"auctions": day.auctions if day else 0, "read_again": name in refreshed.read}
            context.add_asset_metadata(
                figures | {"dagster/row_count": day.rows if day else 0}, AUCTIONS, key
            )
            context.add_asset_metadata(
                {"dagster/row_count": days.clicks(day) if day else 0}, CLICKS, key
            )
        yield dg.MaterializeResult(
            asset_key=AUCTIONS,
            check_results=[schema, metadata.check_result("volume", days.volume(wanted), AUCTIONS)],
        )
        yield dg.MaterializeResult(asset_key=CLICKS)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.BetaWarning)
        # A backfill then reads the logs once, and refits once.
        policy = dg.BackfillPolicy.single_run() if partitions else None
        return dg.multi_asset(
            name="daily_tables", specs=specs, check_specs=checks, backfill_policy=policy
        )(ingest_days)
