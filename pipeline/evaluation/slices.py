"""Totals under the logged rule and a policy, by slice of the log and by advertiser."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from estimators.shards import sum_by
from pipeline.evaluation.evaluator import CONVERSION_METRICS, LIFT_METRICS, Evaluator
from pipeline.evaluation.market import Outcome, ReplayBatch, Scenario
from pipeline.schema import COLUMNS, extra
from pipeline.study.ad_sums import add_up
from replay.units import UNITS

BY_AD, BY_BIDDER, AUCTIONS = "ad ", "bidder ", "auctions "
"""Slices of our own, whose values are numbers. The space keeps them apart from any column."""

_TOTALS = (*LIFT_METRICS, "impressions", *CONVERSION_METRICS)


def sums_by_slice(
    evaluator: Evaluator, arms: Sequence[Scenario], names: Sequence[str]
) -> pl.DataFrame:
    """Return totals by `slice` and `value`, before and `after`."""
    log = evaluator.log
    numbered = {"day": ("day", log.days)}
    if log.has_placements:
        numbered["placement"] = "placement_index", [each.name for each in log.placements]
    if log.has_units:
        numbered["bid_unit"] = "unit", list(UNITS)
    stored = {
        name: name if name in COLUMNS else extra(name)
        for name in names
        if name not in (*numbered, "position")
    }
    has_campaigns = log.has("campaign_id")

    def summarise(replay_batch: ReplayBatch, outcome: Outcome) -> pl.DataFrame:
        batch, shown = replay_batch.batch, np.flatnonzero(outcome.position)
        count = replay_batch.weight[shown]
        totals = pl.DataFrame({name: its[shown] * count for name, its in outcome.amounts.items()})
        keys = {BY_AD: pl.Series(batch.ad[shown]), "position": pl.Series(outcome.position[shown])}
        if has_campaigns:
            keys[BY_BIDDER] = pl.Series(batch.bidder[shown])
        for name, (column, labels) in numbered.items():
            keys[name] = pl.Series(labels).gather(batch.ints(column)[shown])
        keys |= {name: batch.rows[column].gather(shown) for name, column in stored.items()}
        parts = [
            sum_by(totals.with_columns(value=key), "value").with_columns(
                pl.col("value").cast(pl.String).fill_null(""), slice=pl.lit(name)
            )
            for name, key in keys.items()
        ]
        auctions = replay_batch.weight[batch.offsets[:-1]].sum()
        held = pl.DataFrame({"slice": AUCTIONS, "value": "", "impressions": auctions})
        return pl.concat([*parts, held], how="diagonal")

    pieces = evaluator.outcomes(arms, summarise, list(stored.values()))
    parts = (
        part.with_columns(after=bool(arm)) for piece in pieces for arm, part in enumerate(piece)
    )
    return add_up(parts, "slice", "value", "after")


def compare_arms(rows: pl.DataFrame) -> pl.DataFrame:
    """Give each `value` its totals under the logged rule and the policy, and the lifts."""
    totals = [name for name in _TOTALS if name in rows]
    arms = {
        f"{name}{suffix}": pl.when(after=arm).then(name).otherwise(0.0)
        for name in totals
        for suffix, arm in (("_logged", False), ("", True))
    }
    columns = [pl.col("value")]
    for name in totals:
        before, after = pl.col(f"{name}_logged"), pl.col(name)
        lift = pl.when(before > 0).then(after / before - 1)
        columns += [before, after, lift.alias(f"{name}_lift")]
    return (
        sum_by(rows.select("value", **arms), "value")
        .select(columns)
        .sort(pl.col("value").cast(pl.Float64, strict=False), "value")
    )


def spender_table(compared: pl.DataFrame, key: str) -> pl.DataFrame:
    """Say what advertisers or campaigns spend and get. `key` names the column of their ids."""

    def total(name: str, source: str) -> dict[str, pl.Expr]:
        return {name + end: pl.col(source + end) for end in ("_logged", "", "_lift")}

    def ratio(name: str, top: str, bottom: str) -> dict[str, pl.Expr]:
        before, after = (
            pl.when(pl.col(bottom + arm) > 0).then(pl.col(top + arm) / pl.col(bottom + arm))
            for arm in ("_logged", "")
        )
        lift = pl.when(before > 0).then(after / before - 1)
        return {f"{name}_logged": before, name: after, f"{name}_lift": lift}

    columns = total("spend", "revenue") | total("clicks", "clicks")
    columns |= ratio("price", "revenue", "clicks") | {"priced_out": pl.col("impressions") == 0}
    if "conversions" in compared:
        columns |= total("conversions", "conversions")
        columns |= ratio("cost_per_conversion", "revenue", "conversions")
    if "sales" in compared:
        columns |= total("sales", "sales") | ratio("return_on_spend", "sales", "revenue")
    return compared.select(pl.col("value").alias(key), **columns)
