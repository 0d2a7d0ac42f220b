"""How much the lifts rest on the inferred values."""

import numpy as np
import polars as pl

from estimators.decision.lifts import lift
from pipeline.config.responses import RESPONSES
from pipeline.evaluation.choice.recommendation import Candidate
from pipeline.evaluation.evaluation import Evaluation
from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.settling.chunk import SettlingRun
from pipeline.evaluation.settling.sample import SettlingSample
from pipeline.fits.fitted_market import Counterfactual
from pipeline.passes.result import Result
from replay.outcomes import by_metric

_MOST_POLICIES = 6


def vary_values(evaluation: Evaluation, candidate: Candidate | None) -> Result:
    """Measure the main policies' lifts with advertisers' values at their low and high bounds.

    Each policy and bidder response has three rows, whose `values` are low, estimate and high.
    """
    singly = evaluation.policies.table.filter("named_singly")["number"]
    chosen = list(dict.fromkeys([0, *([candidate.number] if candidate else []), *singly]))
    rows = evaluation.frontier.table.filter(pl.col("number").is_in(chosen[: _MOST_POLICIES + 1]))
    rows = rows.filter(pl.len().over("bidders") > 1)
    if rows.is_empty():
        return Result()

    evaluator = evaluation.evaluator
    by_bound = {
        "low": _lifts(evaluation, evaluator.in_world(side="low"), rows),
        "estimate": rows.select(f"{metric}_lift" for metric in evaluator.metrics),
        "high": _lifts(evaluation, evaluator.in_world(side="high"), rows),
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


def _lifts(evaluation: Evaluation, evaluator: Evaluator, rows: pl.DataFrame) -> pl.DataFrame:
    """Measure the lifts of all `rows` in one pass over the log.

    The rows of each bidder response must be consecutive, with the logged rule first.
    """
    counterfactuals: list[Counterfactual] = []
    runs = []
    for (bidders,), run in rows.group_by("bidders", maintain_order=True):
        arms = evaluation.counterfactuals(RESPONSES[bidders], run["number"].to_list())
        runs.append(slice(len(counterfactuals), len(counterfactuals) + len(arms)))
        if RESPONSES[bidders].in_rounds:
            # Not resumed as for the ranges, so that each row is that of a study at those values.
            again = [SettlingRun(arm.rule) for arm in arms]
            settled = SettlingSample.of(evaluator).settle(evaluator, again)
            arms = [each.counterfactual for each in settled]
        counterfactuals += arms
    named = by_metric(evaluator.by_group(counterfactuals).sum(1))
    totals = np.array([named[metric] for metric in evaluator.metrics])
    names = [f"{metric}_lift" for metric in evaluator.metrics]
    by_run = (pl.DataFrame(lift(totals[:, run]), names, orient="col") for run in runs)
    return pl.concat(by_run).fill_nan(None)
