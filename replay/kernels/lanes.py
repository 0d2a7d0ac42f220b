"""Auctions laid side by side, eight to a vector, so that one instruction serves them all.

Auctions of like size form a group. The group's first vector holds each one's first candidate, its
second vector the second, and so on. A lane whose auction has run out of candidates is padding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.arrays import Floats, Ints
from replay.jit import kernel, lean_inline
from replay.kernels.simd import WIDTH, Vector, load


class Lanes(NamedTuple):
    offsets: Ints
    """Each group's first vector, and then the number of vectors."""
    row: Ints
    """(vector × lane, laid out flat) The candidate's row, or −1 for padding."""

    @classmethod
    def of(cls, offsets: Ints) -> "Lanes":
        sizes = np.diff(offsets)
        by_size = np.argsort(sizes, kind="stable")
        first, size = (
            np.pad(each[by_size], (-len(sizes) % WIDTH, 0)) for each in (offsets[:-1], sizes)
        )
        starts = np.append(0, size[WIDTH - 1 :: WIDTH].cumsum())
        return cls(starts, _rows_in_lanes(starts, first, size))


@kernel
def _rows_in_lanes(starts: Ints, first: Ints, size: Ints) -> Ints:
    row = np.empty(starts[-1] * WIDTH, np.int64)
    for auction in range(len(first)):
        group, lane = auction // WIDTH, auction % WIDTH
        for place in range(starts[group + 1] - starts[group]):
            at = np.uint64((starts[group] + place) * WIDTH + lane)
            row[at] = first[auction] + place if place < size[auction] else -1
    return row


class Table(NamedTuple):
    """Columns in the order of some `Lanes`. One that never varies takes a single vector."""

    cells: Floats
    start: Ints
    step: Ints
    """By column, where its cells start, and how far apart its vectors are."""

    @classmethod
    def of(cls, lanes: Lanes, columns: Sequence[Floats]) -> "Table":
        """Padding repeats a real cell, so that arithmetic on it stays finite."""
        columns = [np.ascontiguousarray(column, np.float64) for column in columns]
        varies = np.array([_varies(column) for column in columns])
        ends = np.where(varies, len(lanes.row), WIDTH).cumsum()
        cells, starts = np.empty(ends[-1]), np.append(0, ends[:-1])
        for column, first, end, is_varied in zip(columns, starts, ends, varies, strict=True):
            if is_varied:
                _fill(cells[first:end], column, lanes.row)
            else:
                cells[first:end] = column[0] if len(column) else 0.0
        return cls(cells, starts, WIDTH * varies)


def _varies(column: Floats) -> bool:
    return len(column) > 0 and bool(column[0] != column[-1] or (column != column[0]).any())


@kernel
def _fill(cells: Floats, column: Floats, row: Ints) -> None:
    for at in range(len(row)):
        cells[at] = column[np.uint64(max(row[at], 0))]


@lean_inline
def cells_of(table: Table, column: int, vector: int) -> Vector:
    at = np.uint64(column)
    return load(table.cells, table.start[at] + table.step[at] * vector)
