"""Kernels over hashes and the bytes of texts, for the steps that every row goes through."""

import numpy as np
import polars as pl
import pyarrow as pa
from numpy.typing import NDArray

from replay.arrays import Ints
from replay.jit import kernel

Bytes = NDArray[np.uint8]
_SPACE, _PLUS, _TILDE, _BACKSLASH, _POINT = b" +~\\."
# A sort key has 10 bits of rank, 6 bytes of text and 5 bits of index in a short run: 63 bits.
_KEY_BYTES, _SHORT_RUN = 6, 32
_LONG_RUN = 4 * _SHORT_RUN  # Past this, sorting a run is quicker than comparing each pair.


def as_bytes(texts: pl.Series) -> tuple[Ints, Bytes]:
    """The texts as UTF-8: text `i` is `data[bounds[i] : bounds[i + 1]]`, and a null is empty."""
    if texts.has_nulls():  # A cell that was set to null keeps its bytes.
        texts = texts.fill_null("")
    text = texts.rechunk().to_arrow(compat_level=pl.CompatLevel.oldest()).cast(pa.large_string())
    _, offsets, data = text.buffers()
    bounds = np.frombuffer(offsets, np.int64)[text.offset : text.offset + len(text) + 1]
    return bounds, np.frombuffer(data or b"", np.uint8)


def compact(rows: pl.DataFrame) -> pl.DataFrame:
    """A copy of a few rows, which no longer holds on to the memory of all the others."""
    # A filter that keeps neighbouring rows gives a view of its source, so every cell is taken anew.
    return pl.DataFrame(as_plain_arrow(rows).take(np.arange(len(rows))))


def as_plain_arrow(rows: pl.DataFrame) -> pa.Table:
    """Convert to Arrow without string views, which would keep their whole buffers alive."""
    return rows.to_arrow(compat_level=pl.CompatLevel.oldest())


def is_plain(texts: pl.Series, longest: int) -> bool:
    """Whether all are short, unpadded ASCII that cannot be a float or a null."""
    return not texts.has_nulls() and bool(_is_plain(*as_bytes(texts), longest))


def order_by(hashes: pl.Series, ranks: pl.Series, texts: pl.Series) -> Ints:
    """The row indices that sort by hash, then rank, then text. It is quick if few share a hash.

    Ranks are from 0 to 1,023.
    """
    numbers = hashes.to_numpy()
    starts = starts_of(numbers)
    by_hash = np.argsort(numbers[starts])
    order = in_ranges(starts[by_hash], np.diff(starts, append=len(numbers))[by_hash])
    bounds, data = as_bytes(texts)
    _sort_ties(order, numbers, _keys(ranks.to_numpy(), bounds, data), bounds, data)
    return order


def starts_of(numbers: Ints) -> Ints:
    """Where each run of equal numbers starts."""
    is_new = np.ones(len(numbers), np.bool_)
    np.not_equal(numbers[1:], numbers[:-1], out=is_new[1:])
    return np.flatnonzero(is_new)


@kernel
def in_ranges(starts: Ints, sizes: Ints) -> Ints:
    """The numbers of the ranges with these starts and sizes, one range after another."""
    numbers, count = np.empty(sizes.sum(), np.int64), 0
    for index, start in enumerate(starts):
        for step in range(sizes[index]):
            numbers[count + step] = start + step
        count += sizes[index]
    return numbers


def may_repeat(hashes: Ints, keys: Ints) -> bool:
    """Whether some key occurs twice in a run of equal hashes."""
    bounds = np.append(starts_of(hashes), len(hashes))
    long_runs = np.flatnonzero(np.diff(bounds) > _LONG_RUN)
    in_order = (np.sort(keys[bounds[run] : bounds[run + 1]]) for run in long_runs)
    return _short_run_repeats(bounds, keys) or any((run[1:] == run[:-1]).any() for run in in_order)


@kernel
def _short_run_repeats(bounds: Ints, keys: Ints) -> bool:
    repeats = 0
    for run in range(len(bounds) - 1):
        start, end = bounds[run], bounds[run + 1]
        for row in range(start, end if end - start <= _LONG_RUN else start):
            for other in range(start, row):
                repeats += keys[np.uint64(other)] == keys[np.uint64(row)]
    return repeats > 0


@kernel
def _keys(ranks: Ints, bounds: Ints, data: Bytes) -> Ints:
    """Each row's rank, and then the first bytes of its text that not all rows share."""
    shared = bounds[1] - bounds[0] if len(ranks) else 0
    for row in range(len(ranks)):
        shared = min(shared, bounds[row + 1] - bounds[row])
        for step in range(shared):
            if data[bounds[row] + step] != data[bounds[0] + step]:
                shared = step
                break
    keys = np.empty(len(ranks), np.int64)
    for row in range(len(ranks)):
        key, first, end = np.int64(ranks[row]), bounds[row] + shared, bounds[row + 1]
        for place in range(first, first + _KEY_BYTES):
            key = key << 8 | (data[np.uint64(place)] if place < end else 0)
        keys[row] = key
    return keys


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
def _sort_ties(order: Ints, hashes: Ints, keys: Ints, bounds: Ints, data: Bytes) -> None:
    """Sort each run of equal hashes in `order` by Shell's method, which suits any size of run.

    A short run is first put in order of its keys by counting, which has no branch to mispredict.
    """

    def precedes(one: int, other: int) -> bool:
        if keys[one] != keys[other]:
            return bool(keys[one] < keys[other])
        a, b = bounds[one], bounds[other]
        while a < bounds[one + 1] and b < bounds[other + 1]:
            if data[a] != data[b]:
                return bool(data[a] < data[b])
            a, b = a + 1, b + 1
        return bool(b < bounds[other + 1])

    start, rows, own = 0, np.empty(_SHORT_RUN, np.int64), np.empty(_SHORT_RUN, np.int64)
    while start < len(order):
        end = start + 1
        while end < len(order) and hashes[order[end]] == hashes[order[start]]:
            end += 1
        gap = size = end - start
        if size <= _SHORT_RUN:
            for index in range(size):
                rows[index] = order[start + index]
                own[index] = keys[rows[index]] * _SHORT_RUN + index
            for index in range(size):
                place = 0
                for other in range(size):
                    place += own[np.uint64(other)] < own[index]
                order[start + place] = rows[index]
            gap = min(size, 2)
        while gap > 1:
            gap = gap // 3 + 1
            for index in range(start + gap, end):
                row, hole = order[index], index
                while hole - gap >= start and precedes(row, order[hole - gap]):
                    order[hole], hole = order[hole - gap], hole - gap
                order[hole] = row
        start = end
