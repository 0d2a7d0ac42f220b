"""What hard caps cost in time, and how well their launch-day lifts hold on a paced log.

python -m tests.benchmarks.budgets [--only speed|paced] [--auctions N] [--markets N]
"""

import argparse
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl

from estimators.budget_caps import LoggedCharges
from pipeline.config.responses import EQUILIBRIUM, FIXED
from pipeline.fits.fitted_market import Counterfactual
from pipeline.steps.order import POLICIES, STRATEGIES
from tests.pipeline.studies import run_up_to, save, simulate

MARKETS = {
    "one placement": {},
    "cascade users": {"users": "cascade"},
    "two placements, units": {
        "has_app": True,
        "bid_units": ("click", "thousand"),
        "conversions": True,
    },
}


def cpu_seconds(evaluator, counterfactuals):
    seconds = []
    for _ in range(2):  # The first run may compile.
        start = time.process_time()
        evaluator.by_group(counterfactuals)
        seconds.append(time.process_time() - start)
    return min(seconds)


def speed(auctions, folder):
    print(f"CPU seconds for the default grid on {auctions:,} auctions, plain and under budgets")
    for name, keys in MARKETS.items():
        log, _ = simulate(auctions=auctions, keywords=200, campaigns=300, days=2, **keys)
        paid = pl.col("price").fill_null(0) * pl.col("clicked")
        if "bid_unit" in log:
            paid = pl.when(bid_unit="click").then(paid).otherwise(pl.col("price") / 1000)
        # From 0.7 to 1.5 times the logged spend, so that budgets run out all through the grid.
        table = log.group_by("campaign_id").agg(budget=paid.sum() / 2).sort("campaign_id")
        headroom = np.random.default_rng(0).uniform(0.7, 1.5, len(table))
        table = table.with_columns(pl.col("budget") * headroom, strategy=pl.lit("budget"))
        config = f"[study]\ncampaigns = '{save(table, folder / name / 'campaigns.csv')}'"
        with run_up_to(POLICIES, folder / name, log, config).caching() as study:
            study.run(STRATEGIES)
            evaluator = study.decision.evaluator
            for response in (FIXED, EQUILIBRIUM):
                grid = [Counterfactual(rule, response) for rule in study[POLICIES].rules]
                plain, capped = (
                    cpu_seconds(e, grid) for e in (replace(evaluator, budgets=None), evaluator)
                )
                print(
                    f"  {name:<24}{response.name:<12}{len(grid):4} policies"
                    f"{plain:7.2f}{capped:7.2f}{capped / plain:6.1f}×",
                    flush=True,
                )


CAMPAIGNS, CANDIDATES, DAILY_AUCTIONS, CLICK_CHANCE = 20, 3, 6000, 0.2
RESERVES = (0.1, 0.6)
PACED = f"""
[auction]
slots = 1
reserve_price = {RESERVES[0]}
[[policies]]
reserve_price = {RESERVES[1]}
[study]
bidders = "fixed"
"""


def run_days(rng, days, bid, budget, reserve):
    """One slot, sold by second price to the campaigns that real clicks have left any money.

    It returns each (day × campaign) spend, and the rows of the log.
    """
    spent, day, rows = np.zeros((days, CAMPAIGNS)), np.arange(days), []
    for _ in range(DAILY_AUCTIONS):
        who = rng.random((days, CAMPAIGNS)).argsort(1)[:, :CANDIDATES]
        bids = (
            bid[who] * rng.lognormal(0, 0.6, who.shape) * (spent[day[:, None], who] < budget[who])
        )
        second, first = np.sort(bids)[:, -2:].T
        wins = (bids == first[:, None]) & (bids >= reserve)
        price = wins * np.maximum(second, reserve)[:, None]
        clicked = wins & (rng.random((days, 1)) < CLICK_CHANCE)
        spent[day[:, None], who] += price * clicked
        rows.append((who, bids, wins, price, clicked))
    return spent, rows


def paced_log(rng, days, bid, budget):
    """A log that leaves out the campaigns whose budgets are spent, as real logs do."""
    _, rows = run_days(rng, days, bid, budget, RESERVES[0])
    who, bids, wins, price, clicked = (np.ravel(each) for each in zip(*rows, strict=True))
    auction = np.arange(len(who)) // CANDIDATES
    seconds = auction % days * 86_400 + auction // days
    log = pl.DataFrame(
        {
            "auction_id": auction,
            "timestamp": np.datetime64("2026-01-01", "ms") + 1000 * seconds,
            "ad_id": who,
            "campaign_id": who,
            "bid": bids,
            "quality": CLICK_CHANCE,
            "position": wins.astype(int),
            "price": price,
            "clicked": clicked,
        }
    )
    return log.filter(pl.col("bid") > 0)


def paced_market(seed, headroom, folder):
    """The true revenue lift of a reserve, and the frontier's row with calibrated and plain caps."""
    rng = np.random.default_rng(seed)
    bid, unlimited = rng.lognormal(0, 0.15, CAMPAIGNS), np.full(CAMPAIGNS, np.inf)
    demand = run_days(rng, 10, bid, unlimited, RESERVES[0])[0].mean(0)
    budget = demand * rng.uniform(*headroom, CAMPAIGNS)
    before, after = (
        run_days(np.random.default_rng([seed, 1]), 100, bid, budget, reserve)[0].sum()
        for reserve in RESERVES
    )
    table = pl.DataFrame({"campaign_id": range(CAMPAIGNS), "strategy": "fixed", "budget": budget})
    config = f"{PACED}campaigns = '{save(table, folder / 'campaigns.csv')}'"
    study = run_up_to(POLICIES, folder, paced_log(rng, 3, bid, budget), config)
    study.run(STRATEGIES)
    counterfactuals = [Counterfactual(rule) for rule in study[POLICIES].rules]
    rows = [
        study.decision.evaluator.measure(counterfactuals)[1].with_columns(caps=pl.lit("calibrated"))
    ]
    with mock.patch.object(LoggedCharges, "show_enforcement", new=False):
        rows.append(
            study.decision.evaluator.measure(counterfactuals)[1].with_columns(caps=pl.lit("plain"))
        )
    return pl.concat(rows).with_columns(truth=after / before - 1)


def paced(markets, folder):
    print(f"The revenue lift of a higher reserve, in points, on {markets} markets of each kind")
    low, high, truth = pl.col("revenue_lift_low"), pl.col("revenue_lift_high"), pl.col("truth")
    for headroom in ((0.6, 0.8), (1.0, 1.0), (0.7, 1.6)):
        rows = pl.concat(
            paced_market(seed, headroom, folder / f"{headroom}-{seed}") for seed in range(markets)
        )
        for caps, *figures in (
            rows.group_by("caps", maintain_order=True)
            .agg(
                truth.mean(),
                error=(pl.col("revenue_lift") - truth).mean(),
                width=(high - low).median(),
                covered=truth.is_between(low, high).mean(),
            )
            .rows()
        ):
            line = "truth {:+.1f}, mean error {:+.1f}, median width {:.1f}, covered {:.0f}%"
            line = line.format(*(100 * figure for figure in figures))
            print(
                f"  budgets {headroom[0]} to {headroom[1]} of demand, {caps:<10} {line}", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["speed", "paced"])
    parser.add_argument("--auctions", type=int, default=100_000, help="for the timing")
    parser.add_argument("--markets", type=int, default=20, help="of each paced kind")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        if asked.only != "paced":
            speed(asked.auctions, Path(scratch))
        if asked.only != "speed":
            paced(asked.markets, Path(scratch))
