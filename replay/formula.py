"""A score that is the platform's own formula: a weight on the bid, and a bonus.

Each is a sum of products of the auctions' columns. Formulas that differ only in their numbers have
the same `shape`, and a fast kernel replays them together, one in each lane.
"""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from replay.arrays import Bools, Floats
from replay.auctions import Auctions
from replay.rankers.powers import powers


class Product(NamedTuple):
    """`coefficient` × the column `factor`, if any, × each column of `bases` to its exponent."""

    coefficient: float
    factor: str | None = None
    bases: tuple[str, ...] = ()
    exponents: tuple[float, ...] = ()

    def of(self, auctions: Auctions) -> Floats:
        product = self.coefficient * self.factors(auctions)
        for base, exponent in zip(self.bases, self.exponents, strict=True):
            cells, logs = auctions.column(base), auctions.log_of(base)
            is_usual = np.isfinite(logs)
            power = powers(logs if is_usual.all() else np.where(is_usual, logs, 0.0), exponent)
            if len(others := np.flatnonzero(~is_usual)):
                # As in SQL, an empty cell to the power 0 is still empty.
                power[others] = np.where(np.isnan(cells[others]), np.nan, cells[others] ** exponent)
            product *= power
        return product

    def factors(self, auctions: Auctions) -> Floats:
        return np.ones(len(auctions.bid)) if self.factor is None else auctions.column(self.factor)


class Lines(NamedTuple):
    """Each candidate's score as a line in its bid. One that cannot compete has a neutral line."""

    weight: Floats
    bonus: Floats | None
    competes: Bools
    """Whether its weight is above 0, and its weight and bonus are both finite."""


class Formula(NamedTuple):
    weight: tuple[Product, ...]
    bonus: tuple[Product, ...] = ()

    @property
    def products(self) -> tuple[Product, ...]:
        return (*self.weight, *self.bonus)

    @property
    def shape(self) -> Hashable:
        return len(self.weight), tuple((each.factor, each.bases) for each in self.products)

    def lines(self, auctions: Auctions) -> Lines:
        with np.errstate(all="ignore"):
            weight = np.sum([product.of(auctions) for product in self.weight], axis=0)
            bonus = np.sum([product.of(auctions) for product in self.bonus], axis=0)
            competes = (weight > 0) & np.isfinite(weight + bonus)
        return Lines(
            np.where(competes, weight, 1.0),
            np.where(competes, bonus, 0.0) if self.bonus else None,
            competes,
        )
