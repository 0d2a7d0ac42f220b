"""The strategies of a simulated market's campaigns, with their targets, ceilings and budgets."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.simulation import offers
from replay import allocate
from replay.arrays import Floats
from replay.bidding.dynamics import Submarket
from replay.strategies.registry import STRATEGIES

TARGETS = ("target_cpa", "target_roas")

_EXAMPLE = "manual=0.2,target_cpa=0.5,budget=0.3"
_TARGET_CEILING = 3.0  # A target campaign's `max_bid`, over its target times the predicted rate.
_PACING = (0.4, 0.9)
_SLACK_SHARE = 0.2
_SLACK = (1.2, 2.0)
_LEAST_BUDGET = 1.0


def parse_shares(text: str) -> dict[str, float]:
    """Read the value of `--strategies`."""
    shares = {}
    for part in text.split(","):
        name, _, share = (word.strip() for word in part.partition("="))
        if name in shares:
            raise InputError(f"--strategies names {name} twice. Give each strategy one share.")
        try:
            shares[name] = float(share)
        except ValueError:
            raise InputError(
                f"--strategies: {part!r} is not a strategy and its share. Write it as {_EXAMPLE}."
            ) from None
    return shares


def check_shares(shares: Mapping[str, float]) -> None:
    for name, share in shares.items():
        if name not in STRATEGIES:
            raise InputError(
                f"--strategies: {name!r} is not a strategy. Choose from {', '.join(STRATEGIES)}."
            )
        if not 0 <= share <= 1:
            raise InputError(f"--strategies: {name} has a share of {share:g}. Give 0 to 1.")
    if not math.isclose(total := sum(shares.values()), 1, abs_tol=0.011):
        raise InputError(f"--strategies: the shares add up to {total:g}. Make them add up to 1.")


def with_strategies(
    ads: pl.DataFrame, shares: Mapping[str, float], rng: np.random.Generator
) -> pl.DataFrame:
    """Add `strategy`, in the given shares of the campaigns, and `target`."""
    campaign = offers.bidder_numbers(ads)
    count, names = campaign.max() + 1, sorted(shares)
    edges = np.cumsum([shares[name] for name in names]) / sum(shares.values())
    chosen = edges.searchsorted((rng.permutation(count) + 0.5) / count)
    ads = ads.with_columns(
        strategy=pl.Series(names).gather(chosen[campaign]), target=pl.lit(None, pl.Float64)
    )
    if not ads["strategy"].is_in(TARGETS).any():
        return ads
    return _with_targets(ads, rng.lognormal(0, 0.25, count)[campaign])


def _with_targets(ads: pl.DataFrame, variation: Floats) -> pl.DataFrame:
    """Add targets, and change rates and sales so that a click is worth its value at the target."""
    value, rate, target = pl.col("value"), pl.col("true_conversion_rate"), pl.col("target")
    has_cpa, has_roas = (pl.col("strategy") == name for name in TARGETS)
    cost_per_conversion = (pl.col("conversion_value") / offers.SALES_PER_VALUE).mean()
    ads = ads.with_columns(
        target=pl.when(has_cpa)
        # No target is under a click's value, as a click brings one conversion at most.
        .then(pl.max_horizontal(cost_per_conversion, value.max() + 0.01).over("campaign_id"))
        .when(has_roas)
        .then(pl.Series(offers.SALES_PER_VALUE * variation))
        .round(2)
    )
    new_rate = pl.when(has_cpa).then(value / target).otherwise(rate)
    return ads.with_columns(
        true_conversion_rate=new_rate,
        conversion_rate=(pl.col("conversion_rate") * new_rate / rate).clip(upper_bound=1),
        conversion_value=pl.when(has_cpa)
        .then(offers.SALES_PER_VALUE * target)
        .when(has_roas)
        .then(target * value / rate)
        .otherwise("conversion_value")
        .round(2),
    )


def with_opening_bids(ads: pl.DataFrame, decimals: int, rng: np.random.Generator) -> pl.DataFrame:
    """Add `max_bid` where software bids, and set the bids from which it starts to settle.

    A target campaign's bids follow the predicted conversion rate. A budget campaign bids a share
    of its `max_bid`, which is its value.
    """
    campaign, worth = offers.bidder_numbers(ads), offers.worth(ads)
    has_target = ads["strategy"].is_in(TARGETS).to_numpy()
    has_budget = (ads["strategy"] == "budget").to_numpy()
    at_target = worth
    if has_target.any():
        bias = pl.col("conversion_rate") / pl.col("true_conversion_rate")
        if "bid_unit" in ads:
            bias = pl.when(bid_unit="conversion").then(1.0).otherwise(bias)
        at_target = worth * ads.select(bias).to_series().to_numpy()
    count = campaign.max() + 1
    pacing = np.where(rng.random(count) < _SLACK_SHARE, 1, rng.uniform(*_PACING, count))

    def in_ticks(amounts: Floats) -> Floats:
        return np.maximum(amounts, 10.0**-decimals).round(decimals)

    kinds = [has_target, has_budget]
    max_bid = in_ticks(np.select(kinds, [_TARGET_CEILING * at_target, worth], np.nan))
    bid = np.select(kinds, [at_target, pacing[campaign] * max_bid], ads["bid"].to_numpy())
    return ads.with_columns(bid=in_ticks(bid), max_bid=pl.Series(max_bid, nan_to_null=True))


def daily_budgets(
    ads: pl.DataFrame, submarkets: Sequence[Submarket], days: float, rng: np.random.Generator
) -> Floats:
    """Give each budget campaign what its opening bids would spend, or more if they are unpaced.

    The `submarkets` hold so many `days` of traffic, and number their bidders as the ads do. Any
    other campaign's budget is infinite.
    """
    campaign = offers.bidder_numbers(ads)
    count = campaign.max() + 1
    spend = np.zeros(count)
    for submarket in submarkets:
        page = allocate(submarket.auctions, submarket.policy, submarket.users)
        spend += np.bincount(
            submarket.bidder, page.spend(submarket.auctions, submarket.users), count
        )
    is_paced = np.bincount(campaign, (ads["bid"] < ads["max_bid"]).fill_null(False)) > 0
    has_budget = np.bincount(campaign, ads["strategy"] == "budget") > 0
    budget = spend / days * np.where(is_paced, 1, rng.uniform(*_SLACK, count))
    return np.where(has_budget, np.maximum(budget, _LEAST_BUDGET).round(2), np.inf)


def campaigns_table(ads: pl.DataFrame) -> pl.DataFrame:
    """The table that `study.campaigns` names."""
    columns = "campaign_id", "strategy", "budget", "target"
    return ads.select(columns).unique("campaign_id").sort("campaign_id")
