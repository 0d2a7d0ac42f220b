"""How far a policy raises what any one advertiser pays for a click."""

from collections.abc import Callable, Sequence

import numpy as np
import polars as pl

from pipeline.evaluation.launch.evaluator import Evaluator
from pipeline.evaluation.launch.slices import spender_table, sums_by_slice
from pipeline.fits.fitted_market import Counterfactual
from replay.arrays import Floats

ENOUGH_CLICKS = 30
_ENOUGH_SHARE = 0.01


def is_material() -> pl.Expr:
    """Select the advertisers with enough logged clicks for their price per click to matter."""
    clicks = pl.col("clicks_logged")
    return ((clicks >= ENOUGH_CLICKS) | (clicks >= _ENOUGH_SHARE * clicks.sum())) & pl.col(
        "price_lift"
    ).is_not_null()


def largest_rise(evaluator: Evaluator, arms: Sequence[Counterfactual]) -> float:
    """Return the largest relative rise in a material advertiser's price per click.

    `arms` are the baseline and the policy. Each rise is measured on the whole log, at the high end
    of its 95% interval.
    """
    [sums] = sums_by_slice(evaluator, arms, ["advertiser_id"])
    table = spender_table(sums.compared("advertiser_id"), "advertiser_id").filter(is_material())
    return float(table.select(pl.coalesce("price_lift_high", "price_lift").max()).item() or 0.0)


def rise_on_sample(
    evaluator: Evaluator, logged: Counterfactual
) -> Callable[[Counterfactual], float]:
    """Return a function that estimates a policy's largest price rise on the log's sample.

    It is much cheaper than `largest_rise`, and serves to rule policies out early.
    """
    piece = evaluator.market.replay_batch(evaluator.log.sample)
    advertiser = piece.batch.ints("advertiser")

    def prices_and_clicks(counterfactual: Counterfactual) -> tuple[Floats, Floats]:
        amounts = piece.outcome(counterfactual).amounts
        spend, clicks = (
            np.bincount(advertiser, amounts[name] * piece.weight) for name in ("revenue", "clicks")
        )
        return spend / np.where(clicks > 0, clicks, np.nan), clicks.astype(np.float64)

    before, clicks = prices_and_clicks(logged)

    def rise(counterfactual: Counterfactual) -> float:
        lift = prices_and_clicks(counterfactual)[0] / np.where(before > 0, before, np.nan) - 1
        table = pl.DataFrame({"clicks_logged": clicks, "price_lift": lift}).fill_nan(None)
        return float(table.filter(is_material()).select(pl.max("price_lift")).item() or 0.0)

    return rise
