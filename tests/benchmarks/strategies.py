"""How close are long-run lifts to the truth, on markets where software does the bidding?

python -m tests.benchmarks.strategies [--kinds KIND ...] [--markets N] [--auctions N]
    [--table yes|no|both] [--cache DIR] [--no-studies]

Lifts, errors and widths are in points. tests/pipeline/plain_autobidders.py describes the kinds.
"""

import argparse
import json
import tempfile
import time
from pathlib import Path

import polars as pl

from pipeline.api import study
from tests.pipeline.plain_autobidders import KINDS, POLICIES, Autobidders

METRICS = ("revenue", "clicks")
KINDS_WITHOUT_TABLE = ("manual", "target", "budget")
"""The kinds that `--table both` also studies with no campaigns table."""


def stored(market, cache):
    """Return the folder with the market's log, campaigns table and true lifts."""
    folder = cache / f"{market.kind}-{market.seed}-{market.auctions}"
    if not (folder / "truth.json").exists():
        folder.mkdir(parents=True, exist_ok=True)
        market.log().write_parquet(folder / "log.parquet")
        market.campaigns().write_csv(folder / "campaigns.csv")
        truth = {
            name: {"adaptive": market.settled_lifts(**keys), "fixed": market.launch_lifts(**keys)}
            for name, keys in POLICIES.items()
        }
        (folder / "truth.json").write_text(json.dumps(truth, indent=2))
    return folder


def studied(folder, with_table):
    settings = {"bidders": ["adaptive"]}
    if with_table:
        settings["campaigns"] = str(folder / "campaigns.csv")
    policies = [{"name": name, **keys} for name, keys in POLICIES.items()]
    log = pl.read_parquet(folder / "log.parquet")
    return study(log, config={"study": settings, "policies": policies}).frontier


def comparison(row, metric, truth):
    """The truth, the estimate and the ends of its range, which are NaN if it has none."""
    ends = ("_min", "_max") if f"{metric}_lift_min" in row else ("_low", "_high")
    lifts = [truth[metric], *(row[f"{metric}_lift{end}"] for end in ("", *ends))]
    points = [float("nan") if lift is None else 100 * lift for lift in lifts]
    return {"metric": metric, **dict(zip(("truth", "lift", "min", "max"), points, strict=True))}


def comparisons(market, folder, with_table):
    start = time.perf_counter()
    frontier = studied(folder, with_table)
    seconds = time.perf_counter() - start
    table = "yes" if with_table else "no"
    for policy, truth in json.loads((folder / "truth.json").read_text()).items():
        (row,) = frontier.filter(policy=policy, bidders="adaptive").iter_rows(named=True)
        lifts = [comparison(row, metric, truth["adaptive"]) for metric in METRICS]
        figures = "  ".join(
            "{metric} true {truth:+5.1f} got {lift:+5.1f} [{min:+5.1f}, {max:+5.1f}]".format(**lift)
            for lift in lifts
        )
        name = f"{market.kind:10} {market.seed:3} table {table:3} {policy:16}"
        print(f"{name}  {figures}  {seconds:.0f} s", flush=True)
        yield from ({"kind": market.kind, "table": table, **lift} for lift in lifts)


def show(lifts):
    error = (pl.col("lift") - pl.col("truth")).abs()
    figures = {
        "mean_absolute": error.mean(),
        "worst": error.nan_max(),
        "covered": pl.col("truth").is_between("min", pl.col("max").fill_nan(None)).sum() / pl.len(),
        "median_width": (pl.col("max") - pl.col("min")).median(),
        "lifts": pl.len(),
    }
    with pl.Config(tbl_rows=-1, tbl_cols=-1, tbl_width_chars=140, float_precision=2):
        for keys in (["table", "kind", "metric"], ["table", "kind"]):
            print(
                lifts.group_by(keys, maintain_order=True)
                .agg(**figures)
                .sort("table", maintain_order=True)
            )


def tables_for(kind, choice):
    if choice == "both":
        return (True, False) if kind in KINDS_WITHOUT_TABLE else (True,)
    return (choice == "yes",)


def main(arguments, cache):
    lifts = []
    default_kinds = KINDS_WITHOUT_TABLE if arguments.table == "no" else KINDS
    for kind in arguments.kinds or default_kinds:
        for number in range(arguments.markets):
            # Each kind has seeds of its own, so that no two markets share their traffic.
            market = Autobidders(kind, 100 * list(KINDS).index(kind) + number, arguments.auctions)
            folder = stored(market, cache)
            for with_table in () if arguments.no_studies else tables_for(kind, arguments.table):
                lifts += comparisons(market, folder, with_table)
    if lifts:
        show(pl.DataFrame(lifts))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kinds", nargs="+", choices=KINDS)
    parser.add_argument("--markets", type=int, default=3, help="of each kind")
    parser.add_argument("--auctions", type=int, default=80_000)
    parser.add_argument("--table", choices=("yes", "no", "both"), default="both")
    parser.add_argument("--cache", type=Path, help="keeps logs and truths; empty it if they change")
    parser.add_argument("--no-studies", action="store_true", help="only fill the cache")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        main(arguments, arguments.cache or Path(scratch))
