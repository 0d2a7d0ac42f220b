"""The peak memory of a fixed-bid study as its log grows, by each way of starting one.

python -m tests.benchmarks.memory [--auctions N] [--times N]
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path


def from_command_line(config, out):
    from pipeline.cli import main

    sys.argv[1:] = ["run", "--config", config, "--out", out]
    main()


def from_python(config, out):
    from pipeline.api import study

    study(config=config, out=out)


def from_dagster(config, out):
    from pipeline.orchestration.definitions import build_definitions

    build_definitions(config, out).resolve_job_def("study").execute_in_process()


def write(folder, auctions):
    from tests.benchmarks import speed

    speed.write(folder, auctions=int(auctions), keywords=500, **speed.EVEN)


def multiply(folder, times):
    from tests.benchmarks import reading

    reading.multiply(Path(folder), int(times))


WAYS = from_command_line, from_python, from_dagster


def peak(task, *arguments):
    """Run a task in a process of its own, which imports only what it needs. Return its peak GB."""
    command = [sys.executable, "-m", __spec__.name, "--task", task.__name__, *map(str, arguments)]
    child = subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    assert status == 0, command
    return usage.ru_maxrss / 1e6  # Linux counts kilobytes.


def measure(folder, auctions):
    print(f"{auctions:,} auctions")
    for way in WAYS:
        with tempfile.TemporaryDirectory() as out:
            print(
                f"  {way.__name__:<20}{peak(way, f'{folder}/config.toml', out):6.2f} GB", flush=True
            )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--auctions", type=int, default=500_000)
    parser.add_argument("--times", type=int, default=5, help="as many in the larger log")
    parser.add_argument("--task", nargs="+", help=argparse.SUPPRESS)
    asked = parser.parse_args()
    if asked.task:
        sys.exit(globals()[asked.task[0]](*asked.task[1:]))
    with tempfile.TemporaryDirectory() as folder:
        peak(write, folder, asked.auctions)
        measure(folder, asked.auctions)
        peak(multiply, folder, asked.times)
        measure(folder, asked.auctions * asked.times)
