"""What a fixed-bid study costs when a log has ten times the usual number of something.

python -m tests.benchmarks.shapes [--auctions N] [SHAPE ...]
"""

import argparse
import re
import tempfile
from pathlib import Path

import polars as pl

from pipeline.memory import tune_process
from tests.benchmarks.speed import timed, write


def with_placements(count):
    def change(folder):
        for path in (folder / "auctions").iterdir():
            number = pl.col("auction_id").str.slice(1).cast(pl.Int64) % count
            pl.read_parquet(path).with_columns(placement=pl.format("p{}", number)).write_parquet(
                path
            )

    return change


def in_files(count):
    def change(folder):
        rows = pl.read_parquet(paths := sorted((folder / "auctions").iterdir()))
        for path in paths:
            path.unlink()
        for number, part in enumerate(rows.iter_slices(-(-len(rows) // count))):
            part.write_parquet(folder / "auctions" / f"{number:05}.parquet")

    return change


SHAPES = {
    "usual": ({}, None),
    "2,000 keywords": ({"keywords": 2000}, None),
    "300 campaigns": ({"campaigns": 300}, None),
    "3,000 campaigns": ({"campaigns": 3000}, None),
    "2 placements": ({}, with_placements(2)),
    "20 placements": ({}, with_placements(20)),
    "70 days": ({"days": 70}, None),
    "168 files": ({}, in_files(168)),
    "1,680 files": ({}, in_files(1680)),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("shapes", nargs="*", help=f"some of: {'; '.join(SHAPES)}")
    parser.add_argument("--auctions", type=int, default=300_000)
    asked = parser.parse_args()
    tune_process()
    for name in asked.shapes or SHAPES:
        keys, change = SHAPES[name]
        with tempfile.TemporaryDirectory() as folder:
            config = write(folder, **{"auctions": asked.auctions, "keywords": 200, **keys})
            if change:
                change(Path(folder))
            seconds, printed = timed(config)
        stages = re.findall(r"  (\S.*?) +(\S+) s +\S+ CPU s +(\S+) GB", printed)
        slowest = sorted(stages, key=lambda stage: -float(stage[1]))[:3]
        rows = re.search(r"(\S+) rows", printed)[1]
        print(
            f"{name:<16}{rows:>10} rows{seconds:6.1f} s{max(float(s[2]) for s in stages):5.1f} GB "
            "  " + ", ".join(f"{doing} {wall}" for doing, wall, _ in slowest),
            flush=True,
        )
