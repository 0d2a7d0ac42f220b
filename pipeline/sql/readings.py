"""The ways in which a condition may read a cell that has no type of its own."""

from typing import Literal, NamedTuple

Reading = Literal["whole", "number", "flag", "time", "text"]
NUMBERS: tuple[Reading, ...] = ("whole", "number")


class Use(NamedTuple):
    """The terms of a condition that must be read alike, and the readings to try, in order."""

    columns: tuple[str, ...]
    literals: tuple[str, ...]
    readings: tuple[Reading, ...]
    is_equality: bool
    """Whether a cell that is no number simply differs from the numbers that it is compared with."""
