"""The memory of reading ever more files, and our sort beside DuckDB's and polars'.

python -m tests.benchmarks.reading [--millions N]

Each measurement has a process of its own. Ten million auctions need about 20 GB of disk.
"""

import argparse
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import duckdb
import polars as pl
from pyarrow import parquet

from estimators.shards import on_threads
from pipeline.config import Settings
from pipeline.logs.assembly.buckets import plan_buckets
from pipeline.logs.assembly.hashing import with_hashes
from pipeline.logs.assembly.runs import Run, own_days
from pipeline.logs.ingest import SHARD_ROWS, ingest
from pipeline.memory import tune_process
from pipeline.store.store import Store
from tests.benchmarks.speed import write


def read(folder, scratch):
    logs = {"logs": [str(folder / "auctions")], "clicks": [str(folder / "clicks")]}
    days = ingest(Settings().changed("input", **logs), Store(scratch))
    return f"reading {sum(day.auctions for day in days):,} auctions"


def our_sort(folder, scratch):
    def runs_of(path):
        batches = map(pl.DataFrame, parquet.ParquetFile(path).iter_batches(SHARD_ROWS))
        return [
            Run.write(with_hashes(rows), scratch, lambda rows, at: own_days(rows, at, "UTC"))
            for rows in (b.cast({"auction_id": str}).with_columns(is_click=False) for b in batches)
        ]

    runs = [run for runs in on_threads(runs_of, [*folder.glob("auctions/*")]) for run in runs]
    buckets = plan_buckets(runs, scratch, on_threads, SHARD_ROWS)
    rows = on_threads(lambda its: len(pl.concat(its.batches()).sort("auction_hash")), buckets)
    return f"our sort of {sum(rows):,} rows"


def duckdb_sort(folder, scratch):
    connection = duckdb.connect(config={"memory_limit": "1GB", "temp_directory": str(scratch)})
    query = f"FROM '{folder}/auctions/*.parquet' ORDER BY timestamp::DATE, hash(auction_id)"
    rows = sum(map(len, connection.sql(query).to_arrow_reader(SHARD_ROWS)))
    return f"DuckDB's sort of {rows:,} rows"


def polars_sort(folder, scratch):
    keys = pl.col("timestamp").dt.date(), pl.col("auction_id").hash()
    rows = pl.scan_parquet(folder / "auctions").sort(keys)
    rows.sink_ipc(scratch / "sorted", compression="uncompressed", engine="streaming")
    return "polars' streaming sort"


TASKS = {task.__name__: task for task in (our_sort, duckdb_sort, polars_sort, read)}


def measure(task, folder):
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        name = TASKS[task](folder, Path(scratch))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # Linux counts kilobytes.
        print(f"  {name:<36}{time.perf_counter() - start:7.1f} s{peak:6.2f} GB", flush=True)


def multiply(folder, times):
    """Add copies of each file, whose auctions have new ids."""
    for path in [*folder.glob("auctions/*"), *folder.glob("clicks/*")]:
        for copy in range(1, times):
            ids = pl.format("{}-{}", "auction_id", copy)
            rows = pl.scan_parquet(path) if path.suffix == ".parquet" else pl.scan_csv(path)
            rows.with_columns(auction_id=ids).sink_parquet(
                path.parent / f"{copy}-{path.name}.parquet"
            )


def apart(*arguments):
    command = [sys.executable, "-m", "tests.benchmarks.reading", "--task", *map(str, arguments)]
    subprocess.run(command, check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--millions", type=int, default=10)
    parser.add_argument("--task", nargs="+", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    tune_process()
    match asked.task:
        case ["write", folder]:
            write(folder, auctions=1_000_000, keywords=200)
        case ["multiply", folder, times]:
            multiply(Path(folder), int(times))
        case [task, folder]:
            measure(task, Path(folder))
        case _:
            # A child's peak starts from its parent's, so the parent holds no log.
            with tempfile.TemporaryDirectory() as folder:
                for task in ("write", *TASKS):
                    apart(task, folder)
                apart("multiply", folder, asked.millions)
                apart("read", folder)
