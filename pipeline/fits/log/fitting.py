"""List the log's ads, campaigns and placements, and sample its auctions."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import polars as pl

from estimators.shards import Shards
from pipeline.errors import InputError
from pipeline.fits.log import notices
from pipeline.fits.log.partial_days import partial_days, short_log_warning
from pipeline.fits.log.placements import by_placement, profile
from pipeline.fits.log.stored import LogSummary, PlacementSummary
from pipeline.fits.log.units import count_units, reserve_unit
from pipeline.fits.log.unlogged_caps import Histories, unlogged_caps
from pipeline.logs.assembly.hashing import HASH_RANGE
from pipeline.logs.drift import mixed_units, require_no_drift
from pipeline.logs.provenance.merging import first_rejects, merged_provenance
from pipeline.logs.provenance.reading import reading_settings
from pipeline.logs.provenance.unused import unused_warnings
from pipeline.logs.strings import compact, starts_of
from pipeline.passes import ad_sums
from pipeline.passes.batch import AD
from pipeline.passes.stored_log import StoredLog
from pipeline.schema import COLUMNS, SEVERAL, extra, stored_name, their_name
from pipeline.store.store import Day, read_shard
from pipeline.warnings.notice import Notice

_SAMPLE_AUCTIONS = 20_000
_SAMPLE_ROWS = 400_000
# These columns are dropped from the sample if the log lacks them, as a batch treats any column that
# is present as data.
_ONLY_IF_LOGGED = {
    "score_bonus",
    "conversion_rate",
    "converted",
    "conversion_value",
    "max_bid",
    "slots",
    "score",
}


_DRIFT_ROWS = 3000  # The rows sampled from each day for the check of drift.


class _ShardSummary(NamedTuple):
    """What is kept of each shard, beside its sums by ad."""

    profile: pl.DataFrame
    sample: pl.DataFrame
    times: pl.DataFrame
    histories: Histories
    units: pl.DataFrame
    highest_quality: float
    qualities_above_one: int
    weight: float
    bids_over_ceiling: int
    bids_far_under_ceiling: int


def summarise_log(stored: StoredLog) -> LogSummary:
    for day in stored.days:
        if day.source.reading != reading_settings(stored.settings):
            raise InputError(
                f"{day.day} was read with other [columns] or [input] settings. Materialise "
                "it again."
            )
    extras = sorted(set.intersection(*(set(day.source.extras) for day in stored.days)))
    times = [name for name in extras if name == extra(their_name(name) or "", "time")]
    extras = [name for name in extras if name == extra(their_name(name) or "")]
    numbers = [extra(their_name(name) or "", "number") for name in extras]
    read = [*COLUMNS, *extras, *numbers, *times]
    features = list(map(stored_name, stored.settings.clicks.features))
    if missing := set(features) - {*extras, *COLUMNS}:
        raise InputError(
            f"Some days were read without {their_name(min(missing))!r}. Materialise them again, "
            "having put back any of their files that were archived."
        )
    auctions, rows = (
        sum(getattr(day, size) for day in stored.days) for size in ("auctions", "rows")
    )
    limit = int(HASH_RANGE * min(1, _SAMPLE_AUCTIONS / auctions, _SAMPLE_ROWS / rows))

    default_unit = stored.settings.input.bid_unit
    has_requests = SEVERAL in stored.settings.columns.get("auction_id", "")

    def survey(shard: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame, _ShardSummary]:
        firsts = shard.select("keyword", "weight", "timestamp")[
            starts_of(shard["auction_hash"].to_numpy())
        ]
        found = _ShardSummary(
            profile(shard),
            compact(shard.filter(pl.col("auction_hash") < limit)),
            firsts.select(first=pl.min("timestamp"), last=pl.max("timestamp"), auctions=pl.len()),
            Histories.of(shard, -(-rows // _SAMPLE_ROWS), has_requests=has_requests),
            count_units(shard, default_unit),
            shard["quality"].fill_null(1.0).to_numpy().max(),
            int((shard["quality"] > 1).sum()),
            firsts["weight"].fill_null(1.0).to_numpy().sum(),
            int((shard["bid"] > shard["max_bid"] * (1 + 1e-9)).sum()),
            int(((shard["bid"] > 0) & (shard["bid"] * notices.FAR_UNDER < shard["max_bid"])).sum()),
        )
        counts = (
            part.group_by(name=name).agg(count=pl.len().cast(pl.Int64), column=pl.lit(name))
            for part, name in (
                (firsts, "keyword"),
                (shard.select("campaign_id").drop_nulls(), "campaign_id"),
            )
        )
        return ad_sums.sum_by_ad(shard, features, default_unit), pl.concat(counts), found

    surveys: list[_ShardSummary] = []
    counts: list[pl.DataFrame] = []

    def sums() -> Iterator[pl.DataFrame]:
        load = partial(read_shard, columns=[*read, "auction_hash"])
        for by_ad, more, found in Shards(stored.shards(), load, stored.mapper).map(survey):
            surveys.append(found)
            counts[:] = [
                pl.concat([*counts, more]).group_by("name", "column").sum().select(more.columns)
            ]
            yield by_ad

    def counted(column: str, things: str) -> pl.DataFrame:
        rows = counts[0].filter(column=column).sort("name")
        return rows.select(pl.col("name").alias(column), pl.col("count").alias(things))

    ads = ad_sums.ad_table(ad_sums.add_up(sums(), *AD), features)
    days = [day.day for day in stored.days for _ in day.shards]
    profiles = pl.concat(
        found.profile.with_columns(day=pl.lit(day))
        for found, day in zip(surveys, days, strict=True)
    )
    spans = pl.concat(
        found.times.with_columns(day=pl.lit(day)) for found, day in zip(surveys, days, strict=True)
    )
    by_day = profiles.drop("name").group_by("day", maintain_order=True).sum()
    total, placements = (
        by_day.drop("day").sum().row(0, named=True),
        by_placement(profiles.drop("day")),
    )
    columns = [name for name in COLUMNS if total[name]]
    _require_on_every_day(columns, by_day)
    by_unit = pl.concat(found.units for found in surveys).group_by("bid_unit").sum()
    units = by_unit.sort("rows", "bid_unit", descending=[True, False])["bid_unit"].to_list()
    above_one = sum(found.qualities_above_one for found in surveys) / rows
    of_reserves, unit_warnings = reserve_unit(
        units, default_unit, share_above_one=above_one if total["quality"] else None
    )
    source = merged_provenance(stored.store, stored.days)
    log = LogSummary(
        table=ads,
        auctions=auctions,
        rows=rows,
        days=by_day["day"].to_list(),
        clicks_by_day=by_day["clicked"].to_list(),
        shown_by_day=by_day["position"].to_list(),
        columns=columns,
        extras=extras,
        deepest_position=placements["deepest_position"].to_numpy().max(),
        highest_quality=max(found.highest_quality for found in surveys),
        # Rounded, as the click fit must start from the very same numbers in any row order.
        mean_weight=float(f"{sum(found.weight for found in surveys) / auctions:.4g}"),
        source=source,
        rejects=first_rejects(stored.store, stored.days),
        markets=counted("keyword", "auctions"),
        sample_rows=pl.DataFrame(),
        named_placements=[
            PlacementSummary(**row, shown=row["position"], columns=[n for n in COLUMNS if row[n]])
            for row in placements.iter_rows(named=True)
            if total["placement"]
        ],
        campaigns=counted("campaign_id", "rows"),
        bid_units=units,
        default_unit=default_unit,
        reserve_unit=of_reserves,
        slots_as_shown=stored.settings.input.slots_as_shown,
        unlogged_caps=unlogged_caps([found.histories for found in surveys]),
        partial_days=partial_days(spans, stored.settings.input.time_zone),
    )
    if log.slots_as_shown and not all(each.has("position") for each in log.placements):
        raise InputError(
            "input.slots_as_shown needs to know which ads were shown, on every placement. Name "
            "position or shown under [columns]."
        )
    sample = pl.concat(found.sample for found in surveys).sort("auction_hash", maintain_order=True)
    absent = _ONLY_IF_LOGGED - {*columns}
    assumptions = [
        *unused_warnings(source, stored.settings.input, total["position"]).values(),
        *_drift(stored, surveys),
        *short_log_warning(log.duration, auctions),
        *notices.of_assumptions(stored.settings.input, log),
    ]
    warnings = [
        *notices.of_reading(log, total["unshown_clicks"]),
        *notices.of_missing_days(log.days, stored.window),
        *unit_warnings,
        *notices.of_ceilings(
            total["max_bid"],
            over=sum(found.bids_over_ceiling for found in surveys),
            far_under=sum(found.bids_far_under_ceiling for found in surveys),
        ),
        *stored.store.warnings(),
        *notices.of_structure(log, profiles["name"].n_unique()),
    ]
    return log.model_copy(
        update={
            "sample_rows": log.numbers.numbered(sample, sample.drop(absent).columns),
            "warnings": assumptions + warnings,
            "assumptions": assumptions,
        }
    )


def _drift(stored: StoredLog, surveys: list[_ShardSummary]) -> list[Notice]:
    def named(day: Day) -> str:
        files = " and ".join(file.path for file in day.source.logs)
        return f"{day.day} in {files}" if len(day.source.logs) <= 2 else day.day

    names = (named(day) for day in stored.days for _ in day.shards)
    parts = (
        found.sample.head(_DRIFT_ROWS).with_columns(part=pl.lit(name))
        for found, name in zip(surveys, names, strict=True)
    )
    sample = pl.concat(parts).filter(pl.int_range(pl.len()).over("part") < _DRIFT_ROWS)
    return require_no_drift(sample, stored.settings.input) or mixed_units(sample)


def _require_on_every_day(columns: list[str], by_day: pl.DataFrame) -> None:
    for name in columns:
        gaps = by_day.filter(pl.col(name) < pl.col("rows"))["day"]
        if not COLUMNS[name].gaps and len(gaps):
            raise InputError(
                f"{gaps[0]} has no {name}, but other stored days have. Materialise every day again."
            )
