"""The range of each long-run lift, given the doubt about values, bids and strategies."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from estimators.decision.lifts import Z, lift
from estimators.decision.ranges import Margins
from estimators.shards import on_threads
from estimators.values.limits import Side
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE, EQUILIBRIUM, FIXED
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.launch.replays import Replays
from pipeline.evaluation.policies.table import Policies
from pipeline.evaluation.settling.adaptive import Adaptive
from pipeline.evaluation.settling.causes import CAUSES, causes_table, ranges_of
from pipeline.evaluation.settling.chunk import SettlingRun
from pipeline.evaluation.settling.sample import Job, Settled, SettlingSample
from pipeline.fits.fitted_market import LIFT_METRICS, Counterfactual
from pipeline.passes.result import Figures, Result, Table
from replay.arrays import Floats
from replay.outcomes import METRICS, by_metric
from replay.strategies.base import Ties

_SIDES: tuple[Side, ...] = ("low", "high")
_TIES: tuple[Ties, ...] = ("lowest", "highest")
FULL, ROUGH = "full", "rough"
_LAST_ROUNDS = 4
_EQUILIBRIUM_AUCTIONS = 5000


class Ranges(Result):
    """The range of each long-run lift, by policy, bidder response and metric.

    The table also says how much of each range's width is due to each source of doubt.
    """

    causes: Table = pl.DataFrame(schema=CAUSES)
    worlds: Table = pl.DataFrame()
    """Each settled policy's lifts in each `world`, with ranges that leave out the other worlds."""
    rough: list[int] = []
    """The policies whose adaptive ranges, and lifts in other worlds, are from a small sample."""

    def figures(self) -> Figures:
        if self.table.is_empty():
            return {}
        width = pl.col("lift_max") - pl.col("lift_min")
        widest = self.table.filter(metric="revenue").select(width.max()).item()
        return {"widest_revenue_range": widest}


def find_ranges(
    evaluator: Evaluator,
    policies: Policies,
    replays: Replays,
    adaptive: Adaptive,
    next_in_full: Callable[[pl.DataFrame], int | None] | None,
) -> Ranges:
    """Without `next_in_full`, every range is full. With it, a grid's policies get rough ones.

    It is then given the table of worlds, and names one more policy to settle in full, or None.
    """
    responses = evaluator.settings.responses
    causes, worlds = [pl.DataFrame(schema=CAUSES)], pl.DataFrame()
    if EQUILIBRIUM in responses:
        causes.append(_in_equilibrium(evaluator, policies.rules))
    if ADAPTIVE in responses:
        of_adaptive, worlds = _of_adaptive(evaluator, policies, adaptive, next_in_full)
        causes.append(of_adaptive)
    measured = pl.concat([replays.table, adaptive.table], how="diagonal")
    table = ranges_of(measured, pl.concat(causes))
    rough = worlds.filter(range_kind=ROUGH)["number"].unique().to_list() if len(worlds) else []
    if len(table):
        table.insert_column(1, policies.table["policy"].gather(table["number"]))
        table = table.with_columns(range_kind=range_kind(rough))
    return Ranges(table=table, causes=pl.concat(causes), worlds=worlds, rough=sorted(rough))


def range_kind(rough: Sequence[int]) -> pl.Expr:
    """The kind of range of each row of a table, given the numbers of the `rough` policies."""
    bidders = pl.col("bidders")
    is_rough = (bidders == ADAPTIVE.name) & pl.col("number").is_in(list(rough))
    return pl.when(is_rough).then(pl.lit(ROUGH)).when(bidders != FIXED.name).then(pl.lit(FULL))


def _of_adaptive(
    evaluator: Evaluator,
    policies: Policies,
    adaptive: Adaptive,
    next_in_full: Callable[[pl.DataFrame], int | None] | None,
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Return the `CAUSES` table of the adaptive lifts, and a table of those lifts in each world."""
    sample, settled = SettlingSample.of(evaluator), adaptive.table["number"].to_list()
    singly = policies.table["named_singly"]
    rough = [number for number in settled if next_in_full and not singly[number]]
    by_policy: dict[int, tuple[pl.DataFrame, ...]] = {}

    def add(numbers: list[int], on: SettlingSample) -> None:
        tables = _after_rounds(evaluator, on, policies, adaptive, sorted({0, *numbers}))
        by_policy.update({n: tuple(table.filter(number=n) for table in tables) for n in numbers})

    def joined(which: int) -> pl.DataFrame:
        return pl.concat(by_policy[number][which] for number in settled)

    add([number for number in settled if number not in rough], sample)
    if next_in_full and rough:
        add(rough, sample.for_rough_ranges())
        while (finalist := next_in_full(joined(1))) is not None:
            add([finalist], sample)
    return joined(0), joined(1)


def _in_equilibrium(evaluator: Evaluator, rules: Sequence[PolicySpec]) -> pl.DataFrame:
    """Table how equilibrium lifts shift at the bounds on values and in the highest equilibrium.

    The shifts are measured on a sample of the log.
    """
    counterfactuals = [Counterfactual(rule, EQUILIBRIUM) for rule in rules]
    sample = evaluator.log.sample.head(_EQUILIBRIUM_AUCTIONS)

    def totals(variant: Evaluator) -> Floats:
        return variant.market.replay_batch(sample).grand_totals(counterfactuals)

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
    evaluator: Evaluator,
    sample: SettlingSample,
    policies: Policies,
    adaptive: Adaptive,
    numbers: list[int],
) -> tuple[pl.DataFrame, pl.DataFrame]:
    """The two tables of `_of_adaptive` for some policies, the first of which is the baseline.

    A rough sample gives only how far each lift shifts, as its own lifts are too noisy.
    """
    metrics, world = evaluator.metrics, evaluator.market.world
    assert world is not None
    is_rough = sample.kind == "rough"
    is_wanted = adaptive.table["number"].is_in(numbers)
    measured, rules = adaptive.table.filter(is_wanted), [policies.rules[n] for n in numbers]
    settled = list(map(adaptive.counterfactual, numbers, rules))
    names = [f"{metric}_lift" for metric in metrics]
    whole = measured.select(names).to_numpy().T
    sampled = _lifts(adaptive.sampled[:, is_wanted.to_numpy()], metrics)
    usual = _lifts(sample.totals(evaluator, settled), metrics) if is_rough else sampled

    resumed = [SettlingRun(each.rule, resume=each.bids) for each in settled]
    first, *others = evaluator.fits.strategies.worlds
    in_worlds = [evaluator.in_world(name) for name in others]
    jobs: list[Job] = [(each, list(map(SettlingRun, rules))) for each in in_worlds]
    jobs += [(evaluator.in_world(side=side), resumed) for side in _SIDES]
    if (sample.reacts & ~world.is_software).any():  # Only profit maximisers have ties.
        jobs += [(evaluator, [replace(run, ties=ties) for run in resumed]) for ties in _TIES]
    found = sample.settle_each(jobs)
    low, high, *ties = (_sampled_lifts(runs, metrics) - usual for runs in found[len(others) :])
    values = low, high
    paths = [
        1 + adaptive.paths.filter(number=n).select(names[: len(LIFT_METRICS)]).to_numpy()
        if len(adaptive.paths)
        else np.empty((0, 0))
        for n in numbers
    ]
    unsettled = _unsettled(sampled - whole, measured["regret"].to_list())
    bids = Margins.of(whole, *ties, *_last_rounds(paths, metrics)).plus(unsettled)

    lifts = {first: (whole, Margins.of(whole, *values).plus(bids))}
    for name, in_world, runs in zip(others, in_worlds, found, strict=False):
        if is_rough or len(runs) == 1:  # The baseline alone needs no pass.
            estimate = _sampled_lifts(runs, metrics) + whole - usual
        else:
            totals = in_world.by_group([run.counterfactual for run in runs]).sum(1)
            estimate = _lifts(totals, metrics)
        lifts[name] = estimate, _margins_in_world(runs, estimate, metrics)
    ends = [
        (estimate - margins.down, estimate + margins.up) for estimate, margins in lifts.values()
    ]
    span = None
    if others:
        span = np.fmin.reduce([e[0] for e in ends[1:]]), np.fmax.reduce([e[1] for e in ends[1:]])
    causes = causes_table(numbers, ADAPTIVE.name, metrics, values, bids, span)

    highs = measured.select(f"{name}_high" for name in names).to_numpy().T
    margin, tables = np.nan_to_num(highs - whole), []
    kind = pl.lit(ROUGH if is_rough else FULL)
    keys = policies.table.select("number", "policy")[numbers]
    for (world_name, (estimate, _)), (least, most) in zip(lifts.items(), ends, strict=True):
        figures = {"": estimate, "_min": least - margin, "_max": most + margin}
        figures |= {"_low": estimate - margin, "_high": estimate + margin}
        columns = {
            name + end: figure[row]
            for row, name in enumerate(names)
            for end, figure in figures.items()
        }
        tables.append(keys.with_columns(world=pl.lit(world_name), **columns, range_kind=kind))
    return causes, pl.concat(tables).sort("number", maintain_order=True).fill_nan(None)


def _margins_in_world(settled: Sequence[Settled], whole: Floats, metrics: Sequence[str]) -> Margins:
    """Allow for cycling bids, regret and the sample's error in these (metric × policy) lifts."""
    start = settled[0].path
    paths = [
        np.empty((0, 0))
        if outcome.path is None or start is None
        else outcome.path / np.where(start > 0, start, np.nan)
        for outcome in settled
    ]
    cycles = Margins.of(whole, *_last_rounds(paths, metrics))
    regrets = [outcome.regret for outcome in settled]
    return cycles.plus(_unsettled(_sampled_lifts(settled, metrics) - whole, regrets))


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
