"""The daily tables of auctions and clicks, and their checks."""

import warnings
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import dagster as dg

from pipeline.nightly.days import Days
from pipeline.nightly.window import today
from pipeline.orchestration import metadata, retries
from pipeline.orchestration.names import Names
from pipeline.orchestration.partitions import record_first_day
from pipeline.orchestration.project import plain_failure, project_of
from pipeline.schema import CLICK_LOG, COLUMNS
from pipeline.store.store import UNDATED, Day

AUCTIONS, CLICKS = "daily_auctions", "daily_clicks"
_BACKFILL = "dagster/backfill"

Upstream = str | Sequence[str] | dg.AssetKey | dg.AssetSpec | dg.AssetsDefinition

_TABLES = {
    AUCTIONS: ("The validated auction log, as Parquet shards of whole auctions.", COLUMNS),
    CLICKS: (
        (
            "Clicks matched to their impressions, and kept in the auctions' shards under the "
            "auction's day."
        ),
        CLICK_LOG.columns,
    ),
}


def daily_tables(
    names: Names, partitions: dg.DailyPartitionsDefinition | None, upstream: Iterable[Upstream]
) -> dg.AssetsDefinition:
    auctions = names.key(AUCTIONS)
    # Any file may hold rows of any day. This mapping also loads beside every kind of partition.
    deps = [dg.AssetDep(key, partition_mapping=dg.AllPartitionMapping()) for key in _keys(upstream)]
    specs = [
        dg.AssetSpec(
            names.key(name),
            deps=deps,
            description=description,
            group_name=names.of("logs"),
            kinds={"parquet"},
            partitions_def=partitions,
            metadata={"dagster/column_schema": metadata.log_schema(columns)},
        )
        for name, (description, columns) in _TABLES.items()
    ]
    checks = [
        dg.AssetCheckSpec(
            "schema_and_rejects",
            asset=auctions,
            blocking=True,
            description=(
                "The day's files have come and can be read, and few auctions are rejected. A day "
                "that fails is not materialized."
            ),
        ),
        dg.AssetCheckSpec(
            "volume",
            asset=auctions,
            description=(
                "Auctions and clicks are within half to twice the median of the week before."
            ),
        ),
    ]

    def ingest_days(context: dg.AssetExecutionContext) -> Iterator[Any]:
        project, instance = project_of(context, names), context.instance
        is_chosen = partitions and (context.has_partition_key or context.has_partition_key_range)
        run_id = context.run.run_id
        instance.add_run_tags(run_id, {retries.CONFIG: project.config_digest()})
        with plain_failure():
            project.exports.start_index()
            days = project.days()
            wanted = _chosen(context, days) if is_chosen else _unless_chosen(days)
            refreshed = days.refresh(wanted)
            record_first_day(project.store)
            window, stored = project.window(), project.store.days()
        context.log.info(f"Days read: {', '.join(refreshed.read) or 'none, as none has changed'}.")
        is_blocked = refreshed.verdict.outcome == "block"

        # A run that was killed may have stored days that it never showed.
        unshown = {*window} - instance.get_materialized_partitions(auctions) - {UNDATED}
        due = {*refreshed.read} | (
            unshown - {*wanted} if is_blocked else {*unshown, *wanted, UNDATED}
        )
        shown = [day for day in stored if day.day in due]
        clicks = {day.day: days.clicks(day) for day in shown}
        for day in shown:
            yield from _materializations(names, day, clicks[day.day], day.day in refreshed.read)

        # A backfill may start long before the log does, and those days are not missing.
        first = stored[0].day if stored and window != [UNDATED] else UNDATED
        now = today(days.settings)
        dated = [day for day in wanted if first <= day < now]
        checked = sorted({*clicks, *([] if is_blocked else dated)}) or window[-1:]
        yield metadata.check_result(
            "schema_and_rejects",
            replace(refreshed.verdict, figures=_rejects(days, {*wanted, *checked})),
            auctions,
        )
        if shown or (checked and not is_blocked):
            newest = shown[-1] if shown else stored[-1]
            figures = {"auctions": newest.auctions, "clicks": days.clicks(newest)}
            yield metadata.check_result(
                "volume", replace(days.volume(checked), figures=figures), auctions
            )
        if is_blocked:
            instance.add_run_tags(run_id, {retries.BLOCKED: "true"})
            raise dg.Failure(refreshed.verdict.text, allow_retries=False)
        if is_chosen and _BACKFILL in context.run.tags and context.job_name != names.of("study"):
            # A backfill from the asset graph fails unless each of its days is shown as made.
            not_due = {day for day in context.partition_keys if not first <= day < now}
            yield from _nothing_due(names, sorted(not_due - clicks.keys()))
        with _without_asset_events(context):
            for spec in specs:
                yield dg.MaterializeResult(asset_key=spec.key)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", dg.BetaWarning)
        # A backfill then reads the logs once, and refits once.
        policy = dg.BackfillPolicy.single_run() if partitions else None
        return dg.multi_asset(
            name=names.of("daily_tables"),
            specs=specs,
            check_specs=checks,
            backfill_policy=policy,
            required_resource_keys={names.resource},
        )(ingest_days)


def _keys(upstream: Iterable[Upstream]) -> list[dg.AssetKey]:
    keys: list[dg.AssetKey] = []
    is_one = isinstance(upstream, str | dg.AssetKey | dg.AssetSpec | dg.AssetsDefinition)
    given: Iterable[Any] = [upstream] if is_one else upstream
    for asset in given:
        if isinstance(asset, dg.AssetsDefinition):
            keys += sorted(asset.keys)
        elif isinstance(asset, str):
            keys.append(dg.AssetKey.from_user_string(asset))
        else:
            keys.append(dg.AssetDep(asset).asset_key)
    return list(dict.fromkeys(keys))


def _chosen(context: dg.AssetExecutionContext, days: Days) -> list[str]:
    """Return the run's days, less any of a backfill whose log is not yet due."""
    chosen = list(context.partition_keys)
    now = today(days.settings)
    return [day for day in chosen if day < now] or chosen


def _unless_chosen(days: Days) -> list[str]:
    """The days of a run that has no partition."""
    return days.outdated()[0] or [day.day for day in days.store.days()[:1] if day.day == UNDATED]


def _materializations(
    names: Names, day: Day, clicks: int, was_read: bool
) -> Iterator[dg.AssetMaterialization]:
    figures: dict[str, metadata.Shown] = {
        AUCTIONS: {
            "auctions": day.auctions,
            "rejected_auctions": day.source.counts.get("rejected_auctions", 0),
            "read_again": was_read,
            "dagster/row_count": day.rows,
        },
        CLICKS: {"dagster/row_count": clicks},
    }
    for table, shown in figures.items():
        yield dg.AssetMaterialization(
            names.key(table),
            partition=None if day.day == UNDATED else day.day,
            metadata=shown,
            tags={"dagster/data_version": day.digest[:20]},
        )


def _nothing_due(names: Names, days: Sequence[str]) -> Iterator[dg.AssetMaterialization]:
    shown: metadata.Shown = {"note": "No log is due for this day.", "dagster/row_count": 0}
    for day in days:
        for table in _TABLES:
            yield dg.AssetMaterialization(names.key(table), partition=day, metadata=shown)


def _rejects(days: Days, checked: Collection[str]) -> dict[str, float]:
    stored = [day for day in days.store.all_days() if day.day in checked]
    rejected = sum(day.source.counts.get("rejected_auctions", 0) for day in stored)
    read = rejected + sum(day.auctions for day in stored)
    return {"rejected_auctions": rejected, "rejected_share": rejected / read} if read else {}


@contextmanager
def _without_asset_events(context: dg.AssetExecutionContext) -> Iterator[None]:
    """Stop Dagster from recording a materialisation for every day of the run's range.

    Later steps still need the outputs. The tag that does this is set only on this process's copy of
    the run, and only meanwhile, so later steps record their assets as usual.
    """
    tags: Any = context.run.tags
    before = dict(tags)
    tags["dagster/defer_asset_events"] = "true"
    try:
        yield
    finally:
        tags.clear()
        tags.update(before)
