"""The step that lists the log's ads and samples its auctions."""

from collections.abc import Iterator
from datetime import date, timedelta

import polars as pl

from estimators.shards import Shards
from pipeline.errors import InputError
from pipeline.fitted.log import LogSummary, shard_paths
from pipeline.logs.assembly.hashing import HASH_RANGE
from pipeline.logs.provenance.merging import MAX_REJECTS, first_rejects, merged_provenance, notes
from pipeline.logs.provenance.reading import reading_settings
from pipeline.schema import COLUMNS, extra, their_name
from pipeline.store.store import UNDATED, Provenance, read_shard
from pipeline.study import ad_sums
from pipeline.study.batch import AD
from pipeline.study.step import Step, Study

_SAMPLE_AUCTIONS = 20_000
_SAMPLE_ROWS = 400_000

_COUNTS = {
    "rejected_auctions": (
        "Auctions left out because a row is bad or contradicts another: {:,}. The rejects table "
        "says why."
    ),
    "split_auctions": "Auctions that run over midnight, and count on their first day: {:,}.",
    "duplicate_rows": "Rows dropped because they repeat another row exactly: {:,}.",
    "superseded_bids": "Rows dropped under repeated_bids: {:,}.",
    "long_auctions": (
        "Auctions whose rows are over an hour apart: {:,}. Check that auction ids are never reused."
    ),
    "repeated_clicks": "Repeat clicks on one impression, which count once: {:,}.",
    "late_clicks": "Clicks that came on a later day, and count on their auction's: {:,}.",
    "unmatched_clicks": "Clicks left out because the auction log has no such auction and ad: {:,}.",
    "rejected_clicks": "Bad rows left out of the click log: {:,}. The rejects table says why.",
    "clicks_of_rejects": "Clicks left out with their rejected auctions: {:,}.",
}


def catalogue(study: Study) -> LogSummary:
    """The log's ads with their counts, and which of the optional columns it fills."""
    for day in study.days:
        if day.source.reading != reading_settings(study.settings):
            raise InputError(
                f"{day.day} was read with other [columns] or [input] settings. Materialise "
                "it again."
            )
    extras = sorted(set.intersection(*(set(day.source.extras) for day in study.days)))
    features = [name if name in COLUMNS else extra(name) for name in study.settings.clicks.features]
    if missing := set(features) - {*extras, *COLUMNS}:
        raise InputError(
            f"Some days were read without {their_name(min(missing))!r}. Materialise them again, "
            "having put back any of their files that were archived."
        )
    auctions, rows = (
        sum(getattr(day, size) for day in study.days) for size in ("auctions", "rows")
    )
    limit = int(HASH_RANGE * min(1, _SAMPLE_AUCTIONS / auctions, _SAMPLE_ROWS / rows))

    def survey(shard: pl.DataFrame) -> tuple[pl.DataFrame, ...]:
        firsts = shard.filter(pl.col("auction_hash").ne_missing(pl.col("auction_hash").shift()))
        return (
            ad_sums.sum_by_ad(shard, features),
            _profile(shard, firsts),
            shard.filter(pl.col("auction_hash") < limit).select(*COLUMNS, *extras, "auction_hash"),
            firsts.group_by("keyword").agg(auctions=pl.len().cast(pl.Int64)),
        )

    profiles, samples = [], []
    keywords: list[pl.DataFrame] = []

    def sums() -> Iterator[pl.DataFrame]:
        for by_ad, profile, sample, by_keyword in Shards(
            shard_paths(study), read_shard, study.mapper
        ).map(survey):
            profiles.append(profile)
            samples.append(sample)
            keywords[:] = [pl.concat([*keywords, by_keyword]).group_by("keyword").sum()]
            yield by_ad

    ads = ad_sums.ad_table(ad_sums.add_up(sums(), *AD), features)
    days = [day.day for day in study.days for _ in day.shards]
    by_shard = pl.concat(profiles).with_columns(day=pl.Series(days))
    by_day = by_shard.group_by("day", maintain_order=True).sum()
    total, most = by_shard.drop("day").sum().row(0, named=True), by_shard.max().row(0, named=True)
    columns = [name for name in COLUMNS if total[name]]
    _require_on_every_day(columns, by_day)
    source = merged_provenance(study.store, study.days)
    sample = pl.concat(samples).sort("auction_hash", maintain_order=True)
    return LogSummary(
        table=ads,
        auctions=auctions,
        rows=rows,
        days=by_day["day"].to_list(),
        clicks_by_day=by_day["clicked"].to_list(),
        shown_by_day=by_day["position"].to_list(),
        columns=columns,
        extras=extras,
        deepest_position=most["deepest_position"],
        highest_quality=most["highest_quality"],
        # Rounded, as the click fit must start from the very same numbers in any row order.
        mean_weight=float(f"{total['auction_weight'] / auctions:.4g}"),
        source=source,
        rejects=first_rejects(study.store, study.days),
        markets=keywords[0].sort("keyword"),
        sample_rows=sample.join(ads.select(*AD, "ad", "advertiser"), on=AD, maintain_order="left"),
        warnings=_warnings(source, days, total) + _missing_days(days, study.window),
    )


def _require_on_every_day(columns: list[str], by_day: pl.DataFrame) -> None:
    for name in columns:
        gaps = by_day.filter(pl.col(name) < pl.col("rows"))["day"]
        if not COLUMNS[name].gaps and len(gaps):
            raise InputError(
                f"{gaps[0]} has no {name}, but other stored days have. Materialise every day again."
            )


def _missing_days(days: list[str], window: list[str] | None) -> list[str]:
    if days[0] == UNDATED:
        return []
    first, last = map(date.fromisoformat, (min(window or days), days[-1]))
    missing = sorted({str(first + timedelta(n)) for n in range((last - first).days)} - set(days))
    more = f" and {len(missing) - 5:,} more days" if len(missing) > 5 else ""
    return [f"The log has no auctions on {', '.join(missing[:5])}{more}."] if missing else []


def _warnings(source: Provenance, days: list[str], total: dict[str, int]) -> list[str]:
    warnings = [
        text.format(source.counts[key]) for key, text in _COUNTS.items() if key in source.counts
    ]
    if (
        source.counts.get("rejected_rows", 0) + source.counts.get("rejected_clicks", 0)
        > MAX_REJECTS
    ):
        warnings.append(
            f"The rejects table has the first {MAX_REJECTS:,} rows. The store has the rest."
        )
    warnings += notes(source)
    if days[0] == UNDATED:
        warnings.append(
            "The log has no timestamps, so it is treated as one period and not split by day."
        )
    if total["position"] and total["unshown_clicks"]:
        warnings.append(
            f"Clicks left out because their ad has no position: {total['unshown_clicks']:,}."
        )
    return warnings


def _profile(rows: pl.DataFrame, firsts: pl.DataFrame) -> pl.DataFrame:
    """Count the rows that fill each column of a shard, and take a few of its extremes."""
    filled = {name: pl.col(name).is_not_null() for name in COLUMNS}
    filled |= {"position": pl.col("position") > 0, "clicked": pl.col("clicked")}
    filled["unshown_clicks"] = filled["clicked"] & ~filled["position"]
    return rows.select(
        **{name: is_filled.sum().cast(pl.Int64) for name, is_filled in filled.items()},
        rows=pl.len().cast(pl.Int64),
        deepest_position=pl.col("position").max(),
        highest_quality=pl.col("quality").fill_null(1.0).max(),
        auction_weight=firsts["weight"].fill_null(1.0).sum(),
    )


CATALOGUE = Step("catalogue", "Listing the ads", catalogue, LogSummary, reads=("columns", "clicks"))
