"""Lifts over one of the policies, paired on the same auctions and the same draws of the models."""

import polars as pl

from pipeline.config.responses import Response
from pipeline.errors import InputError
from pipeline.evaluation.evaluation import Evaluation
from pipeline.evaluation.policies.table import Policies

_KEYS = ["number", "bidders"]


def frontier_against(evaluation: Evaluation, number: int) -> pl.DataFrame:
    """The frontier, with each lift, interval and range measured from the policy of that number."""
    frontier = evaluation.frontier.table
    if number == 0:
        return frontier.clone()
    by_response = (_lifts_over(evaluation, response, number) for response in evaluation.responses)
    lifts = pl.concat(by_response, how="diagonal")
    return frontier.update(lifts, on=_KEYS, include_nulls=True, maintain_order="left")


def _lifts_over(evaluation: Evaluation, response: Response, number: int) -> pl.DataFrame:
    """Evaluate the policies of one response again, with policy `number` as the baseline."""
    if number not in (numbers := evaluation.numbers(response)):
        raise InputError(
            f"Adaptive bidders were not run for policy {number}. Name it in the question."
        )
    order = pl.Series([number, *(other for other in numbers if other != number)])
    table = evaluation.policies.table[order].with_columns(number=pl.int_range(pl.len()))
    reordered = Policies(table=table, by_ad=evaluation.policies.by_ad)
    again = Evaluation(
        evaluation.fits,
        evaluation.settings.changed("study", bidders=[response.name]),
        evaluation.memo,
        settles_all=True,
        progress=evaluation.progress,
        find=lambda lazy: reordered if lazy is Evaluation.policies else None,
    )
    lifts = again.frontier.table.select(*_KEYS, pl.col("^.*_lift(_.*)?$"))
    return lifts.with_columns(number=order.gather(lifts["number"]))
