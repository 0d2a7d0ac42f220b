"""Do the intervals cover the true lifts, and is no change recommended where none is better?

python -m tests.benchmarks.intervals [MARKETS]
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.simulation.design import MarketDesign, draw_ads
from pipeline.simulation.traffic import draw_traffic, run_auctions
from pipeline.steps.order import FRONTIER, POLICIES, RECOMMENDATION
from replay import replay
from tests.pipeline.studies import run_up_to

FIXED = (
    '[auction]\nreserve_price = 0.1\nexponent = 1\nrounding = "up"\n[study]\nbidders = "fixed"\n'
)
POLICIES_TRIED = """
[[policies]]
exponent = [0.0, 0.5, 1.25]
[[policies]]
ranker = ["score", "anchored"]
reserve_price = 0.6
"""


def logged(market):
    ads = draw_ads(market)
    return pl.concat(run_auctions(market, ads, day) for day in draw_traffic(market, ads)), ads


def true_lifts(market, ads, policies, auctions):
    """Revenue and click lifts on fresh traffic, with the users that the market really has."""
    days = draw_traffic(replace(market, auctions=auctions, seed=market.seed + 10**6), ads)
    totals = sum(replay(day.auctions, day.users, policies).array()[:2] for day in days)
    return totals / totals[:, :1] - 1


def intervals(seed, folder, auctions=40_000):
    """For each policy and metric of one market, whether its interval covers, and its width."""
    users = ("position", "cascade")[seed % 2]
    market = MarketDesign(
        seed=seed, auctions=auctions, keywords=20, days=2, users=users, bidders="shaded"
    )
    log, ads = logged(market)
    study = run_up_to(FRONTIER, folder, log, FIXED + POLICIES_TRIED)
    policies = [rule.policy() for rule in study[POLICIES].rules]
    rows, parts = study[FRONTIER].table[1:], []
    for metric, truth in zip(
        ("revenue", "clicks"), true_lifts(market, ads, policies, 10 * auctions)[:, 1:], strict=True
    ):
        low, high = rows[f"{metric}_lift_low"], rows[f"{metric}_lift_high"]
        covers = (low.to_numpy() <= truth) & (truth <= high.to_numpy())
        parts.append(
            pl.DataFrame(
                {
                    "users": users,
                    "metric": metric,
                    "policy": rows["number"],
                    "covers": covers,
                    "width": high - low,
                    "error": (high + low) / 2 - truth,
                }
            )
        )
    return pl.concat(parts)


def changes_for_nothing(seed, folder, auctions=20_000):
    """Whether a change is recommended among 40 columns of quality that are all alike.

    Each is the same score with noise of its own, so none is better than the logged one.
    """
    market = MarketDesign(
        seed=seed,
        auctions=auctions,
        keywords=20,
        days=2,
        bidders="shaded",
        variation=0.0,
        users=("position", "cascade")[seed % 2],
    )
    ads, rng, parts = draw_ads(market), np.random.default_rng(seed), []
    names = [f"model_{number}" for number in range(40)]
    for day in draw_traffic(market, ads):
        own, *others = day.auctions.quality * rng.lognormal(0, 0.5, (1 + len(names), len(day.ad)))
        rows = run_auctions(market, ads, replace(day, auctions=replace(day.auctions, quality=own)))
        parts.append(rows.with_columns(**dict(zip(names, others, strict=True))))
    config = f"{FIXED}min_revenue_gain = 0.0\n[[policies]]\nquality = {names}\n"
    return run_up_to(RECOMMENDATION, folder, pl.concat(parts), config)[RECOMMENDATION].change


def _each(measure, markets):
    for seed in range(markets):
        with tempfile.TemporaryDirectory() as folder:
            yield measure(seed, Path(folder))


if __name__ == "__main__":
    markets = int(sys.argv[1]) if sys.argv[1:] else 100
    found = pl.concat(_each(intervals, markets))
    figures = {
        "covered": pl.col("covers").mean(),
        "median_width": pl.col("width").median(),
        "mean_error": pl.col("error").mean(),
    }
    for keys in (["users", "metric"], ["users", "policy"]):
        print(found.group_by(keys).agg(**figures).sort(keys))
    print(found.select(**figures))
    changed = sum(_each(changes_for_nothing, markets // 2))
    print(f"Where no policy is better, {changed} of {markets // 2} studies recommend a change.")
