"""Times that can be read only one way need no `time_format`."""

from datetime import UTC, datetime

import polars as pl
import pytest

from pipeline.logs.parsing.locale import AmbiguousError, FormatGuess
from pipeline.logs.parsing.times import ORDERS, Times


def read(cell):
    return Times(FormatGuess(ORDERS, lambda: iter(())), "UTC").read(pl.Series([cell])).item()


@pytest.mark.parametrize(
    "cell",
    [
        "2026-01-31-09:30:00",
        "2026-01-31_09:30:00",
        "31/Jan/2026:10:30:00 +0100",
        "/Date(1769851800000)/",
        "/Date(1769851800000+0100)/",
        r"\/Date(1769851800000)\/",
    ],
)
def test_a_time_is_read_however_it_is_joined_or_wrapped(cell):
    assert read(cell) == datetime(2026, 1, 31, 9, 30, tzinfo=UTC)


def test_what_may_be_a_date_and_its_zone_is_not_taken_for_a_time():
    assert read("2026-01-31-05:00") is None


def test_a_joined_time_that_is_ambiguous_is_named_by_its_own_row():
    cells = pl.Series(["2026-01-31 09:30:00", "01/02/2026-09:30:00"])
    with pytest.raises(AmbiguousError) as raised:
        Times(FormatGuess(ORDERS, lambda: iter(())), "UTC").read(cells)
    assert raised.value.index == 1
