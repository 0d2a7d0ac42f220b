"""Values and adaptive lifts against simulated truth: `python -m tests.benchmarks.values [PART...]`.

The parts are sne, standing and shaded, which run by default, and scale.
"""

import multiprocessing
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import polars as pl

from pipeline.config import Settings
from pipeline.logs.ingest import ingest
from pipeline.simulation.design import MarketDesign
from pipeline.simulation.files import write_market
from pipeline.steps.order import CATALOGUE, CLICK_MODEL, LOGGED_RULE, VALUE_BOUNDS
from pipeline.steps.study import Study
from pipeline.store.store import Store
from tests.pipeline import known_values
from tests.replay.plain_market import Rule

SEEDS = range(8)
USERS = ("position", "cascade")
POLICIES = known_values.POLICIES | {"first price": Rule(pricing="first_price")}
ACCURACY = {
    "sne": partial(known_values.sne_errors, keywords=56),
    "standing": partial(known_values.standing_errors, policies=POLICIES, explain=True, keywords=12),
    "shaded": partial(known_values.shaded_errors, keywords=12),
}


def accuracy(part: str) -> None:
    runs = []
    for users in USERS:
        for seed in SEEDS:
            with TemporaryDirectory() as folder:
                found = ACCURACY[part](Path(folder), users=users, seed=seed, auctions=100_000)
            runs.append({"users": users, **found})
    table = pl.DataFrame(runs)
    print(f"\n{part}, by {' and '.join(table['method'].unique())}: mean (least to most) of seeds\n")
    print("| | " + " | ".join(USERS) + " |\n|---|---|---|")
    for name in table.columns[2:]:
        columns = (table.filter(users=users)[name] for users in USERS)
        cells = (f"{c.mean():.3f} ({c.min():.3f} to {c.max():.3f})" for c in columns)
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)
    if errors := [name for name in table.columns if name.endswith(" adaptive")]:
        sizes = abs(table.select(errors).to_numpy())
        print(f"\n{(sizes <= 0.05).sum()} of {sizes.size} adaptive lifts are within 5 points.")
        print(f"Their mean error, without sign, is {100 * sizes.mean():.1f} points.")


def value_step(settings: Settings, store: Path) -> str:
    """Run in a new process, whose peak memory is then the step's. Linux only."""
    study = Study(settings, Store(store))
    wall, cpu = time.perf_counter(), time.process_time()
    study.run(VALUE_BOUNDS)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    peak = int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])
    log = study[CATALOGUE]
    return (
        f"| {len(log.table):,} | {log.auctions:,} | {log.rows:,} | {wall:.0f} | {cpu:.0f} "
        f"| {peak / 2**20:.1f} |"
    )


def scale() -> None:
    print("\n| Ads | Auctions | Rows | Seconds | CPU seconds | Peak GiB |\n" + "|---" * 6 + "|")
    for auctions in (1_000_000, 2_000_000):
        market = MarketDesign(bidders="shaded", keywords=112_000, traffic_skew=0, auctions=auctions)
        with TemporaryDirectory() as name:
            logs, store = Path(name, "market"), Path(name, "store")
            write_market(market, logs)
            settings = Settings.model_validate(
                {
                    "input": {"logs": [str(logs / "auctions")]},
                    "clicks": {"position_effects": market.position_effects().tolist()},
                    "values": {"method": "marginal_cost"},
                }
            )
            study = Study(settings, Store(store))
            ingest(settings, study.store)
            for step in (CATALOGUE, LOGGED_RULE, CLICK_MODEL):
                study.run(step)
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                print(pool.submit(value_step, settings, store).result(), flush=True)


def main() -> None:
    for part in sys.argv[1:] or ACCURACY:
        scale() if part == "scale" else accuracy(part)


if __name__ == "__main__":
    main()
