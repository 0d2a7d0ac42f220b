"""How much the lifts rest on the inferred values."""

import polars as pl

from estimators.values.limits import Side
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import FIXED
from pipeline.evaluation.evaluator import Evaluator
from pipeline.evaluation.market import Scenario
from pipeline.evaluation.ranges import ROW
from pipeline.steps.frontier import FRONTIER
from pipeline.steps.policies import POLICIES, evaluator_of
from pipeline.steps.ranges import RANGES, at_bound
from pipeline.steps.recommendation.step import RECOMMENDATION
from pipeline.study.result import Result
from pipeline.study.step import Step, Study

_MOST_POLICIES = 6


def sensitivity(study: Study) -> Result:
    """Lifts with every value at its low and at its high bound, for the policies that matter most.

    Each policy and kind of bidder has three rows, whose `values` are low, estimate and high.
    """
    candidate = study[RECOMMENDATION].candidate
    singly = study[POLICIES].table.filter("named_singly")["number"]
    chosen = list(dict.fromkeys([0, *([candidate.number] if candidate else []), *singly]))
    rows = study[FRONTIER].table.filter(pl.col("number").is_in(chosen[: _MOST_POLICIES + 1]))
    rows = rows.filter(pl.len().over("bidders") > 1)
    if rows.is_empty():
        return Result()

    evaluator = evaluator_of(study)
    by_bound = {
        "low": _lifts(evaluator, rows, "low"),
        "estimate": rows.select(f"{metric}_lift" for metric in evaluator.metrics),
        "high": _lifts(evaluator, rows, "high"),
    }
    table = pl.concat(
        rows.select("number", "policy", "bidders", values=pl.lit(name))
        .hstack(lifts)
        .with_row_index()
        for name, lifts in by_bound.items()
    )
    return Result(
        table=table.filter(pl.col("number") > 0).sort("index", maintain_order=True).drop("index")
    )


def _lifts(evaluator: Evaluator, rows: pl.DataFrame, side: Side) -> pl.DataFrame:
    """Replay launch day at the bound. The long run's shifts are those that its ranges rest on."""
    names, parts = [f"{metric}_lift" for metric in evaluator.metrics], []
    for (bidders,), run in rows.group_by("bidders", maintain_order=True):
        if bidders == FIXED.name:
            scenarios = [Scenario(PolicySpec.of(row)) for row in run.iter_rows(named=True)]
            parts.append(at_bound(evaluator, side).lifts(scenarios))
            continue
        causes = evaluator.study[RANGES].causes.join(run, ROW, "semi", maintain_order="left")
        shifts = (causes.filter(metric=metric)[f"{side}_values"] for metric in evaluator.metrics)
        parts.append(run.select(pl.col(n) + its for n, its in zip(names, shifts, strict=True)))
    return pl.concat(parts).fill_nan(None)


SENSITIVITY = Step(
    "sensitivity",
    "Varying the values",
    sensitivity,
    Result,
    (POLICIES, RANGES, FRONTIER, RECOMMENDATION),
)
