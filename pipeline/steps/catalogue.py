"""The step that lists the log's ads, campaigns and placements, and samples its auctions."""

from collections.abc import Iterator
from datetime import date, timedelta
from functools import partial
from typing import NamedTuple

import polars as pl

from estimators.bid_patterns import bid_alike_across_keywords
from estimators.shards import Shards
from pipeline.config.bid_units import unit_in_name
from pipeline.config.input import Input
from pipeline.errors import InputError
from pipeline.fitted.log import LogSummary, Placement, shard_paths
from pipeline.logs.assembly.hashing import HASH_RANGE
from pipeline.logs.drift import mixed_units, require_no_drift
from pipeline.logs.parsing.unused import Role, role_of
from pipeline.logs.provenance.merging import MAX_REJECTS, first_rejects, merged_provenance, notes
from pipeline.logs.provenance.reading import reading_settings
from pipeline.logs.provenance.unused import unused_warnings
from pipeline.logs.strings import compact, starts_of
from pipeline.schema import COLUMNS, SEVERAL, extra, stored_name, their_name
from pipeline.store.store import UNDATED, Day, Provenance, read_shard
from pipeline.study import ad_sums
from pipeline.study.batch import AD
from pipeline.study.partial_days import partial_days, short_log_warning
from pipeline.study.placements import MOST_PLACEMENTS, OTHERS, by_placement, profile
from pipeline.study.step import Step, Study
from pipeline.study.units import count_units, reserve_unit
from pipeline.study.unlogged_caps import Histories, unlogged_caps

_SAMPLE_AUCTIONS = 20_000
_SAMPLE_ROWS = 400_000
_FAR_UNDER = 50  # A ceiling this many times the bid may well be in a smaller unit.
# These are null where the log lacks them, and a batch takes any column of theirs for data.
_ONLY_IF_LOGGED = {
    "score_bonus",
    "conversion_rate",
    "converted",
    "conversion_value",
    "max_bid",
    "slots",
    "score",
}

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
    "filtered_rows": "Rows left out by input.where: {:,}.",
    "reshaped_away": "Rows left out by input.reshape, which makes no row of them: {:,}.",
    "filtered_clicks": "Rows of the click log left out by input.clicks_where: {:,}.",
    "ineligible_rows": "Rows left out because they are not eligible: {:,}.",
    "capped_rows": "Rows that are capped or throttled, which are stored and do not compete: {:,}.",
    "unmeasured_clicks": (
        "Shown ads whose click was not measured: {:,}. The click model leaves them out, with the "
        "ads below them."
    ),
    "unobserved_prices": (
        "Prices of 0 on ads that were not clicked, read as not observed since no such ad has a "
        "price: {:,}."
    ),
}
_ASSUMED = {
    "undecided_rows": (
        "Rows that input.where left out because a cell is empty, or is not the number or time that "
        "it is compared with: {:,}. To keep them, add OR <column> IS NULL."
    ),
    "undecided_clicks": (
        "Rows that input.clicks_where left out because a cell is empty, or is not the number or "
        "time that it is compared with: {:,}. To keep them, add OR <column> IS NULL."
    ),
    "unsaid_eligibility": (
        "Rows whose eligible is empty, which are assumed to have competed: {:,}. If they did not, "
        "leave them out with where under [input]."
    ),
    "empty_clicks": (
        "Shown ads whose clicked is empty, which are assumed not to have been clicked: {:,}. If "
        'their clicks were not measured, set unobserved = {{ clicked = "empty" }} under [input].'
    ),
    "counted_clicks": (
        "Rows with several clicks, which are assumed to be on one impression and count once: {:,}. "
        "If a row stands for several, name their count as impressions under [columns]."
    ),
    "counted_auctions": (
        "Auctions that stand for several impressions: {:,}. The log cannot say which clicks shared "
        "a page, so they are assumed to be independent, and abandonment cannot be seen."
    ),
    "unranked_winners": (
        "Auctions with several winners and no positions, where the order is assumed to be by bid × "
        "quality: {:,}. Log the position."
    ),
}
_DRIFT_ROWS = 3000  # Of each day.


class _Survey(NamedTuple):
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


def catalogue(study: Study) -> LogSummary:
    """The log's ads with their counts, and which of the optional columns it fills."""
    for day in study.days:
        if day.source.reading != reading_settings(study.settings):
            raise InputError(
                f"{day.day} was read with other [columns] or [input] settings. Materialise "
                "it again."
            )
    extras = sorted(set.intersection(*(set(day.source.extras) for day in study.days)))
    extras = [name for name in extras if name == extra(their_name(name) or "")]
    read = [*COLUMNS, *extras, *(extra(their_name(name) or "", "number") for name in extras)]
    features = list(map(stored_name, study.settings.clicks.features))
    if missing := set(features) - {*extras, *COLUMNS}:
        raise InputError(
            f"Some days were read without {their_name(min(missing))!r}. Materialise them again, "
            "having put back any of their files that were archived."
        )
    auctions, rows = (
        sum(getattr(day, size) for day in study.days) for size in ("auctions", "rows")
    )
    limit = int(HASH_RANGE * min(1, _SAMPLE_AUCTIONS / auctions, _SAMPLE_ROWS / rows))

    default_unit = study.settings.input.bid_unit
    has_requests = SEVERAL in study.settings.columns.get("auction_id", "")

    def survey(shard: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame, _Survey]:
        firsts = shard.select("keyword", "weight", "timestamp")[
            starts_of(shard["auction_hash"].to_numpy())
        ]
        found = _Survey(
            profile(shard),
            compact(shard.filter(pl.col("auction_hash") < limit)),
            firsts.select(first=pl.min("timestamp"), last=pl.max("timestamp"), auctions=pl.len()),
            Histories.of(shard, -(-rows // _SAMPLE_ROWS), has_requests=has_requests),
            count_units(shard, default_unit),
            shard["quality"].fill_null(1.0).to_numpy().max(),
            int((shard["quality"] > 1).sum()),
            firsts["weight"].fill_null(1.0).to_numpy().sum(),
            int((shard["bid"] > shard["max_bid"] * (1 + 1e-9)).sum()),
            int(((shard["bid"] > 0) & (shard["bid"] * _FAR_UNDER < shard["max_bid"])).sum()),
        )
        counts = (
            part.group_by(name=name).agg(count=pl.len().cast(pl.Int64), column=pl.lit(name))
            for part, name in (
                (firsts, "keyword"),
                (shard.select("campaign_id").drop_nulls(), "campaign_id"),
            )
        )
        return ad_sums.sum_by_ad(shard, features, default_unit), pl.concat(counts), found

    surveys: list[_Survey] = []
    counts: list[pl.DataFrame] = []

    def sums() -> Iterator[pl.DataFrame]:
        load = partial(read_shard, columns=[*read, "auction_hash"])
        for by_ad, more, found in Shards(shard_paths(study), load, study.mapper).map(survey):
            surveys.append(found)
            counts[:] = [
                pl.concat([*counts, more]).group_by("name", "column").sum().select(more.columns)
            ]
            yield by_ad

    def counted(column: str, things: str) -> pl.DataFrame:
        rows = counts[0].filter(column=column).sort("name")
        return rows.select(pl.col("name").alias(column), pl.col("count").alias(things))

    ads = ad_sums.ad_table(ad_sums.add_up(sums(), *AD), features)
    days = [day.day for day in study.days for _ in day.shards]
    profiles = pl.concat(
        found.profile.with_columns(day=pl.lit(day))
        for found, day in zip(surveys, days, strict=True)
    )
    times = pl.concat(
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
    source = merged_provenance(study.store, study.days)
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
        rejects=first_rejects(study.store, study.days),
        markets=counted("keyword", "auctions"),
        sample_rows=pl.DataFrame(),
        named_placements=[
            Placement(**row, shown=row["position"], columns=[n for n in COLUMNS if row[n]])
            for row in placements.iter_rows(named=True)
            if total["placement"]
        ],
        campaigns=counted("campaign_id", "rows"),
        bid_units=units,
        default_unit=default_unit,
        reserve_unit=of_reserves,
        slots_as_shown=study.settings.input.slots_as_shown,
        unlogged_caps=unlogged_caps([found.histories for found in surveys]),
        partial_days=partial_days(times, study.settings.input.time_zone),
    )
    if log.slots_as_shown and not all(each.has("position") for each in log.placements):
        raise InputError(
            "input.slots_as_shown needs to know which ads were shown, on every placement. Name "
            "position or shown under [columns]."
        )
    sample = pl.concat(found.sample for found in surveys).sort("auction_hash", maintain_order=True)
    absent = _ONLY_IF_LOGGED - {*columns}
    warnings = _warnings(source, days, total) + _missing_days(days, study.window) + unit_warnings
    warnings += _ceiling_warnings(surveys, total["max_bid"]) + study.store.warnings()
    assumptions = [
        *unused_warnings(source, study.settings.input, total["position"]).values(),
        *_drift(study, surveys),
        *short_log_warning(log.duration, auctions),
        *_doubtful_settings(study.settings.input, log),
        *(
            text.format(source.counts[key])
            for key, text in _ASSUMED.items()
            if key in source.counts
        ),
    ]
    return log.model_copy(
        update={
            "sample_rows": log.numbers.numbered(sample, sample.drop(absent).columns),
            "warnings": assumptions
            + warnings
            + _structure_warnings(log, profiles["name"].n_unique()),
            "assumptions": assumptions,
        }
    )


def _doubtful_settings(given: Input, log: LogSummary) -> Iterator[str]:
    name = log.source.reading.get("bid", "")
    if (unit := unit_in_name(name)) and not log.has_units and not log.has("bid_unit"):
        yield (
            f"Bids are read as per click, though their column is called {name!r}. If they are per "
            f'{unit}, set bid_unit = "{unit}" under [input].'
        )
    if role_of(name := log.source.reading.get("weight", "")) == Role.SAMPLE_RATE:
        yield (
            f"The weight is read from {name!r}, as how many auctions each one stands for. If it is "
            f'the chance of being logged, set sample_rate = "{name}" under [columns] in its place.'
        )
    for key, count in {"where": "filtered_rows", "clicks_where": "filtered_clicks"}.items():
        if getattr(given, key) and count not in log.source.counts:
            yield f"input.{key} left out no row. Check that it spells its values as the log does."
    if given.where and (older := [file.path for file in log.source.logs if not file.edition]):
        yield (
            f"Files that an earlier release filtered, and that have not been read since: "
            f"{len(older):,}, such as {older[0]}. Its input.where could keep other rows than SQL "
            "does, with long whole numbers, logarithms, rounding, or two columns compared. Their "
            "rows stand. Put back any that are archived, and they are read again."
        )


def _drift(study: Study, surveys: list[_Survey]) -> list[str]:
    def named(day: Day) -> str:
        files = " and ".join(file.path for file in day.source.logs)
        return f"{day.day} in {files}" if len(day.source.logs) <= 2 else day.day

    names = (named(day) for day in study.days for _ in day.shards)
    parts = (
        found.sample.head(_DRIFT_ROWS).with_columns(part=pl.lit(name))
        for found, name in zip(surveys, names, strict=True)
    )
    sample = pl.concat(parts).filter(pl.int_range(pl.len()).over("part") < _DRIFT_ROWS)
    return require_no_drift(sample, study.settings.input) or mixed_units(sample)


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


def _ceiling_warnings(surveys: list[_Survey], rows: int) -> list[str]:
    """`rows` is the number that have a `max_bid`."""
    over = sum(found.bids_over_ceiling for found in surveys)
    far_under = sum(found.bids_far_under_ceiling for found in surveys)
    check_units = (
        "That is most of them, so check that max_bid is in the bid's unit, or give its own under "
        'units in [input]. If the column means something else, set max_bid = "" under [columns].'
    )
    warnings = []
    if over:
        remedy = "Leave max_bid empty where there is none, and log it after any bid adjustments."
        warnings.append(
            f"Bids above their max_bid, where the bid is taken as the ceiling: {over:,} of "
            f"{rows:,}. {check_units if over > rows / 2 else remedy}"
        )
    if far_under > rows / 2:
        warnings.append(
            f"Bids whose max_bid is over {_FAR_UNDER} times as high: {far_under:,} of {rows:,}. "
            f"{check_units}"
        )
    return warnings


def _structure_warnings(log: LogSummary, placements: int) -> list[str]:
    warnings = []
    if placements > MOST_PLACEMENTS:
        warnings.append(
            f"The log has {placements:,} placements. All but the busiest {MOST_PLACEMENTS - 1} are "
            f"studied as one, {OTHERS}, which misleads if their slots or rules differ. Name a "
            "column with one value for each kind of page."
        )
    if not log.has("campaign_id") and bid_alike_across_keywords(log.table):
        warnings.append(
            "The log has no campaign_id, so each ad is taken to bid on each keyword alone. But ads "
            "bid alike across keywords, as campaigns do. Add the column, or set "
            'campaign_id = "ad_id" under [columns]: clicks, values and settled bids then rest on '
            "all of an ad's auctions."
        )
    return warnings


CATALOGUE = Step("catalogue", "Listing the ads", catalogue, LogSummary, reads=("columns", "clicks"))
