"""Catch a log that counts positions from 0 without saying so, as its top ads would be lost."""

from collections import Counter

import numpy as np
import polars as pl

from estimators.grouping import group_numbers
from pipeline.errors import InputError

_NEARLY_ALL = 0.95


def signs_of_zero(rows: pl.DataFrame) -> Counter[str]:
    """Count the evidence that position 0 is the top slot. The counts add up over buckets."""
    position = pl.col("position")
    if not (rows["position"] == 0).any():
        return Counter(pages=int((rows["position"] == 1).sum()))
    score = pl.lit(1.0)
    for name in {"bid", "quality"} & {*rows.columns}:
        score *= pl.col(name).fill_null(1.0)
    priced = pl.col("price") > 0 if "price" in rows else pl.lit(False)
    others_empty = int((rows["position"].fill_null(-1) < 0).sum())
    auction, firsts = group_numbers(rows.select("auction"))
    zeros, ones = (
        np.bincount(
            auction[(rows["position"] == place).fill_null(False).to_numpy()],
            minlength=len(firsts),
        )
        for place in (0, 1)
    )
    rows = rows.select("auction", "position", "clicked", score=score, priced=priced)
    lone = rows.filter(position == 0, zeros[auction] == 1)
    tops = rows.filter(position == 1)
    pairs = lone.join(tops, on="auction", suffix="_1")
    return Counter(
        pages=int(np.count_nonzero(zeros + ones)),
        lone=len(lone),
        pairs=len(pairs),
        stronger=int((pairs["score"] > pairs["score_1"]).sum()),
        clicked=int(lone["clicked"].sum()),
        clicked_below=int(tops["clicked"].sum()),
        priced=int(lone["priced"].sum()),
        others_empty=others_empty,
    )


def sign_of_counting_from_zero(signs: Counter[str]) -> str | None:
    """The reason, in words, to think that 0 is the top slot, or None if there is none."""
    if not signs["lone"] or signs["lone"] < _NEARLY_ALL * signs["pages"]:
        return None
    evidence = {
        "other ads have no position": signs["others_empty"] > 0,
        "it tends to outscore the ad at 1": signs["stronger"] > signs["pairs"] / 2,
        "it gets clicks": signs["clicked"] > signs["clicked_below"] / 2,
        "it has a price": signs["priced"] > signs["lone"] / 2 and not signs["pairs"],
    }
    return next((sign for sign, holds in evidence.items() if holds), None)


def require_counted_from_one(signs: Counter[str], file: str) -> None:
    if sign := sign_of_counting_from_zero(signs):
        raise InputError(
            f"{file} seems to count positions from 0: its auctions have one ad at position 0, and "
            f"{sign}. Under [input], set first_position = 0 if 0 is the top, or "
            "first_position = 1 if 0 means not shown."
        )
