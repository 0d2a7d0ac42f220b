"""Lifts under a shop's own formula on simulated markets, against separate, plain code.

python -m tests.benchmarks.formulas SECTION [MARKETS]

The sections are launch, challengers, settled and speed. Errors and widths are in points.
"""

import sys
import time
from dataclasses import replace
from itertools import product

import numpy as np
import polars as pl

from pipeline.api import fit
from tests.pipeline.plain_formula import SCORE, Shop, floors_table

CHANGES = {
    "a weight": {"b": 1.2},
    "the bar": {"bar": 0.45},
    "the margin term": {"m": 2.0},
    "the floors": {"floors": np.array([0.6, 0.66, 0.45, 1.12])},
}
CHALLENGERS = {name: {"model": name} for name in ("better", "equal", "worse")}
USERS = ("position", "cascade")


def as_policy(name, change):
    if "floors" in change:
        return {"name": name, "by_segment": floors_table(change["floors"])}
    if "model" in change:
        return {"name": name, "score": SCORE.replace("pctr", change["model"])}
    return {"name": name, "parameters": change}


def errors(shop, changes, bidders="fixed"):
    """A row for each change and metric. The truth is on fresh traffic of the same market."""
    policies = [as_policy(*named) for named in changes.items()]
    market = shop.fit(policies=policies)
    fresh = replace(shop, auctions=400_000)
    ends = ("low", "high") if bidders == "fixed" else ("min", "max")
    for row in market.what_if(policies=policies, bidders=bidders).frontier[1:].to_dicts():
        true = fresh.lifts(bidders != "fixed", **changes[row["policy"]])
        for metric in ("revenue", "clicks"):
            low, high = (row[f"{metric}_lift_{end}"] for end in ends)
            yield {
                "users": shop.users,
                "change": row["policy"],
                "true": 100 * true[metric],
                "error": 100 * (row[f"{metric}_lift"] - true[metric]),
                "covered": low <= true[metric] <= high,
                "width": 100 * (high - low),
            }


def accuracy(markets, changes, bidders="fixed", **keys):
    shops = (Shop(seed, users=users, **keys) for users, seed in product(USERS, range(markets)))
    rows = pl.DataFrame(row for shop in shops for row in errors(shop, changes, bidders))
    figures = {
        "mean": pl.mean("error"),
        "worst": pl.col("error").abs().max(),
        "covered": pl.mean("covered"),
        "width": pl.median("width"),
    }
    with pl.Config(tbl_rows=40, float_precision=2):
        for keys in (["users", "change"], ["users"]):
            print(rows.group_by(keys, maintain_order=True).agg(**figures))


def speed(repeats):
    """A question of 256 policies, with its intervals, on a million auctions."""
    shop, steps = Shop(auctions=1_000_000, keywords=500, ads=16, slots=4), np.arange(16) / 10
    built_in = fit(
        shop.log(np.zeros(4), b=0, c=0, m=0, bar=0), config={"columns": {"quality": "pctr"}}
    )
    own = shop.fit()
    grids = {
        "16 exponents by 16 reserves": (built_in, {"exponent": steps, "reserve_price": steps}),
        "two exponents of a formula": (own, {"parameters": {"a": steps, "b": steps}}),
        "an exponent and the margin": (own, {"parameters": {"b": steps, "m": steps}}),
        "an exponent and a reserve": (own, {"parameters": {"b": steps}, "reserve_price": steps}),
        "an exponent and the bar": (own, {"parameters": {"b": steps, "bar": 0.3 + steps / 5}}),
    }
    times = {name: [] for name in grids}
    for _, (name, (market, keys)) in product(range(1 + repeats), grids.items()):
        start = time.perf_counter()
        assert len(market.what_if(**keys).frontier) == 257
        times[name].append(time.perf_counter() - start)
    usual = {name: np.median(each[1:]) for name, each in times.items()}
    for name, seconds in usual.items():
        print(f"{name:<30}{seconds:6.1f} s {seconds / next(iter(usual.values())):5.1f}×")


SECTIONS = {
    "launch": lambda markets: accuracy(markets, CHANGES, auctions=120_000),
    "challengers": lambda markets: accuracy(markets, CHALLENGERS, auctions=200_000),
    "settled": lambda markets: accuracy(
        markets, CHANGES, "adaptive", auctions=120_000, keywords=20, bidding="settled"
    ),
    "speed": speed,
}

if __name__ == "__main__":
    SECTIONS[sys.argv[1]](int(sys.argv[2]) if len(sys.argv) > 2 else 3)
