"""Group more rows than fit in memory."""

import math
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from pathlib import Path

import polars as pl
import pyarrow as pa
from pyarrow import ipc

from pipeline.logs.assembly.hashing import HASH_RANGE
from pipeline.logs.strings import as_plain_arrow

_FIRST_PARTS = 32
_COMPRESS_AFTER = (
    2 << 30
)  # Bytes. Compressing is slow, so it starts only once a spill is this large.


class _Spill:
    """Rows on disk, in groups. Each group gives its pieces back in the order they came."""

    def __init__(self, scratch: Path) -> None:
        self.folder = Path(tempfile.mkdtemp(dir=scratch))
        self.rows: Counter[int] = Counter()
        self._pieces: dict[int, list[int]] = {}
        self._written = 0

    def add(self, rows: pl.DataFrame, group: pl.Expr) -> None:
        rows = rows.rechunk()
        groups = rows.select(group.alias("key")).with_row_index().group_by("key").agg("index")
        for key, index in zip(groups["key"], groups["index"], strict=True):
            piece = as_plain_arrow(rows if len(index) == len(rows) else rows[index])
            options = ipc.IpcWriteOptions(
                compression="lz4" if self._written > _COMPRESS_AFTER else None
            )
            with pa.OSFile(str(self.folder / str(key)), "ab") as file:
                start = file.tell()
                with ipc.new_stream(file, piece.schema, options=options) as stream:
                    stream.write_table(piece)
                self._pieces.setdefault(key, []).append(file.tell() - start)
            self._written += self._pieces[key][-1]
            self.rows[key] += len(index)

    def take(self, key: int) -> Iterator[pl.DataFrame]:
        if key in self._pieces:
            with pa.OSFile(str(path := self.folder / str(key))) as file:
                for size in self._pieces[key]:
                    yield pl.DataFrame(ipc.open_stream(file.read_buffer(size)).read_all())
            path.unlink()


def by_hash(
    batches: Iterable[pl.DataFrame],
    scratch: Path,
    limit: int,
    check: Callable[[pl.DataFrame], None] = lambda rows: None,
    hashes: range = range(HASH_RANGE),
    parts: int = _FIRST_PARTS,
) -> Iterator[pl.DataFrame]:
    """Buckets of up to `limit` rows, each with every row of a range of hashes, lowest first.

    A compressed file does not say how many rows it has, so a bucket that turns out too large is
    split again. `check` sees each such bucket, and can refuse one that no split would shrink.
    """
    batches, held, size = iter(batches), [], 0
    for batch in batches:
        held.append(batch)
        if (size := size + len(batch)) > limit and len(hashes) > 1:
            break
    else:
        if held:
            yield _joined(held)
        return
    check(_joined(held))
    spill, width = _Spill(scratch), -(-len(hashes) // parts)
    for rows in gathered(chain(_drained(held), batches), limit // 4):
        spill.add(rows, (pl.col("auction_hash") - hashes.start) // width)
    for key, size in sorted(spill.rows.items()):
        narrower = hashes[key * width : (key + 1) * width]
        split = max(2, math.ceil(1.5 * size / limit))
        yield from by_hash(spill.take(key), scratch, limit, check, narrower, split)


def _joined(frames: list[pl.DataFrame]) -> pl.DataFrame:
    return pl.concat(frames, how="diagonal").rechunk()


def _drained(frames: list[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    while frames:
        yield frames.pop(0)


def gathered(batches: Iterable[pl.DataFrame], rows: int) -> Iterator[pl.DataFrame]:
    """Join batches up to `rows` rows, as many small files would otherwise make tiny pieces."""
    held, size = [], 0
    for batch in batches:
        held.append(batch)
        if (size := size + len(batch)) >= rows:
            yield _joined(held)
            held, size = [], 0
    if held:
        yield _joined(held)
