"""A study on one Dask worker and on two, each of one thread, and the starting process's share.

python -m tests.benchmarks.cluster [--auctions N] [--source files|delta]
"""

import argparse
import os
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import polars as pl
import psutil
from deltalake import write_deltalake
from distributed import Client, LocalCluster

from pipeline.commands.run import run_steps
from pipeline.config import load_settings
from pipeline.passes.progress import Progress
from tests.benchmarks.speed import write
from tests.pipeline.studies import assert_same_numbers

ONE_THREAD = {"POLARS_MAX_THREADS": "1", "OMP_NUM_THREADS": "1"}


class Shares(Progress):
    """Adds up the seconds, and the CPU seconds here and on the workers, of reading and the rest."""

    def __init__(self, workers):
        self.workers, self.sums = workers, {"reading": [0, 0, 0], "the rest": [0, 0, 0]}

    def clocks(self):
        on_workers = sum(sum(worker.cpu_times()[:2]) for worker in self.workers)
        return time.perf_counter(), time.process_time(), on_workers

    @contextmanager
    def stage(self, doing):
        start = self.clocks()
        yield
        sums = self.sums["reading" if doing.startswith("Reading") else "the rest"]
        sums[:] = (so_far + b - a for so_far, a, b in zip(sums, start, self.clocks(), strict=True))


def on_workers(count, small, settings, folder):
    """Each worker is held to a core of its own, as if it were a machine."""
    keys = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": None}
    with (
        LocalCluster(n_workers=count, threads_per_worker=1, env=ONE_THREAD, **keys) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        workers = list(map(psutil.Process, client.run(os.getpid).values()))
        for worker, core in zip(workers, sorted(os.sched_getaffinity(0)), strict=False):
            for thread in worker.threads():
                os.sched_setaffinity(thread.id, [core])
        for number, its in enumerate((small, settings)):  # The first loads the workers' code.
            spread, shares = (
                its.changed("cluster", scheduler=cluster.scheduler_address),
                Shares(workers),
            )
            results = run_steps(spread, folder / f"{count}-{number}", shares)
    for name, (seconds, here, there) in shares.sums.items():
        print(
            f"{count} worker{'s' * (count > 1):<2}{name:<10}{seconds:6.1f} s, "
            f"with {here / (here + there):.0%} of the CPU time in the starting process",
            flush=True,
        )
    return results


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auctions", type=int, default=1_000_000)
    parser.add_argument("--source", choices=["files", "delta"], default="files")
    asked = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        small = load_settings(write(folder / "small", auctions=50_000, keywords=20))
        settings = load_settings(write(folder / "log", auctions=asked.auctions, keywords=200))
        if asked.source == "delta":
            for path in sorted((folder / "log" / "auctions").iterdir()):
                write_deltalake(folder / "table", pl.read_parquet(path).to_arrow(), mode="append")
            settings = settings.changed("input", logs=[str(folder / "table")])
        assert_same_numbers(*(on_workers(count, small, settings, folder) for count in (1, 2)))
