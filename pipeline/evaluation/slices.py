"""Totals under the logged rule and a policy, by slice of the log and by advertiser."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from estimators.shards import on_threads, sum_by
from pipeline.evaluation.evaluator import CONVERSION_METRICS, LIFT_METRICS, Evaluator
from pipeline.evaluation.market import Outcome, ReplayBatch, Scenario
from pipeline.evaluation.uncertainty import Draw, model_draws
from pipeline.fitted.log import LogSummary
from pipeline.schema import COLUMNS, extra
from pipeline.study.ad_sums import add_up
from pipeline.study.batch import Batch
from replay.units import UNITS

BY_BIDDER, AUCTIONS = "bidder ", "auctions "
"""Slices of our own. The space keeps them apart from any column."""

_TOTALS = (*LIFT_METRICS, "impressions", *CONVERSION_METRICS)
_OF_ADS = ("keyword", "advertiser_id", "ad_id")
_GROUPS = _DRAWS = 16  # Fewer than for the whole log, as each slice's every value needs them.
_T = 2.13  # Student's 97.5% point for so many.
_ENDS = (("low", -1), ("high", 1))
_FEWEST_GROUPS = 8
_SAMPLE_AUCTIONS = 4000


def sums_by_slice(
    evaluator: Evaluator, arms: Sequence[Scenario], names: Sequence[str]
) -> pl.DataFrame:
    """Return totals by `slice`, `value` and random `group`, before and `after`."""
    summarise, stored = _summariser(evaluator.log, names)
    pieces = evaluator.outcomes(arms, summarise, stored)
    parts = (
        part.with_columns(after=bool(arm)) for piece in pieces for arm, part in enumerate(piece)
    )
    return add_up(parts, "slice", "value", "group", "after")


def model_variances(
    evaluator: Evaluator, arms: Sequence[Scenario], names: Sequence[str]
) -> pl.DataFrame:
    """The variance of each `slice` and `value`'s lifts over draws of the models, on a sample."""
    market, seed = evaluator.market, evaluator.study.settings.study.seed
    summarise, _ = _summariser(evaluator.log, names, groups=1)
    sample = evaluator.log.sample.head(_SAMPLE_AUCTIONS)
    # The models are the same on all days, so one day stands for them all.
    piece = market.replay_batch(Batch(sample.rows.with_columns(day=0)))

    def sums(numbered: tuple[int, Draw]) -> pl.DataFrame:
        drawn = piece.under(*numbered[1])
        both = (
            summarise(drawn, drawn.outcome(arm)).with_columns(after=bool(n))
            for n, arm in enumerate(arms)
        )
        return pl.concat(both).with_columns(group=numbered[0])

    rows = pl.concat(
        on_threads(sums, enumerate([(None, None), *model_draws(market, _DRAWS, seed)]))
    )
    lifts = _paired(rows, "slice", "value", "group").sort("group")
    shifts = {name: _lift(name) - _lift(name).first() for name in _TOTALS if name in rows}
    squares = (shift.pow(2).sum().alias(name) / _DRAWS for name, shift in shifts.items())
    return lifts.group_by("slice", "value").agg(squares)


def _summariser(
    log: LogSummary, names: Sequence[str], groups: int = _GROUPS
) -> tuple[Callable[[ReplayBatch, Outcome], pl.DataFrame], list[str]]:
    """What sums one outcome by these slices, and the stored columns that it needs."""
    numbered = {"day": ("day", pl.Series(log.days))}
    if log.has_placements:
        numbered["placement"] = "placement_index", pl.Series([each.name for each in log.placements])
    if log.has_units:
        numbered["bid_unit"] = "unit", pl.Series(UNITS)
    numbered |= {name: ("ad", log.table[name]) for name in _OF_ADS}
    stored = {
        name: name if name in COLUMNS else extra(name)
        for name in names
        if name not in (*numbered, "position", BY_BIDDER)
    }
    numbered = {name: numbered[name] for name in names if name in numbered}

    def summarise(replay_batch: ReplayBatch, outcome: Outcome) -> pl.DataFrame:
        batch, shown = replay_batch.batch, np.flatnonzero(outcome.position)
        count, group = (
            replay_batch.weight[shown],
            np.repeat(batch.group % groups, np.diff(batch.offsets)),
        )
        totals = pl.DataFrame({name: its[shown] * count for name, its in outcome.amounts.items()})
        keys = {
            "position": pl.Series(outcome.position[shown]),
            BY_BIDDER: pl.Series(batch.bidder[shown]),
        }
        keys |= {
            name: labels.gather(batch.ints(column)[shown])
            for name, (column, labels) in numbered.items()
        }
        keys |= {name: batch.rows[column].gather(shown) for name, column in stored.items()}
        parts = [
            sum_by(
                totals.with_columns(value=keys[name], group=group[shown]), "value", "group"
            ).with_columns(pl.col("value").cast(pl.String).fill_null(""), slice=pl.lit(name))
            for name in names
        ]
        auctions = replay_batch.weight[batch.offsets[:-1]].sum()
        held = pl.DataFrame({"slice": AUCTIONS, "value": "", "group": 0, "impressions": auctions})
        return pl.concat([*parts, held], how="diagonal_relaxed")

    return summarise, list(stored.values())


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


def compare_arms(rows: pl.DataFrame, of_models: pl.DataFrame | None = None) -> pl.DataFrame:
    """Give each `value` of one slice its totals in both arms, and its lifts with 95% intervals.

    A value that is not among those `of_models` takes the largest of their variances.
    """
    totals, groups = [name for name in _TOTALS if name in rows], _paired(rows, "value", "group")

    def summed(name: str) -> pl.Expr:
        return pl.col(name).sum().over("value")

    def part(name: str) -> pl.Expr:
        return pl.col(name) / summed(name)

    # What is left of each group, to first order, once the whole has explained it.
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
        known = sums.select("value").join(of_models, "value", "left", maintain_order="left")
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
    return sums.select(*columns, price_margin=margin("price")).sort(
        pl.col("value").cast(pl.Float64, strict=False), "value"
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
    for end, sign in _ENDS:  # The models hardly move a price, so these cover the traffic alone.
        columns[f"price_lift_{end}"] = (1 + columns["price_lift"]) * (
            1 + sign * pl.col("price_margin")
        ) - 1
    return compared.select(pl.col("value").alias(key), **columns)
