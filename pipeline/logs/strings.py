"""Kernels over the bytes of text columns, for the steps that every row of a log goes through."""

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from replay.arrays import Ints
from replay.jit import kernel

Bytes = NDArray[np.uint8]
_SPACE, _PLUS, _TILDE, _BACKSLASH, _POINT = b" +~\\."


def as_bytes(texts: pl.Series) -> tuple[Ints, Bytes]:
    """The texts as UTF-8: text `i` is `data[bounds[i] : bounds[i + 1]]`, and a null is empty."""
    if texts.has_nulls():  # A cell that was set to null keeps its bytes.
        texts = texts.fill_null("")
    text = texts.rechunk().to_arrow(compat_level=pl.CompatLevel.oldest()).cast(pa.large_string())
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    return bounds, np.frombuffer(data or b"", np.uint8)


def is_plain(texts: pl.Series, longest: int) -> bool:
    """Whether all are short, unpadded ASCII that cannot be a float or a null."""
    return not texts.has_nulls() and bool(_is_plain(*as_bytes(texts), longest))


def order_by(hashes: pl.Series, ranks: pl.Series, texts: pl.Series) -> Ints:
    """The row indices that sort by hash, then rank, then text. It is quick if few share a hash."""
    numbers = hashes.to_numpy()
    order = np.argsort(numbers)
    _sort_ties(order, numbers, ranks.to_numpy(), *as_bytes(texts))
    return order


@kernel
def _is_plain(bounds: Ints, data: Bytes, longest: int) -> bool:
    for row in range(len(bounds) - 1):
        start, end = bounds[row], bounds[row + 1]
        if not 0 < end - start <= longest or min(data[start], data[end - 1]) <= _SPACE:
            return False
    odd = False
    for byte in data[bounds[0] : bounds[-1]]:
        odd |= (byte > _TILDE) | (byte == _PLUS) | (byte == _BACKSLASH) | (byte == _POINT)
    return not odd


@kernel
def _sort_ties(order: Ints, hashes: Ints, ranks: Ints, bounds: Ints, data: Bytes) -> None:
    """Sort each run of equal hashes in `order` by Shell's method, which suits any size of run."""

    def precedes(one: int, other: int) -> bool:
        if ranks[one] != ranks[other]:
            return bool(ranks[one] < ranks[other])
        a, b = bounds[one], bounds[other]
        while a < bounds[one + 1] and b < bounds[other + 1]:
            if data[a] != data[b]:
                return bool(data[a] < data[b])
            a, b = a + 1, b + 1
        return bool(b < bounds[other + 1])

    start = 0
    while start < len(order):
        end = start + 1
        while end < len(order) and hashes[order[end]] == hashes[order[start]]:
            end += 1
        gap = end - start
        while gap > 1:
            gap = gap // 3 + 1
            for index in range(start + gap, end):
                row, hole = order[index], index
                while hole - gap >= start and precedes(row, order[hole - gap]):
                    order[hole], hole = order[hole - gap], hole - gap
                order[hole] = row
        start = end
