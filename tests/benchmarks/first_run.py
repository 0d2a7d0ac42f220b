"""What compiling adds to the demo, and what the README's log costs with nothing compiled.

python -m tests.benchmarks.first_run
"""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from tests.benchmarks.speed import duckdb_policy
from tests.processes import ROOT


def seconds(folder, cache, *arguments):
    """Run the command line with its caches in a folder of this name."""
    caches = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME"), str(folder / cache))
    start, command = time.perf_counter(), [sys.executable, "-m", "pipeline.cli", *arguments]
    subprocess.run(command, cwd=folder, env=os.environ | caches, check=True, capture_output=True)
    return time.perf_counter() - start


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        log = re.search(r"```csv\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[1]
        (folder / "log.csv").write_text(log)
        before = duckdb_policy(1_000_000)
        toy = seconds(folder, "toy-cache", "run", "log.csv", "--out", "toy")
        cold, warm = (seconds(folder, "cache", "demo", "--out", out) for out in ("cold", "warm"))
        policy = min(before, duckdb_policy(1_000_000))
    print(f"DuckDB replays one policy on a million auctions in {policy:.2f} s.")
    for what, took in {
        "The demo, with nothing compiled": cold,
        "The demo, once compiled": warm,
        "Compiling adds": cold - warm,
        "The README's log, with nothing compiled": toy,
    }.items():
        print(f"  {what:<42}{took:6.1f} s{took / policy:6.1f} policies")
