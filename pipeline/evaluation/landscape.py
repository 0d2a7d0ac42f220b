"""The bid landscape of one campaign or advertiser: what it would get at other bids."""

import math
from collections.abc import Sequence

import numpy as np
import polars as pl

from pipeline.errors import InputError, suggest
from pipeline.evaluation.evaluation import Evaluation
from pipeline.evaluation.policies.grid import Named
from pipeline.fits.fits import Fits
from pipeline.fits.fitted_market import Counterfactual, Outcome, ReplayBatch
from replay.arrays import Floats


def landscape_policies(
    fits: Fits, column: str, bidder: str, multipliers: Sequence[float]
) -> list[Named]:
    """A scenario for each multiplier, which scales the bids whose `column` is `bidder`."""
    fits.columns.find(column)
    known = (fits.log.campaigns if column == "campaign_id" else fits.log.table)[column]
    if bidder not in known:
        hint = suggest(bidder, known.unique(maintain_order=True))
        raise InputError(f"The log has no {column} {bidder!r}. {hint}")
    if not (isinstance(multipliers, list) and multipliers and all(map(_is_scale, multipliers))):
        raise InputError(f"multipliers should be a list of numbers from 0 up, not {multipliers}.")
    is_bidder = "{} = '{}'".format(column, bidder.replace("'", "''"))
    scales = (f"CASE WHEN {is_bidder} THEN {each!r}::DOUBLE ELSE 1 END" for each in multipliers)
    return [("landscape", fits.rule.rule.changed(bid_scale=scale)) for scale in scales]


def bid_landscape(
    evaluation: Evaluation, column: str, bidder: str, multipliers: Sequence[float]
) -> pl.DataFrame:
    """The bidder's totals under each of `landscape_policies`."""
    evaluator, policies = evaluation.evaluator, evaluation.policies
    metrics = ["impressions", "clicks", "revenue", *evaluator.market.conversions.metrics]

    def totals(piece: ReplayBatch, outcome: Outcome) -> Floats:
        weight = piece.weight * piece.batch.rows[column].eq_missing(bidder).to_numpy()
        return np.array([(outcome.amounts[metric] * weight).sum() for metric in metrics])

    arms = list(map(Counterfactual, policies.rules[1:]))
    with evaluation.progress.stage("Replaying other bids"):
        sums = np.sum(list(evaluator.outcomes(arms, totals, [column])), axis=0)
    table = pl.DataFrame(sums, metrics, orient="row").rename({"revenue": "spend"})
    support = policies.table[1:].select("supported", "unsupported_reason")
    return table.select(pl.Series("multiplier", multipliers, pl.Float64), pl.all()).hstack(support)


def _is_scale(given: object) -> bool:
    return isinstance(given, int | float) and not isinstance(given, bool) and 0 <= given < math.inf
