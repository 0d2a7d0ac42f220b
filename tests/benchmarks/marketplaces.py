"""How close is a study to the truth, on markets with placements, campaigns and conversions?

python -m tests.benchmarks.marketplaces SECTION [MARKETS [AUCTIONS]]

The sections are placements, long-tail, conversions, campaigns and time. Errors and widths of lifts
are in points. Markets with odd seeds have cascade users.
"""

import argparse
import math
import tempfile
import time
from collections import Counter
from pathlib import Path

import polars as pl

from pipeline.api import study
from pipeline.steps.order import FRONTIER
from tests.pipeline.marketplaces.markets import toml
from tests.pipeline.plain_marketplace import WEB_AND_APP, Marketplace
from tests.pipeline.studies import run_up_to

LONG_TAIL = 40_000
FRESH_TIMES = 10
DRAW_AUCTIONS = 5000  # Few enough for a draw's arrays to stay in the processor's cache.
POLICIES = {
    "exponent 0": {"exponent": 0.0},
    "exponent 0.5": {"exponent": 0.5},
    "exponent 1.25": {"exponent": 1.25},
    "reserve": {"reserve_price": 0.8},
    "anchored reserve": {"ranker": "anchored", "reserve_price": 0.8},
    "reserve on app": {"reserve_price": 1.2, "placements": ["app"]},
}


def markets(count, auctions, **options):
    for seed in range(count):
        yield Marketplace(seed, auctions, users=("position", "cascade")[seed % 2], **options)


def policies_of(market):
    return {
        name: keys
        for name, keys in POLICIES.items()
        if set(keys.get("placements", ())) <= set(market.placements)
    }


def named_policies(market):
    return [{"name": name, **keys} for name, keys in policies_of(market).items()]


def studied(market, bidders):
    config = {
        "study": {"bidders": bidders, "strategies": {"manual": 1}},
        "policies": named_policies(market),
    }
    return study(market.log(), config=config)


def launch_frontier(market):
    """The study's frontier at fixed bids, without the steps that follow it."""
    with tempfile.TemporaryDirectory() as folder:
        config = toml(named_policies(market))
        return run_up_to(FRONTIER, Path(folder), market.log(), config)[FRONTIER].table


def true_lifts(market, bidders):
    """Each policy's lift of each metric, on ten times as much fresh traffic."""
    rules = {name: market.rules(**keys) for name, keys in policies_of(market).items()}
    rules["logged"] = market.rules()
    multipliers = {
        name: market.settle(its_rules) if bidders == "adaptive" else market.multipliers
        for name, its_rules in rules.items()
    }
    totals = {name: Counter() for name in rules}
    for draw in range(math.ceil(FRESH_TIMES * market.auctions / DRAW_AUCTIONS)):
        traffic = market.fresh(DRAW_AUCTIONS, draw)
        for placement in market.placements:
            part = traffic[traffic.placement == placement]
            for name in rules:
                only = {placement: rules[name][placement]}
                totals[name].update(market.totals(only, part, multipliers[name])["all"])
    logged = totals.pop("logged")
    return {
        name: {metric: total / logged[metric] - 1 for metric, total in its_totals.items()}
        for name, its_totals in totals.items()
    }


def lift_errors(market, frontier, bidders, metrics):
    rows = []
    for policy, truth in true_lifts(market, bidders).items():
        (row,) = frontier.filter(policy=policy, bidders=bidders).iter_rows(named=True)
        for metric in metrics:
            ends = ("_low", "_high") if bidders == "fixed" else ("_min", "_max")
            lift, low, high = (row[f"{metric}_lift{end}"] for end in ("", *ends))
            rows.append(
                {
                    "users": market.users,
                    "policy": policy,
                    "metric": metric,
                    "truth": 100 * truth[metric],
                    "error": 100 * (lift - truth[metric]),
                    "covers": low is not None and low <= truth[metric] <= high,
                    "width": None if low is None else 100 * (high - low),
                }
            )
    errors = pl.DataFrame(rows, schema_overrides={"width": pl.Float64})
    worst = max(rows, key=lambda row: abs(row["error"]))
    print(
        f"Market {market.seed}, {market.users} users: {errors['covers'].sum()} of {len(rows)} "
        f"covered. The worst error is {worst['error']:+.2f}, of {worst['metric']} under "
        f"{worst['policy']}.",
        flush=True,
    )
    return errors


def show(errors):
    figures = {
        "true_lift": pl.col("truth").mean(),
        "mean_error": pl.col("error").mean(),
        "mean_absolute": pl.col("error").abs().mean(),
        "worst": pl.col("error").abs().max(),
        "covered": pl.col("covers").sum(),
        "within_1": (pl.col("error").abs() <= 1).sum(),
        "within_1.5": (pl.col("error").abs() <= 1.5).sum(),
        "median_width": pl.col("width").median(),
        "lifts": pl.len(),
    }
    for keys in (["metric", "policy"], ["metric", "users"]):
        print(errors.group_by(keys).agg(**figures).sort(keys))
    print(errors.select(**figures).drop("true_lift"))


def launch_day(markets, metrics=("revenue", "clicks")):
    show(
        pl.concat(
            lift_errors(market, launch_frontier(market), "fixed", metrics) for market in markets
        )
    )


def placements(count, auctions):
    launch_day(markets(count, auctions, placements=WEB_AND_APP))


def long_tail(count, auctions):
    launch_day(markets(count, auctions, keywords=LONG_TAIL))


def conversions(count, auctions):
    launch_day(
        markets(count, auctions, units=("click", "conversion"), conversions=True, delay_days=1.0),
        ("revenue", "clicks", "conversions", "sales"),
    )


def campaigns(count, auctions):
    lifts, values = [], []
    for market in markets(count, auctions, placements=WEB_AND_APP, keywords=2000, settled=True):
        results = studied(market, "adaptive")
        lifts.append(lift_errors(market, results.frontier, "adaptive", ["revenue"]))
        ads = results.ads.join(market.truth(), on=["keyword", "ad_id"], suffix="_true")
        values += [
            ads.select(
                "impressions",
                users=pl.lit(market.users),
                estimate=pl.lit(estimate),
                error=100 * (pl.col(estimate) / pl.col("value_true") - 1),
            )
            for estimate in ("value", "bid")
        ]
    error, weight = pl.col("error"), pl.col("impressions") / pl.col("impressions").sum()
    print("Errors of values, in percent. The means are weighted by impressions.")
    print(
        pl.concat(values)
        .group_by("estimate", "users")
        .agg(
            mean_error=(weight * error).sum(),
            mean_absolute=(weight * error.abs()).sum(),
            median_absolute=error.abs().median(),
        )
        .sort("estimate", "users")
    )
    show(pl.concat(lifts))


def study_time(count, auctions):
    def seconds(market):
        log = market.log()
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            study(log, out=folder)
            return time.perf_counter() - start

    # The first studies import the libraries and compile the kernels.
    for market in markets(2, min(auctions, 5000), keywords=200):
        seconds(market)
    for short, long in zip(
        markets(count, auctions), markets(count, auctions, keywords=LONG_TAIL), strict=True
    ):
        few, many = seconds(short), seconds(long)
        print(
            f"{short.users} users: {few:.1f} s on {short.keywords} keywords, and {many:.1f} s on "
            f"{long.keywords:,}, which is {many / few:.2f} times as long.",
            flush=True,
        )


SECTIONS = {
    "placements": (placements, 20),
    "long-tail": (long_tail, 60),
    "conversions": (conversions, 6),
    "campaigns": (campaigns, 2),
    "time": (study_time, 1),
}
"""Each section, and how many markets it takes by default."""

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("section", choices=SECTIONS)
    parser.add_argument("markets", type=int, nargs="?")
    parser.add_argument("auctions", type=int, nargs="?", default=100_000)
    arguments = parser.parse_args()
    section, usual_count = SECTIONS[arguments.section]
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=160, float_precision=2):
        section(arguments.markets or usual_count, arguments.auctions)
