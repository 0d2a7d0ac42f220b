"""What a question costs once a market is warm, in seconds and in DuckDB policies.

python -m tests.benchmarks.questions [--auctions N]
"""

import argparse
import statistics
import tempfile
import time
from pathlib import Path

from pipeline.api import fit, load
from pipeline.config import load_settings
from tests.benchmarks.speed import duckdb_policy, write

RESERVES = (0.4, 0.5, 0.6)


def seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def warm(market, key, settings, **keys):
    """The seconds of the first question, and the median of those after it, each a new one."""
    first, *others = (
        seconds(lambda setting=setting: market.what_if(**{key: setting}, **keys).frontier)
        for setting in settings
    )
    return first, statistics.median(others)


def main(auctions):
    with tempfile.TemporaryDirectory() as folder:
        settings = load_settings(write(folder, auctions=auctions, keywords=200))
        config = {"input": settings.input.model_dump(exclude_defaults=True)}
        manual = config | {"study": {"strategies": {"manual": 1.0}}}
        fitting = seconds(lambda: fit(config=manual, out=Path(folder) / "manual"))
        fit(config=config, out=Path(folder) / "unknown")
        loading = seconds(lambda: load(Path(folder) / "manual"))
        market, unknown = load(Path(folder) / "manual"), load(Path(folder) / "unknown")
        reserves = "reserve_price", (0.3, *RESERVES)
        leavers = [f"advertiser_id LIKE '%{digit}'" for digit in range(4)]
        found = {
            "launch day, with intervals": warm(market, *reserves),
            "the same, for a scenario": warm(market, "without", leavers),
            "settled, with its range, manual bidders": warm(market, *reserves, bidders="adaptive"),
            "the same, with unknown strategies": warm(unknown, *reserves, bidders="adaptive"),
        }
    unit = duckdb_policy(auctions)
    print(f"{auctions:,} auctions. One DuckDB policy takes {unit:.2f} s.")
    print(f"Fitting and saving take {fitting:.1f} s, and loading {loading:.1f} s.")
    print(f"{'One question':<44}{'first':>9}{'warm':>9}{'DuckDB policies':>18}")
    for name, (first, later) in found.items():
        print(f"  {name:<42}{first:7.2f} s{later:7.2f} s{later / unit:18.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auctions", type=int, default=1_000_000)
    main(parser.parse_args().auctions)
