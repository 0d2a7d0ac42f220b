"""Sums by group that have the very same digits every time.

polars' own grouped sum adds floats in whatever order its threads come to them.
"""

import math
from collections.abc import Iterable

import numpy as np
import polars as pl

from replay.arrays import Floats, Ints
from replay.jit import kernel

_MIXER = np.uint64(0x9E3779B97F4A7C15)


def sum_by(rows: pl.DataFrame, *keys: str) -> pl.DataFrame:
    """Sum numeric columns by `keys`, and take the least of text columns.

    Groups are in order of their first rows.
    """
    group, firsts = group_numbers(rows.select(keys))

    def summed(cells: pl.Series) -> pl.Series:
        if cells.name in keys:
            return cells.gather(firsts)
        if cells.dtype == pl.String:
            return _least(cells, group, firsts)
        wide = pl.Float64 if cells.dtype.is_float() else pl.Int64
        amounts = (cells.fill_null(0) if cells.has_nulls() else cells).cast(wide).to_numpy()
        return pl.Series(cells.name, add_by(group, amounts, len(firsts))).cast(cells.dtype)

    return pl.DataFrame(list(map(summed, rows)))


def sum_in_place(parts: Iterable[pl.DataFrame], key: str) -> pl.DataFrame:
    """Sum `parts` by the integer column `key`, which is not negative, and sort by it.

    The other columns must hold floats. It needs little more memory than its result, which suits a
    table that is both long and wide.
    """
    keys, places, sums = np.empty(0, np.int64), np.empty(0, np.int64), dict[str, Floats]()
    for part in parts:
        own, index = np.unique(part[key].to_numpy(), return_inverse=True)
        at = np.searchsorted(keys, own)
        is_new = np.append(keys, -1)[at] != own
        places = np.insert(places, at[is_new], len(keys) + np.arange(is_new.sum()))
        keys = np.insert(keys, at[is_new], own[is_new])
        place = places[np.searchsorted(keys, own)][index]
        for cells in part.drop(key):
            if len(held := sums.setdefault(cells.name, np.zeros(0))) < len(keys):
                sums[cells.name] = np.append(held, np.zeros(len(keys) * 9 // 8 - len(held)))
            _add_at(sums[cells.name], place, cells.to_numpy())
    return pl.DataFrame({key: keys} | {name: sums.pop(name)[places] for name in list(sums)})


def group_numbers(keys: pl.DataFrame) -> tuple[Ints, Ints]:
    """Number the distinct rows in order of appearance.

    Return each row's group number, and each group's first row.
    """
    if (codes := _exact_codes(keys)) is not None:
        return _numbered(codes)
    group, firsts = _numbered(row_hashes(keys))
    if keys[firsts][group].equals(keys):
        return group, firsts
    ranks = keys.select(pl.struct(pl.all()).rank("dense")).to_series()  # Two keys share a hash.
    return _numbered(ranks.to_numpy().astype(np.int64))


def row_hashes(keys: pl.DataFrame) -> Ints:
    """Hash each row of `keys`. Never store the hashes, as polars versions may differ in them."""
    hashes = np.zeros(len(keys), np.uint64)
    for cells in keys:
        hashes = hashes * _MIXER + cells.hash().to_numpy()
    return hashes.view(np.int64)


def _exact_codes(keys: pl.DataFrame) -> Ints | None:
    """Pack each row's integer keys into one exact code, or return None if they do not fit."""
    is_whole = (key.dtype.is_integer() or key.dtype == pl.Boolean for key in keys)
    if keys.is_empty() or not all(is_whole) or any(key.has_nulls() for key in keys):
        return None
    columns = [key.to_numpy().astype(np.int64) for key in keys]
    sizes = [int(column.max()) - int(column.min()) + 1 for column in columns[1:]]
    if sizes and math.prod(sizes) * (int(np.abs(columns[0]).max()) + 1) >= 2**62:
        return None
    codes = columns[0]
    for digits, size in zip(columns[1:], sizes, strict=True):
        codes *= size
        codes += digits
    return codes


def _least(texts: pl.Series, group: Ints, firsts: Ints) -> pl.Series:
    # Usually all the texts of a group are equal.
    if (least := texts.gather(firsts)).gather(group).equals(texts):
        return least
    rows = pl.DataFrame({"group": group, "text": texts})
    return rows.group_by("group").min().sort("group")["text"].alias(texts.name)


@kernel
def _numbered(codes: Ints) -> tuple[Ints, Ints]:
    """Each code's group number and each group's first row, by an open-addressing hash table."""
    bits = 1
    while 1 << bits < 2 * len(codes):
        bits += 1
    table, mask = np.zeros(1 << bits, np.uint32), np.uint64((1 << bits) - 1)
    group, firsts, count = np.empty(len(codes), np.int64), np.empty(len(codes), np.int64), 0
    known = np.empty(len(codes), np.int64)
    for row, code in enumerate(codes):
        place = np.uint64(code) * _MIXER >> np.uint64(64 - bits)
        while table[place] and known[table[place] - 1] != code:
            place = (place + np.uint64(1)) & mask
        if not table[place]:
            known[count], firsts[count], table[place] = code, row, count + 1
            count += 1
        group[row] = table[place] - 1
    return group, firsts[:count].copy()


def add_by(group: Ints, amounts: Floats, groups: int) -> Floats:
    """As `np.bincount`, but it lets other threads run, and checks nothing."""
    sums = np.zeros(groups, amounts.dtype)
    _add_at(sums, group, amounts)
    return sums


@kernel
def _add_at(sums: Floats, group: Ints, amounts: Floats) -> None:
    for row in range(len(group)):
        sums[np.uint64(group[row])] += amounts[row]
