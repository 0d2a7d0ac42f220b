"""A policy's settings, worked out for the candidates of a batch."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from replay.arrays import NOISE, Bools, Floats
from replay.auctions import Auctions

Rounding = Literal["none", "up", "down", "nearest"]

_ON_A_TICK = 1e-9  # A price this near a tick is on it.


class Billing(NamedTuple):
    """A price is rounded to `floor(price × scale + shift) / per_unit`, unless `scale` is 0."""

    increment: float
    scale: float
    shift: float
    per_unit: float

    @classmethod
    def of(cls, increment: float, rounding: Rounding, tick: float) -> "Billing":
        sign = {"none": 0.0, "up": -1.0, "down": 1.0, "nearest": 1.0}[rounding]
        shift = 0.5 if rounding == "nearest" else 0.0
        return cls(float(increment), (sign + abs(sign) * _ON_A_TICK) / tick, shift, sign / tick)

    def rounded(self, price: Floats) -> Floats:
        return np.floor(price * self.scale + self.shift) / self.per_unit if self.scale else price

    @property
    def surcharge(self) -> float:
        """What the increment and the rounding add to a price on average."""
        return self.increment + ((self.shift - 0.5) / self.per_unit if self.scale else 0.0)


@dataclass(frozen=True)
class Terms:
    auctions: Auctions
    slots: int
    bid: Floats
    reserve: Floats
    credit: Floats
    """The share of its price that each candidate pays."""
    reserve_score: float
    anchored: bool
    one_per_advertiser: bool
    billing: Billing

    @property
    def meets_reserve(self) -> Bools:
        return (self.bid > 0) & (self.bid >= self.reserve * (1 - NOISE))
