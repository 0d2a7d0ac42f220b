"""How much the lifts rest on the inferred values."""

import numpy as np
import polars as pl

from estimators.decision.lifts import lift
from pipeline.config.policy_spec import PolicySpec
from pipeline.config.responses import ADAPTIVE, RESPONSES
from pipeline.evaluation.chunk import Run
from pipeline.evaluation.evaluator import Evaluator
from pipeline.evaluation.market import Scenario
from pipeline.evaluation.settling import SettlingSample
from pipeline.steps.frontier import FRONTIER
from pipeline.steps.policies import POLICIES, evaluator_of
from pipeline.steps.ranges import at_bound
from pipeline.steps.recommendation.step import RECOMMENDATION
from pipeline.study.result import Result
from pipeline.study.step import Step, Study
from replay.outcomes import by_metric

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
    sample = SettlingSample.of(evaluator) if ADAPTIVE.name in rows["bidders"] else None
    by_bound = {
        "low": _lifts(at_bound(evaluator, "low"), sample, rows),
        "estimate": rows.select(f"{metric}_lift" for metric in evaluator.metrics),
        "high": _lifts(at_bound(evaluator, "high"), sample, rows),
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


def _lifts(evaluator: Evaluator, sample: SettlingSample | None, rows: pl.DataFrame) -> pl.DataFrame:
    """Measure all rows in one pass. Each response has a run of them, the logged rule first."""
    scenarios: list[Scenario] = []
    runs = []
    for (bidders,), run in rows.group_by("bidders", maintain_order=True):
        rules = [PolicySpec.of(row) for row in run.iter_rows(named=True)]
        runs.append(slice(len(scenarios), len(scenarios) + len(rules)))
        if sample and RESPONSES[bidders].in_rounds:
            scenarios += [its.scenario for its in sample.settle(evaluator, [*map(Run, rules)])]
        else:
            scenarios += [Scenario(rule, RESPONSES[bidders]) for rule in rules]
    named = by_metric(evaluator.by_group(scenarios).sum(1))
    totals = np.array([named[metric] for metric in evaluator.metrics])
    names = [f"{metric}_lift" for metric in evaluator.metrics]
    by_run = (pl.DataFrame(lift(totals[:, run]), names, orient="col") for run in runs)
    return pl.concat(by_run).fill_nan(None)


SENSITIVITY = Step(
    "sensitivity", "Varying the values", sensitivity, Result, (POLICIES, FRONTIER, RECOMMENDATION)
)
