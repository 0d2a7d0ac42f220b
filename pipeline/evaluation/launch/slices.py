"""Totals under the logged rule and a policy, by slice of the log and by advertiser."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Self

import numpy as np
import polars as pl

from estimators.grouping import add_by, group_numbers, sum_by
from estimators.shards import merge_shards, on_threads
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.launch.uncertainty import Draw, model_draws
from pipeline.fits.fitted_market import (
    CONVERSION_METRICS,
    LIFT_METRICS,
    Counterfactual,
    Outcome,
    ReplayBatch,
)
from pipeline.fits.log.stored import LogSummary
from pipeline.passes.batch import Batch
from pipeline.schema import stored_name
from replay.arrays import Ints
from replay.units import UNITS

BY_BIDDER, AUCTIONS = "bidder ", "auctions "
"""The names of two internal slices. The trailing space keeps them apart from any column."""

_TOTALS = (*LIFT_METRICS, "impressions", *CONVERSION_METRICS)
_GROUPS = _DRAWS = 16  # Fewer than for the whole log, as each slice's every value needs them.
_T = 2.13  # The 97.5% point of Student's t with 15 degrees of freedom.
_ENDS = (("low", -1), ("high", 1))
_FEWEST_GROUPS = 8
_SAMPLE_AUCTIONS = 4000
_BLOCK_ROWS = 500_000

_Sums = dict[str, pl.DataFrame]


@dataclass(frozen=True)
class SliceSums:
    """Each slice's totals by `value`, random `group` and arm. `after` marks the policy's arm.

    Values are numbers where the log has a list of them, as texts are slow to group.
    """

    by_slice: dict[str, pl.DataFrame]
    labels: dict[str, pl.Series]

    def compared(self, name: str, of_models: pl.DataFrame | None = None) -> pl.DataFrame:
        """Give each `value` of a slice its totals in both arms, and its lifts with 95% intervals.

        `of_models` has the variances from `model_variances`. A value that it lacks takes the
        largest of them.
        """
        rows = self.by_slice[name]
        # The values are compared in blocks, as the many working columns take memory.
        count = len(rows) // _BLOCK_ROWS + 1
        block = rows["value"].hash() % count
        blocks = (rows.filter(block == number) for number in range(count))
        table = pl.concat(_compare_arms(block_rows, of_models) for block_rows in blocks)
        value = self.labels[name].gather(table["value"]) if name in self.labels else table["value"]
        table = table.with_columns(value=value.cast(pl.String).fill_null(""))
        return table.sort(pl.col("value").cast(pl.Float64, strict=False), "value")

    def impressions(self, name: str, **keys: object) -> float:
        return float(self.by_slice[name].filter(**keys)["impressions"].to_numpy().sum())


def sums_by_slice(
    evaluator: Evaluator, arms: Sequence[Counterfactual], names: Sequence[str]
) -> list[SliceSums]:
    """Sum the named slices, and pair each arm after the first with the first, the baseline."""
    slicer = _Slicer.of(evaluator.log, names, _GROUPS)

    def merged(parts: list[_Sums]) -> _Sums:
        return {
            name: sum_by(pl.concat([part.pop(name) for part in parts]), "value", "group", "arm")
            for name in list(parts[0])
        }

    parts = (
        {name: rows.with_columns(arm=pl.lit(arm, pl.Int32)) for name, rows in sums.items()}
        for piece in evaluator.outcomes(arms, slicer.summarise, list(slicer.stored.values()))
        for arm, sums in enumerate(piece)
    )
    sums = merge_shards(parts, merged, lambda part: sum(map(len, part.values())))
    labels, arm = _labels(evaluator.log, names), pl.col("arm")

    def pair(rows: pl.DataFrame, number: int) -> pl.DataFrame:
        return rows.filter(arm.is_in([0, number])).with_columns(after=arm > 0).drop("arm")

    return [
        SliceSums({name: pair(rows, number) for name, rows in sums.items()}, labels)
        for number in range(1, len(arms))
    ]


def model_variances(
    evaluator: Evaluator, arms: Sequence[Counterfactual], names: Sequence[str]
) -> _Sums:
    """By slice, the variance of each `value`'s lifts over draws of the models, on a sample."""
    market, seed = evaluator.market, evaluator.settings.seed
    slicer, sample = (
        _Slicer.of(evaluator.log, names, 1),
        evaluator.log.sample.head(_SAMPLE_AUCTIONS),
    )
    # The models are the same on all days, so one day stands for them all.
    piece = market.replay_batch(Batch(sample.rows.with_columns(day=0)))

    def sums(draw: Draw) -> list[_Sums]:
        drawn = piece.under(piece.behaviour(*draw))
        return [slicer.summarise(drawn, drawn.outcome(arm)) for arm in arms]

    by_draw = list(on_threads(sums, chain([(None, None)], model_draws(market, _DRAWS, seed))))

    def variances(name: str) -> pl.DataFrame:
        rows = pl.concat(
            arm_sums[name].with_columns(after=bool(arm), group=number)
            for number, both in enumerate(by_draw)
            for arm, arm_sums in enumerate(both)
        )
        lifts = _paired(rows, "value", "group").sort("group")
        shifts = {total: _lift(total) - _lift(total).first() for total in _TOTALS if total in rows}
        squares = (shift.pow(2).sum().alias(total) / _DRAWS for total, shift in shifts.items())
        return lifts.group_by("value").agg(squares)

    return {name: variances(name) for name in names}


def _labels(log: LogSummary, names: Sequence[str]) -> dict[str, pl.Series]:
    labels = {"day": pl.Series(log.days), "keyword": log.markets["keyword"]}
    ids = (name for name in ("advertiser_id", "ad_id") if name in names)
    labels |= {name: log.table[name].unique().sort() for name in ids}
    if log.has_placements:
        labels["placement"] = pl.Series([each.name for each in log.placements])
    return labels | ({"bid_unit": pl.Series(UNITS)} if log.has_units else {})


@dataclass(frozen=True)
class _Slicer:
    """Sums a replay's outcome by each of the named slices."""

    names: Sequence[str]
    groups: int
    numbered: dict[str, str]
    """The batch's column for each slice whose values are already stored as numbers."""
    by_ad: dict[str, Ints]
    stored: dict[str, str]

    @classmethod
    def of(cls, log: LogSummary, names: Sequence[str], groups: int) -> Self:
        numbered = {"day": "day", "advertiser_id": "advertiser"}
        numbered |= {"placement": "placement_index"} if log.has_placements else {}
        numbered |= {"bid_unit": "unit"} if log.has_units else {}
        by_ad = {"keyword": log.table["keyword_index"].to_numpy()}
        if "ad_id" in names:
            by_ad["ad_id"] = log.table["ad_id"].rank("dense").to_numpy().astype(np.int64) - 1
        stored = {
            name: name if name in log.extras else stored_name(name)
            for name in names
            if name not in (*numbered, *by_ad, "position", BY_BIDDER)
        }
        return cls(names, groups, numbered, by_ad, stored)

    def summarise(self, replay_batch: ReplayBatch, outcome: Outcome) -> _Sums:
        batch, shown = replay_batch.batch, np.flatnonzero(outcome.position > 0)
        count, group = replay_batch.weight[shown], batch.group % self.groups
        totals = pl.DataFrame(
            {name: amount[shown] * count for name, amount in outcome.amounts.items()}
            | {"group": np.repeat(group.astype(np.int8), np.diff(batch.offsets))[shown]}
        )

        def values(name: str) -> pl.Series:
            if name in self.stored:
                cells = batch.rows[self.stored[name]].gather(shown)
                return cells.fill_null("") if cells.dtype == pl.String else cells
            if name in self.numbered:
                return batch.rows[self.numbered[name]].gather(shown)
            if name in self.by_ad:
                return pl.Series(self.by_ad[name][batch.ad[shown]].astype(np.int32))
            return pl.Series((batch.bidder if name == BY_BIDDER else outcome.position)[shown])

        sums = {
            name: sum_by(totals.with_columns(value=values(name)), "value", "group")
            for name in self.names
        }
        auctions = replay_batch.weight[batch.offsets[:-1]].sum()
        return sums | {AUCTIONS: pl.DataFrame({"value": 0, "group": 0, "impressions": auctions})}


def _paired(rows: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """Put each total under the logged rule beside that under the policy."""
    arms = {
        f"{name}{suffix}": pl.when(after=arm).then(name).otherwise(0.0)
        for name in _TOTALS
        if name in rows
        for suffix, arm in (("_logged", False), ("", True))
    }
    return sum_by(rows.select(*keys, **arms), *keys)


def _lift(name: str) -> pl.Expr:
    return pl.when(pl.col(f"{name}_logged") > 0).then(pl.col(name) / pl.col(f"{name}_logged") - 1)


def _compare_arms(rows: pl.DataFrame, of_models: pl.DataFrame | None) -> pl.DataFrame:
    totals, groups = [name for name in _TOTALS if name in rows], _paired(rows, "value", "group")

    value, firsts = group_numbers(groups.select("value"))

    def summed(name: str) -> pl.Expr:
        return pl.lit(pl.Series(add_by(value, groups[name].to_numpy(), len(firsts)))).gather(value)

    def part(name: str) -> pl.Expr:
        return pl.col(name) / summed(name)

    # Each group's residual in the delta-method linearisation of the ratio of the two arms.
    residuals = {
        name: (pl.col(name) - summed(name) * part(f"{name}_logged")) / summed(f"{name}_logged")
        for name in totals
    }
    residuals["price"] = (
        part("revenue") - part("clicks") - part("revenue_logged") + part("clicks_logged")
    )
    squares = {
        f"{name} variance": each**2 * _GROUPS / (_GROUPS - 1) for name, each in residuals.items()
    }
    filled = (pl.col("impressions_logged") > 0).cast(pl.Int64)
    sums = sum_by(groups.with_columns(**squares, groups=filled).drop("group"), "value")
    if of_models is not None:
        known = sums.select("value").join(
            of_models, "value", "left", maintain_order="left", nulls_equal=True
        )
        sums = sums.with_columns(
            pl.col(f"{name} variance") + known[name].fill_null(of_models[name].max() or 0.0)
            for name in totals
        )

    def margin(name: str) -> pl.Expr:
        return (
            pl.when(pl.col("groups") >= _FEWEST_GROUPS)
            .then(_T * pl.col(f"{name} variance").sqrt())
            .fill_nan(None)
        )

    columns = [pl.col("value")]
    for name in totals:
        columns += [pl.col(f"{name}_logged"), pl.col(name), _lift(name).alias(f"{name}_lift")]
    for name in totals:
        columns += [
            (_lift(name) + sign * margin(name)).alias(f"{name}_lift_{end}") for end, sign in _ENDS
        ]
    return sums.select(*columns, price_margin=margin("price"))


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
    for end, sign in _ENDS:  # The models hardly move a price, so these cover the traffic alone.
        columns[f"price_lift_{end}"] = (1 + columns["price_lift"]) * (
            1 + sign * pl.col("price_margin")
        ) - 1
    return compared.select(pl.col("value").alias(key), **columns)
