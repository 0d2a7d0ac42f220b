"""Which way of inferring values suits the log."""

import polars as pl

from pipeline.config.policy_spec import PolicySpec
from pipeline.errors import InputError
from pipeline.fitted.log import LogSummary
from pipeline.fitted.values import Method

MOSTLY_SNE = 0.7
_STANDING = 0.5
_MOVING = 0.05


def choose_method(
    wanted: str, log: LogSummary, rule: PolicySpec, sne_share: float | None
) -> tuple[Method, str]:
    """The method, and why."""
    if rule.pricing == "first_price":
        if wanted == "sne":
            raise InputError(
                'values.method = "sne" is for second prices, and this log has first prices. '
                'Use "auto".'
            )
        return (
            "marginal_cost",
            "At first prices, bidders shade their bids by what a higher bid would cost.",
        )
    if rule.pricing == "vcg" or rule.slots == 1:
        return "truthful", "Under the logged rule an advertiser does best to bid its value."
    if wanted == "sne":
        return "sne", "The config asks for it."
    if wanted == "marginal_cost":
        return "marginal_cost", "The config asks for it."
    if sne_share is None:
        return "sne", "No auction shows two ads, so there are no steps between slots to price."
    standing = _standing_share(log)
    if standing > _STANDING and (log.moving_share >= _MOVING or not log.has("position")):
        return (
            "marginal_cost",
            f"Bids stand while rivals and quality vary: {standing:.0%} repeat the ad's last one.",
        )
    if sne_share < MOSTLY_SNE:
        return "marginal_cost", f"Only {sne_share:.0%} of auctions are in equilibrium one by one."
    return "sne", f"{sne_share:.0%} of auctions are in equilibrium one by one."


def _standing_share(log: LogSummary) -> float:
    """Top ads and losers are left out, as in equilibrium they too may keep one bid."""
    rows = log.sample.rows.filter((pl.col("position") > 1) | (not log.has("position")))
    last = pl.col("bid").shift().over("ad", pl.col("timestamp").dt.date())
    return float(
        rows.sort("timestamp", "auction_hash").select((pl.col("bid") == last).mean()).item() or 0
    )
