"""Auctions laid side by side, eight to a vector, so that one instruction serves them all.

Auctions of like size form a group. The group's first vector holds each one's first candidate, its
second vector the second, and so on. A lane whose auction has run out of candidates is padding.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from replay.arrays import Floats, Ints
from replay.jit import lean_inline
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
            np.pad(each[by_size], (-len(sizes) % WIDTH, 0)).reshape(-1, WIDTH)
            for each in (offsets[:-1], sizes)
        )
        widths = size[:, -1]
        starts = np.append(0, widths.cumsum())
        place = (np.arange(starts[-1]) - starts[:-1].repeat(widths))[:, None]
        row = np.where(place < size.repeat(widths, 0), first.repeat(widths, 0) + place, -1)
        return cls(starts, row.ravel())


class Table(NamedTuple):
    """Columns in the order of some `Lanes`. One that never varies takes a single vector."""

    cells: Floats
    start: Ints
    step: Ints
    """By column, where its cells start, and how far apart its vectors are."""

    @classmethod
    def of(cls, lanes: Lanes, columns: Sequence[Floats]) -> "Table":
        """Padding repeats a real cell, so that arithmetic on it stays finite."""
        varies = np.array([len(column) > 0 and column.min() < column.max() for column in columns])
        ends = np.where(varies, len(lanes.row), WIDTH).cumsum()
        cells, starts = np.empty(ends[-1]), np.append(0, ends[:-1])
        for column, first, end, is_varied in zip(columns, starts, ends, varies, strict=True):
            if is_varied:
                column.take(lanes.row, out=cells[first:end], mode="clip")
            else:
                cells[first:end] = column[0] if len(column) else 0.0
        return cls(cells, starts, WIDTH * varies)


@lean_inline
def cells_of(table: Table, column: int, vector: int) -> Vector:
    at = np.uint64(column)
    return load(table.cells, table.start[at] + table.step[at] * vector)
