"""What hard caps cost in time, and how well their launch-day lifts hold on a paced log.

python -m tests.benchmarks.budgets [--only speed|paced] [--auctions N] [--markets N]
"""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import polars as pl

from pipeline.config.responses import EQUILIBRIUM, FIXED
from pipeline.evaluation.market import Scenario
from pipeline.steps.policies import POLICIES, evaluator_of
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


def cpu_seconds(evaluator, scenarios):
    seconds = []
    for _ in range(2):  # The first run may compile.
        start = time.process_time()
        evaluator.by_group(scenarios)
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
            evaluator = evaluator_of(study)
            for response in (FIXED, EQUILIBRIUM):
                grid = [Scenario(rule, response) for rule in study[POLICIES].rules]
                plain, capped = (
                    cpu_seconds(e, grid) for e in (evaluator.without_budgets(), evaluator)
                )
                print(
                    f"  {name:<24}{response.name:<12}{len(grid):4} policies"
                    f"{plain:7.2f}{capped:7.2f}{capped / plain:6.1f}×",
                    flush=True,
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
