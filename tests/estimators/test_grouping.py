"""Grouped sums against a loop over the rows."""

import numpy as np
import polars as pl
import pytest

from estimators import grouping
from estimators.grouping import sum_by, sum_in_place


def table(rows):
    rng = np.random.default_rng(rows)

    def drawn(*cells):
        return pl.Series(cells).gather(rng.integers(0, len(cells), rows))

    return pl.DataFrame(
        {
            "small": drawn(-2, 0, 1, 7),
            "huge": drawn(-(2**62), 0, 2**62),
            "wide": drawn(0, 2**40),
            "gappy": drawn(0, None, 1),
            "flag": drawn(True, False),
            "text": drawn("", None, "a", "a text that is too long to be inline"),
            "amount": rng.normal(size=rows),
            "count": drawn(1, None, 2**50),
            "label": drawn("b", None, "a"),
        }
    )


def by_loop(rows, keys):
    groups = {}
    for *key, amount, count, label in rows.rows():
        total, counted, least = groups.get(tuple(key), (0.0, 0, None))
        least = min(filter(None, (least, label)), default=None)
        groups[tuple(key)] = total + amount, counted + (count or 0), least
    assert all(len(key) == len(keys) for key in groups)
    return [(*key, *sums) for key, sums in groups.items()]


@pytest.mark.parametrize("rows", [0, 1, 500])
@pytest.mark.parametrize(
    "keys",
    ["small", "small flag wide", "huge small", "small huge", "gappy flag", "text", "text small"],
)
def test_sums_have_the_digits_and_the_order_of_a_loop(rows, keys):
    given = table(rows).select(*(keys := keys.split()), "amount", "count", "label")
    assert sum_by(given, *keys).rows() == by_loop(given, keys)
    assert sum_by(given, *keys).schema == given.schema


def test_keys_that_share_a_hash_stay_apart(monkeypatch):
    monkeypatch.setattr(grouping, "row_hashes", lambda keys: np.zeros(len(keys), np.int64))
    given = table(500).select("text", "small", "amount", "count", "label")
    assert sum_by(given, "text", "small").rows() == by_loop(given, ["text", "small"])


def test_sums_in_place_equal_those_of_all_the_rows():
    rng = np.random.default_rng(0)
    parts = [
        pl.DataFrame({"key": rng.integers(0, 300, rows), "a": rng.random(rows), "b": np.ones(rows)})
        for rows in (0, 5, 200, 0, 1000, 3)
    ]
    assert sum_in_place(parts, "key").equals(sum_by(pl.concat(parts), "key").sort("key"))
