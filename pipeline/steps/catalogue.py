"""What the log holds: its ads, and which columns it fills."""

from collections.abc import Collection

import polars as pl

from estimators.shards import Shards
from pipeline.errors import InputError
from pipeline.logs.ingest import reading_settings
from pipeline.logs.lots import LOTS
from pipeline.logs.schema import COLUMNS
from pipeline.steps.batch import AD, Batch, read_shard
from pipeline.steps.study import Figures, Result, Step, Study
from pipeline.storage import UNDATED, Source

_SAMPLE_AUCTIONS = 5000
_LOG_UNIT = 2.0**-24  # Log quality is summed in integers, so that no row order can change its mean.

_COUNTS = {
    "duplicate_rows": "Rows dropped because they repeat another row exactly: {:,}.",
    "superseded_bids": "Rows dropped under repeated_bids: {:,}.",
    "long_auctions": (
        "Auctions whose rows are over an hour apart: {:,}. Check that auction ids are never reused."
    ),
    "repeated_clicks": "Repeat clicks on one impression, which count once: {:,}.",
    "unmatched_clicks": "Clicks left out because the auction log has no such auction and ad: {:,}.",
}


class Catalogue(Result):
    """The table has a row for each ad, numbered in the order of keyword and id."""

    auctions: int
    rows: int
    days: list[str]
    clicks_by_day: list[int]
    shown_by_day: list[int]
    columns: list[str]
    """The optional columns that say something."""
    deepest_position: int
    highest_quality: float
    mean_weight: float
    source: Source

    def has(self, column: str) -> bool:
        return column in self.columns

    def figures(self) -> Figures:
        return {
            "auctions": self.auctions,
            "rows": self.rows,
            "ads": len(self.table),
            "days": len(self.days),
        }

    def batches(self, study: Study, days: Collection[str] | None = None) -> Shards[Batch]:
        ads = self.table.select(*AD, "ad", "log_quality")
        return _shards(study, days).then(
            lambda rows: Batch(rows.join(ads, on=AD, how="left", maintain_order="left"))
        )

    def sample(self, study: Study) -> Batch:
        """About 5,000 auctions, the same ones however the log is stored."""
        limit = int(LOTS * min(1, _SAMPLE_AUCTIONS / self.auctions))
        return Batch(pl.concat(_shards(study).map(lambda rows: rows.filter(pl.col("lot") < limit))))


def _shards(study: Study, days: Collection[str] | None = None) -> Shards[pl.DataFrame]:
    chosen = (day for day in study.days if days is None or day.day in days)
    return Shards([path for day in chosen for path in study.store.shards(day)], read_shard)


def catalogue(study: Study) -> Catalogue:
    """The log's ads with their counts, and which of the optional columns it fills."""
    for day in study.days:
        if day.source.reading != reading_settings(study.settings):
            raise InputError(
                f"{day.day} was read with other [columns] or [input] settings. Materialise it "
                "again."
            )

    sums: pl.DataFrame | None = None
    profiles = []
    for shard_sums, profile in _shards(study).map(lambda rows: (_sum_by_ad(rows), _profile(rows))):
        sums = shard_sums if sums is None else pl.concat([sums, shard_sums]).group_by(AD).sum()
        profiles.append(profile)
    assert sums is not None
    days = [day.day for day in study.days for _ in day.shards]
    by_shard = pl.concat(profiles).with_columns(day=pl.Series(days))
    by_day = by_shard.group_by("day", maintain_order=True).sum()
    total, most = by_shard.drop("day").sum().row(0, named=True), by_shard.max().row(0, named=True)

    columns = [name for name in COLUMNS if total[name]]
    for name in columns:
        gaps = by_day.filter(pl.col(name) < pl.col("rows"))["day"]
        if not COLUMNS[name].gaps and len(gaps):
            raise InputError(
                f"{gaps[0]} has no {name}, but other stored days have. Materialise every day again."
            )

    auctions = sum(day.auctions for day in study.days)
    source = max((day.source for day in study.days), key=lambda source: source.read_at)
    warnings = [
        text.format(source.counts[key]) for key, text in _COUNTS.items() if key in source.counts
    ]
    if days[0] == UNDATED:
        warnings.append(
            "The log has no timestamps, so it is treated as one period and not split by day."
        )
    if "position" in columns and total["unshown_clicks"]:
        warnings.append(
            f"Clicks left out because their ad has no position: {total['unshown_clicks']:,}."
        )
    return Catalogue(
        table=_ad_table(sums),
        auctions=auctions,
        rows=total["rows"],
        days=by_day["day"].to_list(),
        clicks_by_day=by_day["clicked"].to_list(),
        shown_by_day=by_day["position"].to_list(),
        columns=columns,
        deepest_position=most["deepest_position"],
        highest_quality=most["highest_quality"],
        # Rounded, as the click fit must start from the very same numbers in any row order.
        mean_weight=float(f"{total['auction_weight'] / auctions:.4g}"),
        source=source,
        warnings=warnings,
    )


def _sum_by_ad(rows: pl.DataFrame) -> pl.DataFrame:
    shown, quality = pl.col("position") > 0, pl.col("quality").fill_null(1.0)
    weight = pl.col("weight").fill_null(1.0) * (pl.col("bid") > 0)
    terms = rows.select(
        *AD,
        auctions=pl.lit(1, pl.Int64),
        impressions=shown.cast(pl.Int64),
        clicks=(pl.col("clicked") & (shown | ~shown.any())).cast(pl.Int64),
        bid=pl.col("bid") * weight,
        bid_weight=weight,
        quality=quality,
        log_quality=(quality.log() / _LOG_UNIT).round().cast(pl.Int64),
    )
    return terms.group_by(AD).sum()


def _ad_table(sums: pl.DataFrame) -> pl.DataFrame:
    return sums.sort(AD).select(
        *AD,
        "auctions",
        "impressions",
        "clicks",
        ad=pl.int_range(pl.len()),
        bid=(pl.col("bid") / pl.col("bid_weight")).fill_nan(0.0),
        quality=pl.col("quality") / pl.col("auctions"),
        log_quality=pl.col("log_quality") / pl.col("auctions") * _LOG_UNIT,
    )


def _profile(rows: pl.DataFrame) -> pl.DataFrame:
    """For each column, the rows on which it says something; and a few extremes."""
    filled = {name: pl.col(name).is_not_null() for name in COLUMNS}
    filled |= {"position": pl.col("position") > 0, "clicked": pl.col("clicked")}
    filled["unshown_clicks"] = filled["clicked"] & ~filled["position"]
    return rows.select(
        **{name: is_filled.cast(pl.Int64).sum() for name, is_filled in filled.items()},
        rows=pl.len().cast(pl.Int64),
        deepest_position=pl.col("position").max(),
        highest_quality=pl.col("quality").fill_null(1.0).max(),
        auction_weight=pl.col("weight")
        .fill_null(1.0)
        .filter(pl.col("auction_id").is_first_distinct())
        .sum(),
    )


CATALOGUE = Step("catalogue", "Listing the ads", catalogue, Catalogue, reads=("columns",))
