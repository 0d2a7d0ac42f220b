"""How far each long-run lift could be off, for all that the log cannot tell."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from estimators.decision.lifts import Z, lift
from estimators.decision.ranges import Reach
from estimators.shards import on_threads
from estimators.values.limits import Side
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE, EQUILIBRIUM
from pipeline.evaluation.chunk import Run
from pipeline.evaluation.evaluator import LIFT_METRICS, Evaluator
from pipeline.evaluation.market import Scenario
from pipeline.evaluation.ranges import CAUSES, causes_table, ranges_of
from pipeline.evaluation.settling import Settled, SettlingSample
from pipeline.fitted.values import Bound
from pipeline.steps.adaptive_bids import ADAPTIVE_BIDS
from pipeline.steps.policies import POLICIES, evaluator_of
from pipeline.steps.replays import REPLAYS
from pipeline.steps.strategies.step import STRATEGIES, world_of
from pipeline.study.result import Figures, Result, Table
from pipeline.study.step import Step, Study
from replay.arrays import Floats
from replay.outcomes import METRICS, by_metric
from replay.strategies.base import Ties

_BOUNDS: dict[Side, Bound] = {"low": "value_low", "high": "value_high"}
_TIES: tuple[Ties, ...] = ("lowest", "highest")
_LAST_ROUNDS = 4
_EQUILIBRIUM_AUCTIONS = 5000


class Ranges(Result):
    """The table has a row for each metric of each long-run row, with its range and its widths."""

    causes: Table = pl.DataFrame(schema=CAUSES)
    worlds: Table = pl.DataFrame()
    """Each settled policy's lifts in each `world`, with ranges that leave out the other worlds."""

    def figures(self) -> Figures:
        if self.table.is_empty():
            return {}
        width = pl.col("lift_max") - pl.col("lift_min")
        widest = self.table.filter(metric="revenue").select(width.max()).item()
        return {"widest_revenue_range": widest}


def ranges(study: Study) -> Ranges:
    """Each long-run lift at other values, at other equally good bids, and in the other worlds."""
    evaluator, responses = evaluator_of(study), study.settings.study.responses
    causes, worlds = [pl.DataFrame(schema=CAUSES)], pl.DataFrame()
    if EQUILIBRIUM in responses:
        causes.append(_in_equilibrium(evaluator, study[POLICIES].rules))
    if ADAPTIVE in responses:
        of_adaptive, worlds = _after_rounds(study, evaluator)
        causes.append(of_adaptive)
    measured = pl.concat([study[REPLAYS].table, study[ADAPTIVE_BIDS].table], how="diagonal")
    table = ranges_of(measured, pl.concat(causes))
    if len(table):
        table.insert_column(1, study[POLICIES].table["policy"].gather(table["number"]))
    return Ranges(table=table, causes=pl.concat(causes), worlds=worlds)


def at_bound(evaluator: Evaluator, side: Side) -> Evaluator:
    """Put every value at one of its bounds, and read every doubtful limit the same way."""
    return evaluator.with_market(bound=_BOUNDS[side], world=world_of(evaluator.study, side=side))


def _in_equilibrium(evaluator: Evaluator, rules: Sequence[PolicySpec]) -> pl.DataFrame:
    """Shifts at the bounds on values and to the highest equilibrium, on a sample of the log."""
    scenarios = [Scenario(rule, EQUILIBRIUM) for rule in rules]
    sample = evaluator.log.sample.head(_EQUILIBRIUM_AUCTIONS)

    def totals(its: Evaluator) -> Floats:
        replay_batch = its.market.replay_batch(sample)
        return replay_batch.totals(scenarios, np.zeros(len(replay_batch), np.int64), 1)[:, 0]

    usual, *bounds = on_threads(totals, [evaluator, *(at_bound(evaluator, s) for s in _BOUNDS)])
    highest = usual.copy()
    by_metric(highest)["revenue"][:] = by_metric(usual)["highest_revenue"]
    metrics = evaluator.metrics
    low, high, top = (_lifts(its, metrics) - _lifts(usual, metrics) for its in (*bounds, highest))
    return causes_table(
        range(len(rules)), EQUILIBRIUM.name, metrics, (low, high), Reach.of(top, top)
    )


def _after_rounds(study: Study, evaluator: Evaluator) -> tuple[pl.DataFrame, pl.DataFrame]:
    adaptive, metrics = study[ADAPTIVE_BIDS], evaluator.metrics
    sample, numbers = SettlingSample.of(evaluator), adaptive.table["number"].to_list()
    every_rule = study[POLICIES].rules
    rules = [every_rule[number] for number in numbers]
    resumed = [
        Run(r, resume=adaptive.scenario(n, r).bids) for n, r in zip(numbers, rules, strict=True)
    ]
    names = [f"{metric}_lift" for metric in metrics]
    whole, sampled = adaptive.table.select(names).to_numpy().T, _lifts(adaptive.sampled, metrics)

    def shift(its: Evaluator, runs: Sequence[Run]) -> Floats:
        return _sampled_lifts(sample.settle(its, runs), metrics) - sampled

    values = [shift(at_bound(evaluator, side), resumed) for side in _BOUNDS]
    ties = [
        shift(evaluator, [replace(run, ties=ties) for run in resumed])
        for ties in _TIES
        if adaptive.has_ties
    ]
    paths = [
        1 + adaptive.paths.filter(number=n).select(names[: len(LIFT_METRICS)]).to_numpy()
        for n in numbers
    ]
    unsettled = _unsettled(sampled - whole, adaptive.table["regret"].to_list())
    bids = Reach.of(whole, *ties, *_last_rounds(paths, metrics)).plus(unsettled)

    first, *others = study[STRATEGIES].worlds
    lifts = {first: (whole, Reach.of(whole, *values).plus(bids))}
    for name in others:
        lifts[name] = _in_world(evaluator.with_market(world=world_of(study, name)), sample, rules)
    ends = [(its - reach.down, its + reach.up) for its, reach in lifts.values()]
    span = None
    if others:
        span = np.fmin.reduce([e[0] for e in ends[1:]]), np.fmax.reduce([e[1] for e in ends[1:]])
    causes = causes_table(numbers, ADAPTIVE.name, metrics, values, bids, span)

    highs = adaptive.table.select(f"{name}_high" for name in names).to_numpy().T
    margin, tables = np.nan_to_num(highs - whole), []
    keys = study[POLICIES].table.select("number", "policy")[numbers]
    for (world, (its, _)), (least, most) in zip(lifts.items(), ends, strict=True):
        figures = {"": its, "_min": least - margin, "_max": most + margin}
        figures |= {"_low": its - margin, "_high": its + margin}
        columns = {
            name + end: figure[row]
            for row, name in enumerate(names)
            for end, figure in figures.items()
        }
        tables.append(keys.with_columns(world=pl.lit(world), **columns))
    return causes, pl.concat(tables).sort("number", maintain_order=True).fill_nan(None)


def _in_world(
    evaluator: Evaluator, sample: SettlingSample, rules: Sequence[PolicySpec]
) -> tuple[Floats, Reach]:
    """The whole log's lifts, and how far cycles and the sample could have moved them."""
    settled, metrics = sample.settle(evaluator, list(map(Run, rules))), evaluator.metrics
    whole = _lifts(evaluator.by_group([its.scenario for its in settled]).sum(1), metrics)
    start = settled[0].path
    assert start is not None
    paths = [
        np.empty((0, 0)) if its.path is None else its.path / np.where(start > 0, start, np.nan)
        for its in settled
    ]
    cycles = Reach.of(whole, *_last_rounds(paths, metrics))
    regrets = [its.regret for its in settled]
    return whole, cycles.plus(_unsettled(_sampled_lifts(settled, metrics) - whole, regrets))


def _lifts(totals: Floats, metrics: Sequence[str]) -> Floats:
    return lift(totals[[METRICS.index(metric) for metric in metrics]])


def _sampled_lifts(settled: Sequence[Settled], metrics: Sequence[str]) -> Floats:
    return _lifts(np.column_stack([its.totals for its in settled]), metrics)


def _unsettled(in_sample: Floats, regrets: Sequence[float | None]) -> Reach:
    """Allow for the sample, and for what bidders have yet to gain or to meet under both rules.

    The shift of a lift `in_sample` is one draw of that error, and stands for its standard error.
    """
    regret = np.array([regret or 0.0 for regret in regrets])
    either_way = Z * np.abs(in_sample) + np.append(0, regret[1:] + regret[0])
    return Reach.of(either_way, either_way, -either_way)


def _last_rounds(paths: Sequence[Floats], metrics: Sequence[str]) -> Floats:
    """The (round × metric × policy) shifts from the end of each (round × metric) path.

    Paths have no conversions or sales, which are taken to move as clicks do.
    """
    columns = [LIFT_METRICS.index(m if m in LIFT_METRICS else "clicks") for m in metrics]
    shifts = np.zeros((_LAST_ROUNDS, len(metrics), len(paths)))
    for policy, path in enumerate(paths):
        if len(path):
            shifts[..., policy] = (path[-_LAST_ROUNDS:] - path[-1])[:, columns]
    return shifts


RANGES = Step(
    "ranges",
    "Finding how far lifts could be off",
    ranges,
    Ranges,
    (STRATEGIES, POLICIES, REPLAYS, ADAPTIVE_BIDS),
    is_newer=True,
)
