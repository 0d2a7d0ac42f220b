"""The replay beside its baselines, then the time and memory of each stage of a study.

python -m tests.benchmarks.speed [--auctions N] [--keywords N] [--bidders fixed|all]
                                 [--only kernels|study]
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import duckdb
import numpy as np
import psutil
from numpy.testing import assert_allclose

from pipeline.commands.run import run_study
from pipeline.config import load_settings
from pipeline.memory import tune_process
from pipeline.passes.progress import Progress
from pipeline.simulation.design import MarketDesign
from pipeline.simulation.files import write_market
from replay import Auctions, Policy, Users, allocate, replay
from replay.bidding.budgets import Ledger, Timeline, replay_within_budgets
from tests.benchmarks import baselines
from tests.benchmarks.baselines import EFFECTS, SLOTS

EXPONENTS = RESERVES = (np.arange(16) / 10).tolist()
STUDY = f"""
[study]
bidders = "fixed"
[[policies]]
exponent = {EXPONENTS}
reserve_price = {RESERVES}
"""
EVEN = {"ads_per_keyword": (17, 17), "traffic_skew": 0}
"""With even traffic, every keyword is sampled as deeply as memory allows when bids settle."""


def market(count):
    """Auctions of 4 to 20 candidates, with bids in cents."""
    rng = np.random.default_rng(0)
    sizes = rng.integers(4, 21, count)
    value, quality = rng.lognormal(0.35, 0.71, sizes.sum()), rng.beta(2.71, 25.43, sizes.sum())
    auctions = Auctions.of((0.8 * value).round(2), quality, sizes=sizes, value=value)
    return auctions, Users.position(quality * rng.lognormal(0, 0.25, len(value)), EFFECTS)


def grid(ranker, **keys):
    return [
        Policy(slots=SLOTS, ranker=ranker, exponent=e, reserve_price=r, **keys)
        for e in EXPONENTS
        for r in RESERVES
    ]


def rate(run, policies, auctions, repeats):
    """The best of some runs, in millions of auction-policy evaluations a second, and the totals."""
    seconds = []
    for _ in range(repeats):
        start = time.perf_counter()
        totals = run(policies)
        seconds.append(time.perf_counter() - start)
    return len(auctions) * len(policies) / min(seconds) / 1e6, totals


def kernels(count):
    auctions, users = market(count)
    makers = {
        "DuckDB": baselines.with_duckdb,
        "polars": baselines.with_polars,
        "NumPy": baselines.with_numpy,
    }

    def ours(users, bidders="fixed"):
        return lambda policies: replay(auctions, users, policies, bidders=bidders).array()[:4]

    print(
        f"{count:,} auctions on {os.cpu_count()} cores, in millions of auction-policy "
        "evaluations a second"
    )
    for ranker in ("score", "anchored"):
        fixed, totals = rate(ours(users), grid(ranker), auctions, 4)
        settled, _ = rate(ours(users, "equilibrium"), grid(ranker), auctions, 4)
        print(
            f"{ranker:<12}{fixed:8.1f}\n  equilibrium{settled:7.1f}   fixed bids are "
            f"{fixed / settled:.2f}× as fast"
        )
        # A baseline takes one policy at a time, so it is timed on an even spread of the grid.
        some = [17 * step for step in range(1, 16, 2)]
        for name, make in makers.items():
            theirs, found = rate(
                make(auctions, users), [grid(ranker)[index] for index in some], auctions, 1
            )
            assert_allclose(found, totals[:, some], rtol=1e-9, err_msg=name)
            print(f"  {name:<10}{theirs:8.2f}   agrees; we are {fixed / theirs:.0f}× as fast")

    leaving = np.random.default_rng(1).uniform(0.05, 0.5, len(users.ctr))
    cascade = Users.cascade(users.ctr, np.maximum(1 - users.ctr - leaving, 0))
    markov = [Policy(slots=SLOTS, ranker="markov", pricing="vcg")]
    fixed, totals = rate(ours(cascade), markov, auctions, 3)
    theirs, found = rate(baselines.markov_with_numpy(auctions, cascade), markov, auctions, 1)
    assert_allclose(found, totals, rtol=1e-9)
    print(
        f"{'markov, VCG':<12}{fixed:8.1f}\n  {'NumPy':<10}{theirs:8.2f}   agrees; we are "
        f"{fixed / theirs:.0f}× as fast"
    )


def with_extras(auctions):
    """The auctions with each thing that real marketplaces add, and the keys that it needs."""
    rng, rows, quality = np.random.default_rng(2), len(auctions.bid), auctions.quality
    unit, converts = rng.integers(0, 4, rows), rng.beta(2, 30, rows)
    bid = auctions.bid * np.choose(unit, [1, quality, 1000 * quality, 1 / converts])
    return {
        "a bonus": (replace(auctions, bonus=rng.normal(0, 0.05, rows)), {"bonus_weight": 1.0}),
        "mixed units": (replace(auctions, bid=bid, unit=unit, conversion_rate=converts), {}),
        "one ad per advertiser": (
            replace(auctions, advertiser=rng.integers(0, 100, rows)),
            {"one_per_advertiser": True},
        ),
        "conversions": (
            replace(auctions, conversions=converts, conversion_value=auctions.value / converts),
            {},
        ),
    }


def timelines(auctions, users):
    """A day in pieces, in which 300 campaigns may spend from 0.7 to 1.5 times what they do."""
    rng = np.random.default_rng(3)
    account = rng.integers(0, 300, len(auctions.bid))
    spend = allocate(auctions, Policy(slots=SLOTS), users).spend(auctions, users)
    pieces = [
        Timeline([(part, users[rows])], np.zeros(len(part), np.int64), account[rows, None])
        for rows, part in (auctions.part(*cut) for cut in auctions.cuts(32_768))
    ]
    return pieces, np.bincount(account, spend) * rng.uniform(0.7, 1.5, 300)


def within(pieces, budget, policies):
    ledger, rules = Ledger.unspent(budget, len(policies)), [[policy] for policy in policies]
    return sum(
        replay_within_budgets(piece, rules, "fixed", ledger, piece.placement, 1)[:4, 0]
        for piece in pieces
    )


def extras(count):
    auctions, users = market(count)

    def cost(run, policies):
        """The best CPU time of some runs. Two policies at a time take the general kernel."""
        seconds = []
        while len(seconds) < 4:
            start = time.process_time()
            totals = run(policies)
            seconds.append(time.process_time() - start)
        assert_allclose(totals[:, 51::119], run(policies[51::119]), rtol=1e-9)
        return min(seconds)

    def on(auctions):
        return lambda policies: replay(auctions, users, policies, threads=1).array()

    kinds = {name: (on(richer), keys) for name, (richer, keys) in with_extras(auctions).items()}
    kinds["budgets"] = partial(within, *timelines(auctions, users)), {}
    print("The grid's CPU time, as a multiple of the plain grid's")
    for ranker in ("score", "anchored"):
        print(ranker)
        for name, (run, keys) in kinds.items():
            ratio = cost(run, grid(ranker, **keys)) / cost(on(auctions), grid(ranker))
            print(f"  {name:<22}{ratio:6.2f}   agrees with the general kernel")


class Measured(Progress):
    """Prints each stage's times, and the most memory that the process held during it."""

    @contextmanager
    def stage(self, doing):
        process, done, sizes = psutil.Process(), threading.Event(), []

        def watch():
            while not done.wait(0.1):
                sizes.append(process.memory_info().rss)

        threading.Thread(target=watch, daemon=True).start()
        wall, cpu = time.perf_counter(), time.process_time()
        yield
        done.set()
        wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
        peak = max([*sizes, process.memory_info().rss]) / 1e9
        print(f"  {doing:<36}{wall:7.1f} s{cpu:8.1f} CPU s{peak:6.2f} GB", flush=True)


def sort_with_duckdb(folder):
    """The seconds that DuckDB takes to read the log, sort it by auction and write it."""
    start = time.perf_counter()
    duckdb.sql(
        f"COPY (FROM '{folder}/auctions/*.parquet' ORDER BY auction_id) "
        f"TO '{folder}/sorted.parquet' (COMPRESSION zstd, COMPRESSION_LEVEL 1)"
    )
    return time.perf_counter() - start


def write(folder, bidders="fixed", **keys):
    """Write a simulated log and the config of its study."""
    design = MarketDesign(**{"ads_per_keyword": (9, 27), "bidders": "shaded", **keys})
    if design.keywords > 10_000:  # With uneven traffic, many would have no auction.
        design = replace(design, traffic_skew=0)
    config = write_market(design, Path(folder))
    text = STUDY if bidders == "fixed" else STUDY.replace('bidders = "fixed"', "")
    config.write_text(config.read_text().replace("truth =", "# truth =") + text)
    return config


def timed(config):
    """Run a study in a process of its own. Return its seconds, and what it printed."""
    start, command = time.perf_counter(), [sys.executable, "-m", "tests.benchmarks.speed"]
    done = subprocess.run([*command, "--config", config], check=True, stdout=subprocess.PIPE)
    return time.perf_counter() - start, done.stdout.decode()


def duckdb_policy(count):
    """The seconds that DuckDB takes to replay one policy on so many auctions."""
    auctions, users = market(count)
    theirs, _ = rate(baselines.with_duckdb(auctions, users), grid("score")[17::34], auctions, 1)
    return count / theirs / 1e6


def study(count, keywords, bidders):
    """A small study comes first, to fill the cache of compiled kernels."""
    for auctions, size in ((100_000, 10), (count, keywords)):
        with tempfile.TemporaryDirectory() as folder:
            seconds, stages = timed(
                write(folder, bidders, auctions=auctions, keywords=size, **EVEN)
            )
            sorting = sort_with_duckdb(folder)
    reading = float(re.search(r"Reading the logs +(\S+)", stages)[1])
    print(f"A study with {bidders} bidders\n{stages}  {'The whole study':<36}{seconds:7.1f} s")
    print(
        f"  DuckDB sorts the log in {sorting:.1f} s. Reading takes {reading / sorting:.1f}× that."
    )
    if count <= 1_000_000 and keywords <= 10_000:
        print(f"  DuckDB would replay {seconds / duckdb_policy(count):.0f} policies in that time.")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auctions", type=int, default=1_000_000, help="in the study")
    parser.add_argument("--keywords", type=int, default=500, help="each has 17 ads")
    parser.add_argument("--bidders", choices=["fixed", "all"], help="by default, each in turn")
    parser.add_argument("--only", choices=["kernels", "study"])
    parser.add_argument("--config", type=Path, help=argparse.SUPPRESS)
    asked = parser.parse_args()
    tune_process()  # As the command line does. A study's own process inherits part of it.
    if asked.config:
        log = run_study(load_settings(asked.config), asked.config.parent / "out", Measured()).log
        print(
            f"  {log.auctions:,} auctions, {log.rows:,} rows, {len(log.table):,} ads and 256 "
            f"policies, in {time.process_time():.0f} CPU s"
        )
        sys.exit()
    if asked.only != "study":
        kernels(500_000)
        extras(200_000)
    if asked.only != "kernels":
        for bidders in [asked.bidders] if asked.bidders else ["fixed", "all"]:
            study(asked.auctions, asked.keywords, bidders)
