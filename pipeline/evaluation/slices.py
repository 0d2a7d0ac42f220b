"""Totals under the logged rule and a policy, by slice of the log and by advertiser."""

from collections.abc import Sequence

import numpy as np
import polars as pl

from estimators.shards import sum_by
from pipeline.evaluation.evaluator import LIFT_METRICS, Evaluator
from pipeline.evaluation.market import ReplayBatch, Scenario
from pipeline.schema import COLUMNS, extra
from pipeline.study.ad_sums import add_up
from replay import Allocation

_TOTALS = (*LIFT_METRICS, "impressions")


def sums_by_slice(
    evaluator: Evaluator, arms: Sequence[Scenario], names: Sequence[str]
) -> pl.DataFrame:
    """Return totals by `slice` and `value`, before and `after`. The slice "" is by ad."""
    days = pl.Series(evaluator.log.days)
    stored = {
        name: name if name in COLUMNS else extra(name)
        for name in names
        if name not in ("day", "position")
    }

    def summarise(replay_batch: ReplayBatch, page: Allocation) -> pl.DataFrame:
        auctions, shown = replay_batch.auctions, np.flatnonzero(page.position)
        count = auctions.spread(auctions.weight)[shown]
        clicks = page.clicks(auctions, replay_batch.users)[shown] * count
        totals = pl.DataFrame(
            {
                "revenue": clicks * page.price[shown],
                "clicks": clicks,
                "welfare": clicks * auctions.value[shown],
                "impressions": count,
            }
        )
        keys = {
            "": pl.Series(replay_batch.batch.ad[shown]),
            "position": pl.Series(page.position[shown]),
            "day": days.gather(replay_batch.batch.ints("day")[shown]),
        }
        keys |= {
            name: replay_batch.batch.rows[column].gather(shown) for name, column in stored.items()
        }
        parts = [
            sum_by(totals.with_columns(value=key), "value").with_columns(
                pl.col("value").cast(pl.String).fill_null(""), slice=pl.lit(name)
            )
            for name, key in keys.items()
        ]
        held = pl.DataFrame(
            {"slice": "auctions ", "value": "", "impressions": auctions.weight.sum()}
        )
        return pl.concat([*parts, held], how="diagonal")

    pieces = evaluator.pages(arms, summarise, list(stored.values()))
    parts = (
        part.with_columns(after=bool(arm)) for piece in pieces for arm, part in enumerate(piece)
    )
    return add_up(parts, "slice", "value", "after")


def compare_arms(rows: pl.DataFrame) -> pl.DataFrame:
    """Give each `value` its totals under the logged rule and the policy, and the lifts."""
    arms = {
        f"{name}{suffix}": pl.when(after=arm).then(name).otherwise(0.0)
        for name in _TOTALS
        for suffix, arm in (("_logged", False), ("", True))
    }
    columns = [pl.col("value")]
    for name in _TOTALS:
        before, after = pl.col(f"{name}_logged"), pl.col(name)
        lift = pl.when(before > 0).then(after / before - 1)
        columns += [before, after, lift.alias(f"{name}_lift")]
    return (
        sum_by(rows.select("value", **arms), "value")
        .select(columns)
        .sort(pl.col("value").cast(pl.Float64, strict=False), "value")
    )


def advertiser_table(compared: pl.DataFrame) -> pl.DataFrame:
    before, after = (
        (pl.col(f"revenue{arm}") / pl.col(f"clicks{arm}")).fill_nan(None) for arm in ("_logged", "")
    )
    return compared.select(
        advertiser_id="value",
        **{f"spend{suffix}": f"revenue{suffix}" for suffix in ("_logged", "", "_lift")},
        **{name: name for name in ("clicks_logged", "clicks", "clicks_lift")},
        price_logged=before,
        price=after,
        price_lift=pl.when(before > 0).then(after / before - 1),
        priced_out=pl.col("impressions") == 0,
    )
