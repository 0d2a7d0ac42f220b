"""A fixed pseudo-random number for each auction: the hash of its id.

The hash sends an auction's rows to one bucket, and picks samples and held-out pages. It is our own
because polars' may change between versions, and results would change with it.
"""

import numpy as np
import polars as pl

from pipeline.logs.strings import Bytes, as_bytes
from replay.arrays import Ints
from replay.jit import kernel

HASH_RANGE = 2**62
"""Hashes are uniform from 0 up to this."""
AD_KEY = pl.col("ad_id").hash() ^ pl.col("auction_hash").cast(pl.UInt64)
"""A number that rows of one auction and ad share, and that others almost never do."""


def auction_hashes(ids: pl.Series) -> pl.Series:
    return pl.Series("auction_hash", _hash(*as_bytes(ids)))


def with_hashes(rows: pl.DataFrame) -> pl.DataFrame:
    """Add `auction_hash`. A row with no id is hashed by its number, lest all share a bucket."""
    ids = rows["auction_id"]
    return rows.with_columns(
        auction_hashes(ids.fill_null(rows["row"].cast(pl.String)) if ids.has_nulls() else ids)
    )


@kernel
def _hash(bounds: Ints, data: Bytes) -> Ints:
    """FNV-1a, then SplitMix64's finaliser so that consecutive ids spread over all the bits."""
    hashes = np.empty(len(bounds) - 1, np.int64)
    for row in range(len(hashes)):
        state = np.uint64(0xCBF29CE484222325)
        for byte in data[bounds[row] : bounds[row + 1]]:
            state = (state ^ np.uint64(byte)) * np.uint64(0x100000001B3)
        state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        hashes[row] = (state ^ (state >> np.uint64(31))) >> np.uint64(2)
    return hashes
