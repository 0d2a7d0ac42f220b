"""The range of each long-run lift, given the doubt about values, bids and strategies."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from estimators.decision.lifts import Z, lift
from estimators.decision.ranges import Margins
from estimators.shards import on_threads
from estimators.values.limits import Side
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE, EQUILIBRIUM
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.launch.replays import Replays
from pipeline.evaluation.policies.table import Policies
from pipeline.evaluation.settling.adaptive import Adaptive
from pipeline.evaluation.settling.causes import CAUSES, causes_table, ranges_of
from pipeline.evaluation.settling.chunk import SettlingRun
from pipeline.evaluation.settling.sample import Settled, SettlingSample
from pipeline.fits.fitted_market import LIFT_METRICS, Counterfactual
from pipeline.passes.result import Figures, Result, Table
from replay.arrays import Floats
from replay.outcomes import METRICS, by_metric
from replay.strategies.base import Ties

_SIDES: tuple[Side, ...] = ("low", "high")
_TIES: tuple[Ties, ...] = ("lowest", "highest")
_LAST_ROUNDS = 4
_EQUILIBRIUM_AUCTIONS = 5000


class Ranges(Result):
    """The range of each long-run lift, by policy, bidder response and metric.

    The table also says how much of each range's width is due to each source of doubt.
    """

    causes: Table = pl.DataFrame(schema=CAUSES)
    worlds: Table = pl.DataFrame()
    """Each settled policy's lifts in each `world`, with ranges that leave out the other worlds."""

    def figures(self) -> Figures:
        if self.table.is_empty():
            return {}
        width = pl.col("lift_max") - pl.col("lift_min")
        widest = self.table.filter(metric="revenue").select(width.max()).item()
        return {"widest_revenue_range": widest}


def find_ranges(
    evaluator: Evaluator, policies: Policies, replays: Replays, adaptive: Adaptive
) -> Ranges:
    responses = evaluator.settings.responses
    causes, worlds = [pl.DataFrame(schema=CAUSES)], pl.DataFrame()
    if EQUILIBRIUM in responses:
        causes.append(_in_equilibrium(evaluator, policies.rules))
    if ADAPTIVE in responses:
        of_adaptive, worlds = _after_rounds(evaluator, policies, adaptive)
        causes.append(of_adaptive)
    measured = pl.concat([replays.table, adaptive.table], how="diagonal")
    table = ranges_of(measured, pl.concat(causes))
    if len(table):
        table.insert_column(1, policies.table["policy"].gather(table["number"]))
    return Ranges(table=table, causes=pl.concat(causes), worlds=worlds)


def _in_equilibrium(evaluator: Evaluator, rules: Sequence[PolicySpec]) -> pl.DataFrame:
    """Table how equilibrium lifts shift at the bounds on values and in the highest equilibrium.

    The shifts are measured on a sample of the log.
    """
    counterfactuals = [Counterfactual(rule, EQUILIBRIUM) for rule in rules]
    sample = evaluator.log.sample.head(_EQUILIBRIUM_AUCTIONS)

    def totals(variant: Evaluator) -> Floats:
        replay_batch = variant.market.replay_batch(sample)
        return replay_batch.totals(counterfactuals, np.zeros(len(replay_batch), np.int64), 1)[:, 0]

    usual, *bounds = on_threads(totals, [evaluator, *(evaluator.in_world(side=s) for s in _SIDES)])
    highest = usual.copy()
    by_metric(highest)["revenue"][:] = by_metric(usual)["highest_revenue"]
    metrics = evaluator.metrics
    low, high, top = (
        _lifts(shifted, metrics) - _lifts(usual, metrics) for shifted in (*bounds, highest)
    )
    return causes_table(
        range(len(rules)), EQUILIBRIUM.name, metrics, (low, high), Margins.of(top, top)
    )


def _after_rounds(
    evaluator: Evaluator, policies: Policies, adaptive: Adaptive
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the `CAUSES` table of the adaptive lifts, and a table of those lifts in each world."""
    metrics, world = evaluator.metrics, evaluator.market.world
    assert world is not None
    sample, numbers = SettlingSample.of(evaluator), adaptive.table["number"].to_list()
    every_rule = policies.rules
    rules = [every_rule[number] for number in numbers]
    resumed = [
        SettlingRun(r, resume=adaptive.counterfactual(n, r).bids)
        for n, r in zip(numbers, rules, strict=True)
    ]
    names = [f"{metric}_lift" for metric in metrics]
    whole, sampled = adaptive.table.select(names).to_numpy().T, _lifts(adaptive.sampled, metrics)

    def shift(variant: Evaluator, runs: Sequence[SettlingRun]) -> Floats:
        return _sampled_lifts(sample.settle(variant, runs), metrics) - sampled

    values = [shift(evaluator.in_world(side=side), resumed) for side in _SIDES]
    ties = [
        shift(evaluator, [replace(run, ties=ties) for run in resumed])
        for ties in _TIES
        if (sample.reacts & ~world.is_software).any()  # Only profit maximisers have ties.
    ]
    paths = [
        1 + adaptive.paths.filter(number=n).select(names[: len(LIFT_METRICS)]).to_numpy()
        if len(adaptive.paths)
        else np.empty((0, 0))
        for n in numbers
    ]
    unsettled = _unsettled(sampled - whole, adaptive.table["regret"].to_list())
    bids = Margins.of(whole, *ties, *_last_rounds(paths, metrics)).plus(unsettled)

    first, *others = evaluator.fits.strategies.worlds
    lifts = {first: (whole, Margins.of(whole, *values).plus(bids))}
    for name in others:
        lifts[name] = _in_world(evaluator.in_world(name), sample, rules)
    ends = [
        (estimate - margins.down, estimate + margins.up) for estimate, margins in lifts.values()
    ]
    span = None
    if others:
        span = np.fmin.reduce([e[0] for e in ends[1:]]), np.fmax.reduce([e[1] for e in ends[1:]])
    causes = causes_table(numbers, ADAPTIVE.name, metrics, values, bids, span)

    highs = adaptive.table.select(f"{name}_high" for name in names).to_numpy().T
    margin, tables = np.nan_to_num(highs - whole), []
    keys = policies.table.select("number", "policy")[numbers]
    for (world_name, (estimate, _)), (least, most) in zip(lifts.items(), ends, strict=True):
        figures = {"": estimate, "_min": least - margin, "_max": most + margin}
        figures |= {"_low": estimate - margin, "_high": estimate + margin}
        columns = {
            name + end: figure[row]
            for row, name in enumerate(names)
            for end, figure in figures.items()
        }
        tables.append(keys.with_columns(world=pl.lit(world_name), **columns))
    return causes, pl.concat(tables).sort("number", maintain_order=True).fill_nan(None)


def _in_world(
    evaluator: Evaluator, sample: SettlingSample, rules: Sequence[PolicySpec]
) -> tuple[Floats, Margins]:
    """Settle the rules in the evaluator's world, and return (metric × policy) lifts and margins.

    The lifts are on the whole log. The margins allow for cycling bids, regret and sampling error.
    """
    settled, metrics = sample.settle(evaluator, list(map(SettlingRun, rules))), evaluator.metrics
    whole = _lifts(
        evaluator.by_group([outcome.counterfactual for outcome in settled]).sum(1), metrics
    )
    start = settled[0].path
    paths = [
        np.empty((0, 0))
        if outcome.path is None or start is None
        else outcome.path / np.where(start > 0, start, np.nan)
        for outcome in settled
    ]
    cycles = Margins.of(whole, *_last_rounds(paths, metrics))
    regrets = [outcome.regret for outcome in settled]
    return whole, cycles.plus(_unsettled(_sampled_lifts(settled, metrics) - whole, regrets))


def _lifts(totals: Floats, metrics: Sequence[str]) -> Floats:
    return lift(totals[[METRICS.index(metric) for metric in metrics]])


def _sampled_lifts(settled: Sequence[Settled], metrics: Sequence[str]) -> Floats:
    return _lifts(np.column_stack([outcome.totals for outcome in settled]), metrics)


def _unsettled(in_sample: Floats, regrets: Sequence[float | None]) -> Margins:
    """Widen each lift by the settling sample's error, plus the baseline's and policy's regret.

    `in_sample` is each (metric × policy) lift on the sample, less that on the whole log. It is one
    draw of the sampling error, and stands for the standard error.
    """
    regret = np.array([regret or 0.0 for regret in regrets])
    either_way = Z * np.abs(in_sample) + np.append(0, regret[1:] + regret[0])
    return Margins.of(either_way, either_way, -either_way)


def _last_rounds(paths: Sequence[Floats], metrics: Sequence[str]) -> Floats:
    """Return how far the last rounds' lifts are from the final ones, as (round × metric × policy).

    Each of the `paths` is one policy's (round × metric) array.

    Paths have no conversions or sales, which are taken to move as clicks do.
    """
    columns = [LIFT_METRICS.index(m if m in LIFT_METRICS else "clicks") for m in metrics]
    shifts = np.zeros((_LAST_ROUNDS, len(metrics), len(paths)))
    for policy, path in enumerate(paths):
        if len(path):
            shifts[..., policy] = (path[-_LAST_ROUNDS:] - path[-1])[:, columns]
    return shifts
