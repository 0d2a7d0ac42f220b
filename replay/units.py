"""What a bid is for: a click, an impression, a thousand impressions or a conversion.

Bids and prices are in each candidate's own unit. To be ranked and priced, a bid is first put per
click, at the platform's predicted rates. The price is then put back at the same rates.
"""

from typing import Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import ArrayLike

from replay.arrays import Floats, Ints

Unit = Literal["click", "impression", "thousand", "conversion"]
UNITS: tuple[Unit, ...] = get_args(Unit)
CLICK, IMPRESSION, THOUSAND, CONVERSION = range(len(UNITS))

_PER_IMPRESSION = np.array([0.0, 1.0, 0.001, 0.0])


class Billed(NamedTuple):
    """How many of its own units each candidate is charged for."""

    per_click: Floats
    per_impression: Floats

    @classmethod
    def of(cls, unit: Ints, conversions: Floats | None) -> "Billed":
        """`conversions` is each candidate's expected conversions per click."""
        converts = 0.0 if conversions is None else conversions * (unit == CONVERSION)
        return cls((unit == CLICK) * 1.0 + converts, _PER_IMPRESSION[unit])

    def units(self, clicks: Floats, impressions: ArrayLike) -> Floats:
        return np.asarray(clicks * self.per_click + np.multiply(impressions, self.per_impression))


def unit_numbers(names: ArrayLike) -> Ints:
    """Turn the names of units into their places in `UNITS`."""
    distinct, place = np.unique(np.asarray(names, str), return_inverse=True)
    if unknown := [name for name in distinct.tolist() if name not in UNITS]:
        raise ValueError(f"unknown unit {unknown[0]!r}; choose from {', '.join(UNITS)}")
    return np.array([UNITS.index(name) for name in distinct], np.int64)[place]


def is_per_impression(unit: Ints | int) -> np.ndarray:
    return np.asarray(_PER_IMPRESSION[unit] > 0)


def per_click(unit: Ints | int, chance: Floats, conversion_rate: Floats | None) -> Floats:
    """The factor that converts an amount in `unit` to one per click, given the click `chance`."""
    billed = Billed.of(np.asarray(unit), conversion_rate)
    return np.asarray(billed.per_click + billed.per_impression / np.maximum(chance, 1e-150))
